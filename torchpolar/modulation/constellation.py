"""Constellations: labelled points on the line or in the plane."""

import hashlib
import math
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from torchpolar import _checks, _tensors
from torchpolar._modules import Configured
from torchpolar.modulation.mapping import demapped, mapped
from torchpolar.modulation.signal_code import symbols_like

MAX_ORDER = 2**12


class Constellation(Configured):
    """``constellation(bits)``: from ``[..., m * bits_per_symbol]`` to m real or complex symbols.

    A symbol's bits are the binary digits of its point's index, the most significant first. The points are
    scaled to a mean power of 1 in each real coordinate, so complex symbols have a mean energy of 2.

    Args:
        points: 2, 4, 8, ... distinct real or complex numbers, or rows of a real and an imaginary part. A
            ``Parameter`` is trained: both the symbols and the LLRs pass gradients to it.

    Attributes:
        order: The number of points.
        is_complex: Whether the symbols are complex.

    >>> Constellation([3, -3])(torch.tensor([0, 1, 1])).tolist()
    [1.0, -1.0, -1.0]
    """

    _OPTIONS: ClassVar[tuple[str, ...]] = ("order", "is_complex")
    _AXES_APART: ClassVar[bool] = False  # each real coordinate carries bits of its own
    _fixed: Tensor  # the float64 points as integers, which ``.half()`` and ``.to(dtype)`` leave alone
    learned: nn.Parameter | None

    def __init__(self, points: Any) -> None:
        super().__init__()
        values = _checked_points(points)
        self.is_complex = values.shape[1] == 2 or self._AXES_APART
        self.order = len(values) ** 2 if self._AXES_APART else len(values)
        self.register_parameter("learned", points if isinstance(points, nn.Parameter) else None)
        values = values / abs(values).max()
        values = values / np.sqrt(np.mean(values**2))
        self._digest = hashlib.sha256((values.round(9) + 0.0).tobytes()).hexdigest()
        device = points.device if isinstance(points, Tensor) else torch.get_default_device()
        self.register_buffer("_fixed", torch.from_numpy(values.view(np.int64)).to(device, copy=True), False)

    @property
    def bits_per_symbol(self) -> int:
        """log₂ of ``order``."""
        return self.order.bit_length() - 1

    @property
    def points(self) -> Tensor:
        """The scaled points ``[order]`` by their labels, in double precision unless they are learned."""
        places = torch.arange(self.bits_per_symbol - 1, -1, -1, device=self._fixed.device)
        labels = torch.arange(self.order, device=places.device)[:, None] >> places & 1
        dtype = torch.float64 if self.learned is None else self.learned.real.dtype
        return self(labels.to(dtype))[:, 0]

    def forward(self, bits: Tensor) -> Tensor:
        words = _tensors.bits("bits", bits, device=self._fixed.device)
        if not words.ndim or words.shape[-1] % self.bits_per_symbol:
            raise ValueError(
                f"the last dimension of bits must be a multiple of the {self.bits_per_symbol} bits in a "
                f"symbol, got shape {list(bits.shape)}"
            )
        frames = words.reshape(math.prod(words.shape[:-1]), words.shape[-1])
        return symbols_like(self._map(frames, self._sources(words.shape[-1]), bits), bits)

    def llr(self, y: Tensor, sigma: float | Tensor, *, max_log: bool = False) -> Tensor:
        """The LLRs ``[..., m * bits_per_symbol]`` of m symbols in Gaussian noise, with gradients.

        Args:
            y: Real or complex symbols. Complex ones may also be given as 2m real coordinates.
            sigma: The noise in each real coordinate: a float, or a tensor with a σ for each symbol or for
                each real coordinate.
            max_log: Keep only the nearest point with each value of a bit.

        >>> Constellation([1, -1]).llr(torch.tensor([0.5, -2.0]), 1.0).tolist()
        [1.0, -4.0]
        """
        values, weights = self._entries(y, sigma)
        coordinates = values.shape[1] * values.shape[2]
        sources = self._sources(coordinates // (1 + self.is_complex) * self.bits_per_symbol)
        found = demapped(
            values, weights, sources, self._table(values.dtype), not _checks.flag("max_log", max_log)
        )
        return _tensors.llrs_like(found, y.real if y.is_complex() else y)

    def _table(self, dtype: torch.dtype) -> Tensor:
        """The points of one entry, ``[labels, axes]``."""
        if self.learned is None:
            return self._fixed.view(torch.float64).to(dtype)
        points = torch.view_as_real(self.learned) if self.learned.is_complex() else self.learned
        if points.numel() != self._fixed.numel():
            raise ValueError(
                "the learned points have lost their imaginary parts: use .double(), not .to(dtype)"
            )
        points = points.reshape(self._fixed.shape).to(dtype)
        return points * points.square().mean().rsqrt()

    def _sources(self, n: int) -> Tensor:
        """``[entries, bits]``: where the bits of each entry's label stand among n bits."""
        places, bits = torch.arange(n, device=self._fixed.device), self.bits_per_symbol
        if not self._AXES_APART:
            return places.view(n // bits, bits)
        return places.view(n // bits, bits // 2, 2).transpose(1, 2).reshape(2 * n // bits, bits // 2)

    def _map(self, words: Tensor, sources: Tensor, like: Tensor) -> Tensor:
        """The symbols of uint8 words ``[frames, n]``, in double precision if ``like`` is."""
        table = self._table(torch.float64 if like.dtype == torch.float64 else torch.float32)
        x = mapped(words, sources, table).flatten(1)
        return torch.view_as_complex(x.unflatten(1, (x.shape[1] // 2, 2))) if self.is_complex else x

    def _entries(self, y: Tensor, sigma: float | Tensor, n: int | None = None) -> tuple[Tensor, Tensor]:
        """y as ``[frames, entries, axes]``, and 1 / σ² as a scalar or in that shape. A frame has n reals."""
        given_complex = isinstance(y, Tensor) and y.is_complex()
        if given_complex and not self.is_complex:
            raise TypeError(f"y must be real for a real constellation, got {y.dtype}")
        values = _tensors.tensor("y", _tensors.real_pairs(y), device=self._fixed.device)
        length = values.shape[-1] if y.ndim else -1
        if length < 0 or (self.is_complex and length % 2) or length != (length if n is None else n):
            wanted = "whole symbols" if n is None else f"{n} real coordinates"
            raise ValueError(f"the last dimension of y must hold {wanted}, got {y.dtype} {list(y.shape)}")
        if given_complex and isinstance(sigma, Tensor) and sigma.ndim and sigma.shape[-1] == y.shape[-1]:
            sigma = sigma.repeat_interleave(2, -1)
        dtype, axes = _tensors.working_dtype(values), self._fixed.shape[1]
        # The floor on σ keeps the metrics finite.
        weights = _tensors.noise_level(sigma, values).clamp(min=torch.finfo(dtype).tiny ** 0.25) ** -2
        shape = math.prod(values.shape[:-1]), length // axes, axes
        weights = weights.reshape(()) if weights.numel() == 1 else weights.expand(values.shape).reshape(shape)
        return values.to(dtype).reshape(shape), weights.to(dtype)

    def _definition(self) -> dict[str, Any]:
        return super()._definition() | ({"points": self._digest} if self.learned is None else {})


class PAM(Constellation):
    """``order`` evenly spaced real points with Gray labels. They are one axis of ``QAM(order**2)``.

    >>> (PAM(4).points * 5**0.5).round().tolist()
    [1.0, 3.0, -1.0, -3.0]
    """

    _OPTIONS = ("order",)

    def __init__(self, order: int) -> None:
        super().__init__(_gray_levels(_checked_order("order", order)))


class QAM(Constellation):
    """Square QAM with the labels of 3GPP TS 38.211, 5.1: even bits choose the real part, and odd the other.

    The standard's symbols have a mean energy of 1, and these of 2.

    >>> (QAM(16)(torch.tensor([0, 1, 1, 0])) * 5**0.5).real.round().item()
    3.0
    """

    _OPTIONS = ("order",)
    _AXES_APART = True

    def __init__(self, order: int) -> None:
        side = math.isqrt(size := _checked_order("order", order))
        if side**2 != size:
            raise ValueError(
                f"order must be 4, 16, 64, ... for a square QAM, got {size}: Constellation takes others"
            )
        super().__init__(_gray_levels(side))


class PSK(Constellation):
    """``order`` points on a circle with Gray labels. Label 0 lies on the positive real axis.

    >>> (PSK(4).points.angle() * 2 / torch.pi).round().tolist()
    [0.0, 1.0, -1.0, 2.0]
    """

    _OPTIONS = ("order",)

    def __init__(self, order: int) -> None:
        steps = np.arange(_checked_order("order", order))
        super().__init__(np.exp(2j * np.pi * steps / len(steps))[np.argsort(steps ^ steps >> 1)])


def _gray_levels(order: int) -> np.ndarray:
    """The odd integers by label: (1 − 2 b₀) (4 − (1 − 2 b₁) (2 − (1 − 2 b₂))) for three bits."""
    levels = np.zeros(1)
    while len(levels) < order:
        positive = len(levels) - levels
        levels = np.concatenate([positive, -positive])
    return levels


def _checked_order(name: str, order: Any) -> int:
    return _checks.length(_checks.integer(name, order, 2, MAX_ORDER), name)


def _checked_points(points: Any) -> np.ndarray:
    """The points as float64 ``[order, axes]``."""
    if isinstance(points, Tensor) and points.requires_grad and not isinstance(points, nn.Parameter):
        raise TypeError("points that need a gradient must be a torch.nn.Parameter")
    given = points.detach().cpu().resolve_conj() if isinstance(points, Tensor) else points
    if np.iscomplexobj(given):
        given = np.stack([np.real(np.asarray(given)), np.imag(np.asarray(given))], -1)
    values = _checks.array("points", given).astype(np.float64)
    if values.ndim != 1 and values.shape[1:] != (2,):
        raise ValueError(f"points must have shape [order], or [order, 2] if real, got {list(values.shape)}")
    _checked_order("the number of points", len(values))
    values = np.ascontiguousarray(values.reshape(len(values), -1))
    if not np.isfinite(values).all():
        raise ValueError("points must be finite")
    _, first, index = np.unique(values + 0.0, axis=0, return_index=True, return_inverse=True)
    repeated = np.flatnonzero(first[index.ravel()] != np.arange(len(values)))
    if len(repeated):
        earlier = first[index.ravel()[repeated[0]]]
        raise ValueError(f"points must be distinct, but point {earlier} is repeated as point {repeated[0]}")
    return values


def checked_constellation(constellation: Any) -> Constellation:
    if not isinstance(constellation, Constellation):
        raise TypeError(
            f"constellation must be a Constellation, such as tp.QAM(16), got {constellation!r:.60}"
        )
    return constellation


def entry_points(constellation: Constellation) -> np.ndarray:
    """The points of one entry as they are now, ``[labels, axes]``."""
    return constellation._table(torch.float64).numpy(force=True)
