"""Any encoder from bits to symbols, with the mean power that sets its SNR."""

import hashlib
import math
from collections.abc import Callable
from itertools import chain
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from torchpolar import _checks, _tensors
from torchpolar._modules import Configured, evaluating

_POWER_VALUES = 2**21  # in the codewords whose mean power is measured
_FEWEST_WORDS, _MOST_WORDS = 2**8, 2**17
_WORDS_AT_ONCE = 2**12


class SignalCode(Configured):
    """``code(bits)``: from messages ``[..., k]`` to reals ``[..., n]`` or complex symbols ``[..., n / 2]``.

    It wraps any encoder, and passes its gradients, so that ``simulate`` can take it. Its decoder is
    ``(y, sigma) -> bits``. With n real coordinates of mean power P, and noise of variance σ² in each::

        SNR = P / σ²        Eb/N0 = n P / 2kσ²

    Args:
        encoder: A module or function. It gets ``[frames, k]`` zeros and ones as floats, in the dtype of its
            weights if it has any. It is called here once, to find n. For a plain function that needs a GPU,
            build the code under ``with torch.device("cuda")``. One that normalises over its batch sees up
            to 4,096 frames at a time in a simulation on the CPU, whatever ``batch_size`` is.
        k: The bits in a message.
        power: P, so 1/2 for complex symbols of mean energy 1. By default each simulation measures it,
            on every word of a small code or on about 2^21 values. A simulation warns if a declared power
            is more than 0.2 dB from the measured one.

    >>> code = SignalCode(lambda bits: (2 - 4 * bits).repeat(1, 3), k=4)
    >>> code.n, code.rate, code.power
    (12, 0.3333333333333333, 4.0)
    """

    _OPTIONS: ClassVar[tuple[str, ...]] = ("n", "k", "declared_power")
    n: int
    """The real coordinates in a codeword."""
    k: int
    """The bits in a message."""
    declared_power: float | None = None
    """The ``power`` that was given, or None."""
    _is_complex = False
    _home: Tensor  # empty; it follows .to(device)

    def __init__(self, encoder: Callable[[Tensor], Tensor], k: int, *, power: float | None = None) -> None:
        super().__init__()
        if isinstance(encoder, type) or not callable(encoder):
            raise TypeError(f"encoder must be a module or function from bits to symbols, got {encoder!r:.80}")
        self.encoder = encoder
        if isinstance(owner := getattr(encoder, "__self__", None), nn.Module):
            self.owner = owner  # so that the weights behind a method are the code's
        self.k = _checks.integer("k", k, 1, _checks.MAX_LENGTH)
        self.declared_power = None if power is None else _checks.positive("power", power)
        held = next(chain(self.parameters(), self.buffers()), None)
        self.register_buffer("_home", torch.empty(0, device=None if held is None else held.device), False)
        x = self._tried(self._encode, fixed_messages(2, self.k))
        self.n, self._is_complex = _tensors.real_pairs(x).shape[1], x.is_complex()

    def _describe(self, n: int, k: int, power: float, is_complex: bool, device: torch.device) -> None:
        """In place of ``__init__``, for a subclass that is its own encoder."""
        nn.Module.__init__(self)
        self.n, self.k, self.declared_power, self._is_complex = n, k, power, is_complex
        self.register_buffer("_home", torch.empty(0, device=device), False)

    @property
    def _device(self) -> torch.device:
        return self._home.device

    @property
    def rate(self) -> float:
        """k / n, in bits a real dimension."""
        return self.k / self.n

    @property
    def power(self) -> float:
        """P as it was declared, or else as it is measured now, in evaluation mode."""
        return measured_power(self) if self.declared_power is None else self.declared_power

    def forward(self, bits: Tensor) -> Tensor:
        message = _tensors.bits("bits", bits, self.k, self._device)
        precision = torch.float64 if bits.dtype == torch.float64 else torch.float32
        x = self._encode(message.reshape(-1, self.k).to(precision))
        if (length := _tensors.real_pairs(x).shape[1]) != self.n:
            raise ValueError(f"the encoder gave {length} real coordinates a word, after {self.n} at first")
        return symbols_like(x, bits)

    def _encode(self, message: Tensor) -> Tensor:
        dtypes = [each.dtype for each in self.parameters() if each.is_floating_point()]
        x = self.encoder(message.to(dtypes[0]) if dtypes else message)
        if not isinstance(x, Tensor) or x.dtype == torch.bool:
            kind = x.dtype if isinstance(x, Tensor) else type(x).__name__
            raise TypeError(f"the encoder must return one tensor of real or complex symbols, got {kind}")
        if x.ndim != 2 or x.shape[0] != message.shape[0] or not x.shape[1]:
            raise ValueError(
                f"the encoder must return shape [frames, symbols], got {list(x.shape)} for bits of shape "
                f"{list(message.shape)}"
            )
        return x

    def _tried(self, encode: Callable[[Tensor], Tensor], messages: np.ndarray) -> Tensor:
        """``encode(messages)``, with every module that it calls in evaluation mode."""
        with evaluating(), torch.autocast(self._device.type, enabled=False):
            return encode(torch.from_numpy(messages).to(self._device, torch.float32))


def device_of_code(code: SignalCode) -> torch.device:
    return code._device


def is_complex(code: SignalCode) -> bool:
    """Whether a code's words are complex symbols."""
    return code._is_complex


def symbols_like(x: Tensor, bits: Any) -> Tensor:
    """Codewords ``[frames, symbols]`` with the precision and leading shape of their messages, and NaN."""
    dtype = _tensors.float_dtype(bits)
    x = x.to(torch.promote_types(dtype, torch.complex64) if x.is_complex() else dtype)
    return _tensors.with_nan(x.reshape(*bits.shape[:-1], x.shape[-1]), bits)


def measured_power(code: SignalCode) -> float:
    """The mean power of all the words of a small code, and of a fixed sample of a large one's.

    It has six digits, so that another machine's rounding seldom changes a simulation's σ.
    """
    count = min(max(_POWER_VALUES // code.n, _FEWEST_WORDS), _MOST_WORDS)
    messages = fixed_messages(count, code.k)
    # An encoder may normalise each batch, so every batch is a large and fair sample of the messages.
    messages = np.tile(messages, (max(min(count, _WORDS_AT_ONCE) // len(messages), 1), 1))
    messages = messages[np.argsort(fixed_bytes("order", 8 * len(messages)).view("<u8"))]
    energy = 0.0
    for part in np.array_split(messages, math.ceil(len(messages) / _WORDS_AT_ONCE)):
        energy += _tensors.real_pairs(code._tried(code, part)).double().square().sum().item()
    power = energy / (len(messages) * code.n)
    if not 0 < power < math.inf:
        raise ValueError(f"the encoder's mean power must be positive and finite, got {power}")
    return float(f"{power:.6g}")


def fixed_messages(count: int, k: int) -> np.ndarray:
    """All the messages if there are at most ``count``, and else that many fixed random ones."""
    if k < count.bit_length():
        return (np.arange(2**k)[:, None] >> np.arange(k) & 1).astype(np.uint8)
    return np.unpackbits(fixed_bytes("messages", count * k // 8 + 1))[: count * k].reshape(count, k)


def fixed_bytes(name: str, count: int) -> np.ndarray:
    """Random bytes that are the same on every machine and in every release."""
    return np.frombuffer(hashlib.shake_128(name.encode()).digest(count), np.uint8)
