"""The words of a binary code over a binary-input channel."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpolar import _checks, _tensors
from torchpolar._modules import is_ours, stated, uncompiled
from torchpolar.channels import BPSKAWGN
from torchpolar.channels.binary import bpsk_sigma, received_llrs
from torchpolar.channels.noise import uniform
from torchpolar.codes import BinaryCode, PolarCode
from torchpolar.codes.base import encode_on_cpu
from torchpolar.codes.conventions import mistake_among
from torchpolar.codes.immutable import device_of
from torchpolar.codes.matrices import messages_of
from torchpolar.decoders import SCDecoder, SCLDecoder
from torchpolar.decoders.binary.word import decides_code_bits, gives_codewords
from torchpolar.kernels.cpu.prefilter import filter_code
from torchpolar.simulation.axes import EBN0, ESN0, Axis
from torchpolar.simulation.links.base import SourceLink
from torchpolar.simulation.links.bounds import Bound, bpsk_bounds
from torchpolar.simulation.links.counting import find_failures, rows_of
from torchpolar.simulation.links.frames import Failures, Frames, Point
from torchpolar.simulation.links.messages import random_bits, random_octets
from torchpolar.simulation.links.noise_power import doubt_of_sigma
from torchpolar.simulation.links.prefilter import Prefilter, prefilter


class CodeLink(SourceLink):
    """The decoder gets the LLRs, and must give the message or the codeword."""

    default_channel = BPSKAWGN
    _KEY, _NOUN = "code", "binary code"
    _SOURCE = BinaryCode
    source: BinaryCode

    def __init__(self, code: BinaryCode) -> None:
        super().__init__(code, code.k)
        self._gives_codewords = code.k != code.n  # if the decoder gives n bits

    def draw(self, point: Point, count: int, generator: torch.Generator) -> tuple[Any, ...]:
        message = random_bits(count, self.k, generator, point.device)
        llr = received_llrs(point.channel, self.source(message), point.dtype, generator)
        return _tensors.convert(message, point.dtype), llr

    def _words(self, point: Point, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        message = random_bits(count, self.k, generator, point.device)
        word = _tensors.convert(self.source(message), point.dtype)
        return _tensors.convert(message, point.dtype), 1 - 2 * word

    def _received(self, channel: Any, signal: Tensor, noise: Tensor) -> tuple[Any, ...]:
        """The noise takes the signal's sign, so that a symmetric decoder fails on it whatever the word."""
        return (channel.llr(signal.addcmul(signal, noise)),)

    def _error_in_noise(self, signal: Tensor, decoded: Tensor) -> Tensor:
        word = decoded > 0.5 if self._is_word(decoded) else self.source(decoded > 0.5)
        return -2.0 * (word != (signal < 0))

    def decode(self, decoder: Any, *received: Any) -> Any:
        """The message, or the codeword where the decoder decides each code bit by itself."""
        plain = uncompiled(decoder)
        return plain.codeword(*received) if decides_code_bits(plain) else decoder(*received)

    @property
    def _axes(self) -> tuple[Axis, ...]:
        return EBN0, ESN0

    def _noise_at(self, axis: Axis, value: float, channel: Any) -> float:
        """Es/N0 = E / 2σ² and Eb/N0 = n E / 2kσ², for the energy E of a code bit. k counts no CRC."""
        if not hasattr(channel, "sigma") and _bit_energy(channel) is None:
            raise ValueError(f"{type(channel).__name__} has no {axis.name}: give its parameter as noise")
        amplitude = math.sqrt(_bit_energy(channel) or 1)
        if axis == ESN0:
            return amplitude * bpsk_sigma(value)
        if self.k == 0:
            raise ValueError("a code with k = 0 has no Eb/N0: give σ as noise")
        return amplitude * math.sqrt(self.n / (2 * self.k)) * 10 ** (-value / 20)

    def _position(self, point: Point) -> dict[str, float]:
        axes = self._axes if self.k else (ESN0,)
        return {a.key: 20 * math.log10(self._noise_at(a, 0, point.channel) / point.noise) for a in axes}

    def _shows_axes_of_noise(self) -> bool:
        return False

    def _doubt(self, point: Point) -> str | None:
        if _bit_energy(point.channel) is None:
            return (
                f"the channel {type(point.channel).__name__} does not state its mean energy for a code bit "
                "as the attribute bit_energy, so it is taken to be 1, as for BPSK"
            )
        return doubt_of_sigma(point) if is_ours(point.channel) else None

    def _check_channel(self, channel: Any) -> None:
        if not callable(channel) or not hasattr(channel, "llr"):
            raise TypeError(f"channel gave {type(channel).__name__}, but a code needs one with .llr")

    def _advice(self, channel: Any) -> str | None:
        return mistake_among(self.source.modules())

    def _prepare(self, decoder: Any, point: Point) -> None:
        self._gives_codewords = gives_codewords(self.source, decoder, point.dtype)

    def _marks(self, channel: Any) -> list[str]:
        energy = _bit_energy(channel)
        marks = ["codewords at rate 1"] if self._gives_codewords and self.k == self.n else []
        return marks if is_ours(channel) or energy in (None, 1) else [*marks, f"bit energy {energy:.6g}"]

    def _prefilter(self, decoder: Any, point: Point) -> Prefilter | None:
        if not (is_ours(decoder, SCDecoder, SCLDecoder) and is_ours(point.channel, BPSKAWGN)):
            return None
        if type(self.source) is not PolarCode or getattr(decoder, "fixed_point", None):
            return None
        return prefilter(
            filter_code,
            self.source,
            decoder,
            point,
            lambda each, count: random_octets(count, self.k, each),
            (),
        )

    def _count(self, point: Point, frames: Frames, decoded: Tensor, decoder: Any) -> Failures:
        decoded = decoded.to(frames.sent.device)
        if decides_code_bits(uncompiled(decoder)):
            failures = self._count_words(frames, decoded, by_message=True)
        elif self._is_word(decoded):
            failures = self._count_words(frames, decoded, by_message=False)
        else:
            failures = self._count_messages(frames, decoded)
        withheld = self._withheld(point.channel)
        return {name: column for name, column in failures.items() if name not in withheld}

    def _compared(self, frames: Frames, decoded: Tensor, decoder: Any) -> tuple[Tensor, Tensor]:
        if decides_code_bits(uncompiled(decoder)):
            message = messages_of(self.source, (decoded == 1).to(torch.uint8))
            return frames.sent, _tensors.with_nan(message.to(decoded.dtype), decoded)
        return self.source(frames.sent) if self._is_word(decoded) else frames.sent, decoded

    def _withheld(self, channel: Any) -> tuple[str, ...]:
        return () if stated(channel, "exact_llrs") is True else ("ml_errors",)

    def _is_word(self, decoded: Tensor) -> bool:
        return decoded.shape[1:] == (self.n,) and self._gives_codewords

    def _count_messages(self, frames: Frames, decoded: Tensor) -> Failures:
        failures, _ = find_failures(frames.sent, decoded, 0)
        wrong = failures["frame"]
        if not len(wrong):
            return failures | {"code_bit_errors": wrong, "ml_errors": wrong}
        llr, *messages = rows_of(wrong, frames.received, frames.sent, decoded)
        sent, found = self._encode(np.stack(messages) > 0.5)
        likelier = _likelier(llr, sent, found) & ~failures["not_integer"]
        return failures | {"code_bit_errors": (sent != found).sum(1), "ml_errors": likelier}

    def _count_words(self, frames: Frames, decoded: Tensor, by_message: bool) -> Failures:
        """For an output of n bits. A frame is wrong if any of them is, or else if its message is."""
        words = self.source(frames.sent)
        failures, _ = find_failures(words, decoded, 0)
        llr, sent, word, found = rows_of(failures["frame"], frames.received, frames.sent, words, decoded)
        found = found > 0.5
        bits = torch.from_numpy(found).to(words.device, torch.uint8)
        message = messages_of(self.source, bits).cpu().numpy()
        message_errors = (message != sent).sum(1)
        is_codeword = (self._encode(message == 1) == found).all(1) & ~failures["not_integer"]
        return failures | {
            "errors": (message_errors > 0) | failures["not_integer"] | (not by_message),
            "symbol_errors": message_errors,
            "code_bit_errors": failures["symbol_errors"],
            "ml_errors": is_codeword & _likelier(llr, word, found),
        }

    def _encode(self, bits: np.ndarray) -> np.ndarray:
        """The few wrong frames are encoded on the CPU, which saves a GPU its launches and a wait."""
        if is_ours(self.source):
            return encode_on_cpu(self.source, bits)
        return self.source(torch.from_numpy(bits).to(device_of(self.source))).cpu().numpy()

    def _hard_noise(self, channel: Any) -> float:
        has_sigma = hasattr(channel, "sigma") or _bit_energy(channel) is not None
        return self._noise_at(EBN0, 2.0, channel) if has_sigma and self.k else 0.1

    def _add_errors(self, frames: Frames, point: Point, share: Tensor, generator: torch.Generator) -> Frames:
        """Flip the signs of the least reliable correct LLRs, or erase certain ones, as the channel could."""
        llr = frames.received
        if llr.shape[-1] != self.n:
            return frames
        right = llr * (1 - 2 * self.source(frames.sent)) > 0
        on_cpu = llr.device.type == "cpu"
        jitter = (
            torch.rand(llr.shape, generator=generator, device="cpu") if on_cpu else uniform(llr, generator)
        )
        sizes = torch.where(right, llr.abs().clamp(max=1e6) * (1 + jitter), torch.inf)
        chosen = right & (sizes.argsort(stable=True).argsort() < share * (2 + (self.n - self.k) / 3))
        return frames.receiving(torch.where(chosen, torch.where(llr.isinf(), 0, -llr), llr))

    def _first_guess(self, error_rate: float, channel: Any) -> tuple[Axis, float] | None:
        return (EBN0, 0.0) if self.k and _bit_energy(channel) is not None else None

    @staticmethod
    def _bounds(axis: Axis, result: Any, lowest: float) -> list[Bound]:
        if not result.k or axis not in (EBN0, ESN0) or result.channel not in ("BPSKAWGN", "BPSKRayleigh"):
            return []
        shift = 0 if axis == EBN0 else 10 * math.log10(result.k / result.n)
        bounds = bpsk_bounds(result.n, result.k, result.channel != "BPSKAWGN", lowest)
        return [bound.shifted(shift) for bound in bounds]


def _bit_energy(channel: Any) -> float | None:
    energy = stated(channel, "bit_energy")
    return None if energy is None else _checks.positive("the channel's bit_energy", energy)


def _likelier(llr: np.ndarray, sent: np.ndarray, found: np.ndarray) -> np.ndarray:
    """In which frames the LLRs strictly favour the word that was found. Equal LLRs cancel exactly."""
    if llr.shape != sent.shape:
        return np.zeros(len(llr), bool)
    margins = np.where(sent != found, llr.clip(-1e30, 1e30) * (1 - 2.0 * sent), 0)
    return margins.sum(1) < -1e-12 * abs(margins).sum(1)
