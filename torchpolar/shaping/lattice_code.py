"""Nested lattice codes, after Erez and Zamir (IEEE Trans. Inf. Theory 50(10), 2004)."""

import copy
import functools
import hashlib
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchpolar import _checks, _tensors
from torchpolar._files import StrPath
from torchpolar.codes.immutable import (
    Immutable,
    as_loaded,
    cpu_plan_of,
    device_of,
    digest_entry,
    mark_in_use,
    plan_of,
    tables_of,
)
from torchpolar.kernels.plan import LatticePlan, table
from torchpolar.lattice import ConstructionD, Lattice
from torchpolar.lattice.basis import checked_points
from torchpolar.lattice.construction_d import with_levels
from torchpolar.modulation.signal_code import SignalCode, fixed_bytes, fixed_messages
from torchpolar.shaping import cosets, files
from torchpolar.shaping.codebook import side_of
from torchpolar.shaping.quantizer import LatticeQuantizer, dither_for, scale_of

_POWER_VALUES = 2**19  # in the codewords whose mean power is measured


class NestedLatticeCode(Immutable[LatticePlan], SignalCode):
    """``code(bits, dither=None)``: from messages ``[..., k]`` to real vectors ``[..., n]`` of mean power 1.

    It is a ``SignalCode`` whose 2^k messages are the cosets of the shaping lattice in the coding lattice.
    With c a point of the message's coset, d the dither and Q the shaping lattice's quantiser, it sends::

        x = gain · (c + d − Q(c + d))

    Whatever point Q finds, x / gain − d stays in the coset. So an inexact Q costs power and never an error.
    ``gain`` is measured when the code is built: on every codeword of a small code, and on 2^19 values of
    a large one. Floating-point bits give their own dtype, and others float32. A frame with NaN gives NaN.

    To dither each frame afresh, give the code and its decoder the same ``code.shaping.sample_dither(...)``.
    The gain was measured with the shared dither, so a code of only a few bits can then miss a power of 1.

    Args:
        coding: The fine lattice. Its ``notes["decoder"]`` are the defaults of ``NestedDecoder``.
        shaping: The coarse lattice, as a ``LatticeQuantizer`` whose ``scale`` is a power of two. A bare
            lattice has scale 1 and is searched by SC. It must lie inside ``coding``, which it always does
            with a scale of ``2**len(coding.k)`` or more. If ``coding`` is shortened, design this one with
            ``quantizer_lattice(n, shortened=coding.shortened)``. For no shaping, take Z^n, which is
            ``ConstructionD([PolarCode(n, range(n))])``.
        seed: Picks the dither that both ends share.
        notes: Anything that JSON can hold. It is saved with the code.

    >>> from torchpolar import barnes_wall
    >>> e8 = barnes_wall(8)
    >>> code = NestedLatticeCode(e8, LatticeQuantizer(e8, list_size=16, scale=4))
    >>> code.k, code.rate, code(torch.ones(5, 16)).shape
    (16, 2.0, torch.Size([5, 8]))
    """

    _OPTIONS = ("n", "k", "seed")
    _FIXED = ("n", "k", "coding", "shaping", "seed", "gain", "_digest")
    declared_power = 1.0
    coding: ConstructionD
    """The fine lattice."""
    seed: int
    gain: float
    """The factor that brings the mean power to 1."""
    _quantizer: LatticeQuantizer
    _shift: int  # log2 of its scale

    def __init__(
        self,
        coding: ConstructionD,
        shaping: LatticeQuantizer | ConstructionD,
        *,
        seed: int = 0,
        notes: Mapping[str, Any] | None = None,
    ) -> None:
        nn.Module.__init__(self)  # it is its own encoder
        _with_levels("coding", coding)
        quantizer = _own_copy(shaping)
        definition = {"n": coding.n, "k": _message_bits(coding, quantizer), "coding": coding}
        definition |= {"_quantizer": quantizer, "_shift": _log2_scale(scale_of(quantizer))}
        definition |= {"seed": _checks.integer("seed", seed, 0, 2**64 - 1)}
        self.notes = dict(notes or {})
        self._define(definition, device_of(coding))
        on_cpu = self if device_of(self).type == "cpu" else copy.deepcopy(self).cpu()
        vars(self)["gain"] = on_cpu._mean_power() ** -0.5

    @property
    def shaping(self) -> LatticeQuantizer:
        """A copy of the quantiser. Its ``lattice`` times its ``scale`` is the shaping lattice."""
        return _own_copy(self._quantizer)

    @property
    def dither(self) -> Tensor:
        """The shared dither ``[n]``, in the lattices' units. ``shaping.sample_dither`` draws others."""
        return shared_dither(self).clone()

    @property
    def shaping_gain_db(self) -> float:
        """The power that the code saves over a cube of the same volume."""
        side = 2**self._shift * side_of(plan_of(self._quantizer.lattice))
        return 10 * math.log10((side * self.gain) ** 2 / 12)

    def forward(self, bits: Tensor, dither: Tensor | None = None) -> Tensor:
        x = self._shaped(bits, dither) * self.gain
        return _tensors.with_nan(x, bits).to(_tensors.float_dtype(bits))

    def symbols(self, bits: Tensor, dither: Tensor | None = None) -> Tensor:
        """The codeword as complex symbols ``[..., n / 2]``, x₀ + i x₁, x₂ + i x₃, ..., of mean energy 2."""
        if self.n % 2:
            raise ValueError(f"complex symbols are pairs of coordinates, so n must be even, got {self.n}")
        x = self(bits, dither)
        return _tensors.complex_pairs(x.to(_tensors.working_dtype(x)))

    def point(self, bits: Tensor) -> Tensor:
        """A point ``[..., n]`` of the coding lattice in each message's coset, in float32 or float64."""
        message = _tensors.bits("bits", bits, self.k, device_of(self))
        dtype = torch.float64 if bits.dtype == torch.float64 else torch.float32
        return _tensors.with_nan(self._point(message).to(dtype), bits)

    def message(self, points: Tensor) -> Tensor:
        """The bits ``[..., k]`` of the coset of any point of the coding lattice, in its dtype."""
        return message_of(self, checked_points(plan_of(self), points).detach())

    def combine(self, messages: Sequence[Tensor], coefficients: Sequence[int] | None = None) -> Tensor:
        """The message of Σ a_j · (the coset of ``messages[j]``). By default every a_j is 1.

        This is what ``NestedDecoder`` finds in the same sum of codewords. The messages broadcast, and the
        result has the dtype that torch would give their sum.
        """
        if len(messages) == 0:
            raise ValueError("messages must hold at least one message")
        factors = checked_coefficients([1] * len(messages) if coefficients is None else coefficients)
        if len(factors) != len(messages):
            raise ValueError(f"there are {len(messages)} messages, but {len(factors)} coefficients")
        period = self._period
        terms = [self.point(bits).double() * (a % period) for a, bits in zip(factors, messages, strict=True)]
        shapes = [list(bits.shape) for bits in messages]
        try:
            torch.broadcast_shapes(*shapes)
        except RuntimeError:
            raise ValueError(f"the messages must broadcast to one shape, got {shapes}") from None
        dtype = functools.reduce(torch.promote_types, [bits.dtype for bits in messages])
        return message_of(self, sum(terms[1:], terms[0])).to(dtype)

    def save(self, path: StrPath) -> None:
        """Write the code as versioned JSON, which ``load_code`` reads."""
        files.write_nested_code(path, self.coding, self._quantizer, self.seed, self.notes)

    def fingerprint(self) -> str:
        """A digest of both lattices, the quantiser's settings and the dither. It ignores ``notes``."""
        quantizer = self._quantizer
        parts = self.coding.fingerprint(), quantizer.lattice.fingerprint(), quantizer.scale, self.seed
        text = " ".join(map(str, ("nested", *parts, quantizer.list_size, quantizer.check_node)))
        return hashlib.sha256(text.encode()).hexdigest()

    def _point(self, message: Tensor) -> Tensor:
        return cosets.point_of(plan_of(self), tables_of(self, _numbering), message) & (self._period - 1)

    def _shaped(self, bits: Tensor, dither: Tensor | None) -> Tensor:
        """c + d − Q(c + d), in the lattices' units."""
        c = self.point(bits)
        target = c + (shared_dither(self) if dither is None else dither_for(dither, c.shape, c))
        return target - self._quantizer(target)

    def _mean_power(self) -> float:
        bits = fixed_messages(max(16, _POWER_VALUES // self.n), self.k)
        return self._shaped(torch.from_numpy(bits), None).double().square().mean().item()

    @property
    def _device(self) -> torch.device:
        return device_of(self)

    @property
    def _period(self) -> int:
        """The side of a cube that repeats the shaping lattice, and so the coding lattice too."""
        return plan_of(self._quantizer.lattice).period << self._shift

    def _make_plan(self) -> LatticePlan:
        mark_in_use(self.coding)
        return cpu_plan_of(self.coding)

    def _define(self, attributes: Mapping[str, Any], device: torch.device) -> None:
        super()._define(attributes, device)
        for build in _dither, _numbering:  # made at once, as torch.compile cannot do it
            tables_of(self, build)

    def _saved(self) -> dict[str, Tensor]:
        return {"_digest": self._digest}

    @property
    def _digest(self) -> Tensor:
        return digest_entry(self.fingerprint())

    def _read_definition(self, state: Mapping[str, Any], prefix: str) -> dict[str, Any]:
        lattices = {"coding": self.coding, "_quantizer.decoder.lattice": self._quantizer.lattice}
        for name, own in lattices.items():
            if as_loaded(own, state, f"{prefix}{name}.") is not own:
                raise ValueError(f"the state is of another code: {prefix}{name} differs")
        return super()._read_definition(state, prefix)


def message_of(code: NestedLatticeCode, points: Tensor) -> Tensor:
    """``code.message`` for points that are known to be in the coding lattice, or to hold NaN."""
    values = points.to(_tensors.working_dtype(points)).nan_to_num(0) if points.is_floating_point() else points
    reduced = (values if values.is_floating_point() else values.long()).remainder(code._period).int()
    coarse = plan_of(code._quantizer.lattice)
    bits = cosets.bits_of(plan_of(code), tables_of(code, _numbering), reduced, coarse, code._shift)
    return _tensors.with_nan(bits.to(points.dtype), points)


def checked_coefficients(coefficients: Any) -> list[int]:
    """The integers of a sum of codewords."""
    return [
        _checks.integer("each coefficient", a, -(2**15), 2**15) for a in listed("coefficients", coefficients)
    ]


def listed(name: str, numbers: Any) -> Any:
    """A list or a tuple as it is, which torch.compile can trace, and any other sequence as an array."""
    return numbers if isinstance(numbers, (list, tuple)) else _checks.array(name, numbers)


def shared_dither(code: NestedLatticeCode) -> Tensor:
    """``code.dither`` without the copy."""
    return tables_of(code, _dither)


def _dither(code: NestedLatticeCode) -> Tensor:
    uniform = (fixed_bytes(f"dither {code.seed}", 4 * code.n).view("<u4") >> 8) / 2**24
    return table(((uniform - 0.5) * code._period).astype(np.float32))


def _numbering(code: NestedLatticeCode) -> cosets.Numbering:
    coarse = cpu_plan_of(code._quantizer.lattice)
    return cosets.numbering(cpu_plan_of(code), coarse.first_level.numpy() + code._shift)


def _with_levels(name: str, lattice: Any) -> ConstructionD:
    return with_levels(name, lattice, "a nested code numbers its messages by the levels")


def _own_copy(shaping: Any) -> LatticeQuantizer:
    """A quantiser on the same lattice, whose settings no one else can change."""
    if isinstance(shaping, Lattice):
        return LatticeQuantizer(_with_levels("shaping", shaping), straight_through=False)
    if not isinstance(shaping, LatticeQuantizer):
        raise TypeError(
            f"shaping must be a LatticeQuantizer or a ConstructionD, got {type(shaping).__name__}"
        )
    lattice = _with_levels("shaping", shaping.lattice)
    if isinstance(shaping.scale, Tensor) and shaping.scale.requires_grad:
        warnings.warn("a nested code keeps the present value of the scale, and cannot learn it", stacklevel=3)
    settings = {name: getattr(shaping, name) for name in ("list_size", "check_node", "backend")}
    return LatticeQuantizer(lattice, scale=scale_of(shaping), straight_through=False, **settings)


def _log2_scale(scale: float) -> int:
    fraction, exponent = math.frexp(scale)
    if fraction != 0.5 or exponent < 1:
        raise ValueError(
            f"the shaping lattice's scale must be 1, 2, 4 or a higher power of two, got {scale:g}: "
            "the number of its cosets must be a power of two"
        )
    return exponent - 1


def _message_bits(coding: ConstructionD, quantizer: LatticeQuantizer) -> int:
    """k, once the lattices are found to be nested."""
    shaping, shift = quantizer.lattice, _log2_scale(scale_of(quantizer))
    if shaping.n != coding.n:
        raise ValueError(f"the lattices must have one dimension, got {coding.n} and {shaping.n}")
    if device_of(shaping) != device_of(coding):
        raise ValueError(f"the lattices are on {device_of(coding)} and {device_of(shaping)}")
    if not torch.equal(shaping.shortened, coding.shortened):
        raise ValueError(
            "the lattices must be shortened at the same positions: build the shaping lattice with "
            "shortened=coding.shortened, which ConstructionD and quantizer_lattice both take"
        )
    if shift + len(shaping.k) > _checks.MAX_LEVELS:
        raise ValueError(
            f"the scale must be at most {2 ** (_checks.MAX_LEVELS - len(shaping.k))} for a shaping lattice "
            f"with {len(shaping.k)} levels, got {quantizer.scale:g}"
        )
    plans = cpu_plan_of(coding), cpu_plan_of(shaping)
    if (row := cosets.first_row_outside(*plans, shift)) is not None:
        enough = next(
            more for more in range(shift, len(coding.k) + 1) if cosets.first_row_outside(*plans, more) is None
        )
        raise ValueError(
            f"the lattices are not nested: basis vector {row} of the shaping lattice, at scale {2**shift}, "
            f"is not in the coding lattice. LatticeQuantizer(lattice, scale={2**enough}) is nested in it"
        )
    if (k := shift * coding.n + shaping.log2_volume - coding.log2_volume) == 0:
        raise ValueError("the two lattices are the same, so the code has no bits: double the shaping's scale")
    return k
