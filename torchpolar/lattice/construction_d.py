"""Construction D over the partition chain Z / 2Z / 4Z / ..., as in Section II of Yan, Ling and Wu."""

import hashlib
import itertools
import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchpolar import _checks, _tensors, theory
from torchpolar.codes import PolarCode
from torchpolar.codes.binary_chain import given_rows
from torchpolar.codes.immutable import Immutable, ReadOnlyError, as_loaded, device_of, mark_in_use, plan_of
from torchpolar.codes.polar import free_mask
from torchpolar.codes.rate_matched import RateMatchedCode
from torchpolar.codes.shortening import checked_shortening, without_parities_at
from torchpolar.kernels.plan import LatticePlan, table
from torchpolar.lattice import basis, files, sampling
from torchpolar.lattice.base import Lattice


class ConstructionD(Immutable[LatticePlan], Lattice):
    """The lattice of nested polar codes C₀ ⊆ C₁ ⊆ ... ⊆ C_{a−1}, with a = ``len(codes)`` coded levels.

    Let b₁, b₂, ... be the rows of ``T @ G``, ordered so that the first k_l of them span C_l, and let ψ
    read bits as integers. The lattice is the set of points (Section II of the paper)::

        x = Σ_l 2^l Σ_{j ≤ k_l} α_{l,j} ψ(b_j) + 2^a z,    with each α in {0, 1} and z in Z^n

    The sums are over the integers, so each level carries into the next. The volume is 2^(a·n − Σ k_l),
    which is the paper's equation (9), and the VNR is its equation (1).

    The basis B has the row 2^l ψ(b_j), where l is the first level that uses b_j. T is first brought to a
    reduced form that spans the same lattice, since the coefficients of a PAC lattice would otherwise grow
    exponentially with n. The codes of a lattice cannot be changed once it is built.

    The codes' length is a power of two, ``mother_length``. A lattice of any smaller dimension ``n`` is
    *shortened*: it consists of the points above that are 0 at the positions ``shortened``, and its
    coordinates are the other positions, ``kept``. Its methods and decoders take and give those n coordinates,
    and its volume and VNR are those in n dimensions. Only ``codes`` have the mother length.

    Args:
        codes: One code per level, from level 0 up, all with the same pre-transform.
        shortened: Positions that are frozen at every level, such as ``range(n, mother_length)``. With each,
            they must hold all that include its binary digits. The pre-transform loses its parities there.
        design_sigma: The noise that the lattice was made for, if known.
        notes: Anything that JSON can hold. It is saved with the lattice.

    >>> d4 = ConstructionD([PolarCode(4, [1, 2, 3])])
    >>> d4.generator_matrix().tolist()
    [[2, 0, 0, 0], [1, 1, 0, 0], [1, 0, 1, 0], [1, 1, 1, 1]]
    >>> d4.contains(torch.tensor([[3, 0, -1, 0], [1, 0, 0, 0]])).tolist()
    [True, False]
    >>> d3 = ConstructionD([PolarCode(4, [1, 2])], shortened=[3])
    >>> d3.n, d3.mother_length, d3.kept.tolist(), d3.generator_matrix().tolist()
    (3, 4, [0, 1, 2], [[2, 0, 0], [1, 1, 0], [1, 0, 1]])
    """

    _FIXED = ("n", "k", "codes", "mother_length", "shortened", "kept")
    k: tuple[int, ...]
    """The dimensions of the codes, from level 0 up."""
    codes: Sequence[PolarCode]
    """The code of each level."""
    _shortened = np.zeros(0, np.int64)  # also for a lattice that was pickled before it could be shortened

    def __init__(
        self,
        codes: Iterable[PolarCode],
        *,
        shortened: Any = (),
        design_sigma: float | None = None,
        notes: Mapping[str, Any] | None = None,
    ) -> None:
        nn.Module.__init__(self)  # it needs no dense basis
        if not isinstance(codes, Iterable):
            raise TypeError(f"codes must be a list with one PolarCode per level, got {type(codes).__name__}")
        definition = _checked(list(codes), shortened)
        device = device_of(definition["codes"][0])
        self._describe(design_sigma, notes, device, torch.float32)
        self._define(definition, device)
        self._compare_with_given_rows()

    def _compare_with_given_rows(self) -> None:
        """Warn if the codes came from ``nested_codes``, and the rows given there span another lattice."""
        for level, code in enumerate(self.codes):
            if (rows := given_rows(code)) is None or self.device.type == "meta":
                continue
            # Sums of the rows stand for them all: each misses a row outside at most half of the time.
            sums = np.random.default_rng(0).integers(2, size=(40, len(rows))) @ rows.astype(np.float64)
            points = torch.as_tensor(sums * 2**level, device=self.device)[:, self.kept]
            if not self.contains(points).all():
                warnings.warn(
                    f"this lattice has the codes that nested_codes was given, but the rows of generator "
                    f"{level} are not all points of it. The lattice that those rows span is "
                    "Lattice.from_codes(generators). If either will do, give nested_codes any_rows=True",
                    stacklevel=3,
                )
                return

    @property
    def basis(self) -> Tensor:  # type: ignore[override]
        """``generator_matrix`` in float64."""
        return self.generator_matrix(torch.float64)

    @property
    def device(self) -> torch.device:
        """Where its inputs must be."""
        return device_of(self)

    @property
    def mother_length(self) -> int:
        """The length of the codes: n, plus the number of shortened positions."""
        return self.codes[0].n

    @property
    def shortened(self) -> Tensor:
        """The positions of the codes that are always 0, ascending."""
        return plan_of(self).shortened.clone()

    @property
    def kept(self) -> Tensor:
        """The position in the codes of each of the n coordinates, ascending."""
        return basis.unpadded(plan_of(self), torch.arange(self.mother_length, device=device_of(self)))

    @property
    def log2_volume(self) -> int:
        """log₂ of the fundamental volume: ``len(k) * n - sum(k)``."""
        return theory.log2_volume(self.n, self.k)

    def generator_matrix(self, dtype: torch.dtype = torch.int64) -> Tensor:
        """The dense basis B, ``[n, n]``, whose rows give ``x = z @ B``. Encoding does without it."""
        _checks.dense_length(self.n, "generator_matrix")
        return _tensors.cast(
            self._encode(torch.eye(self.n, dtype=torch.int64, device=device_of(self))), dtype
        )

    def encode(self, z: Tensor) -> Tensor:
        """The point ``z @ B`` for coefficients ``[..., n]``, exactly and in O(n log n).

        Integers give int64. Floats keep their dtype and pass gradients. A lattice point that its dtype
        cannot hold is an error.
        """
        return _tensors.exactly(self._encode, _tensors.tensor("z", z, self.n, device_of(self)))

    def _encode(self, z: Tensor) -> Tensor:
        plan = plan_of(self)
        return basis.unpadded(plan, basis.encode(plan, basis.padded(plan, z)))

    def coefficients(self, x: Tensor) -> Tensor:
        """The z with ``encode(z) == x``, in the same dtypes. It is an error if x is not in the lattice."""
        plan = plan_of(self)
        x = basis.padded(plan, basis.checked_points(plan, x))
        z = _tensors.exactly(lambda x: basis.scaled_coefficients(plan, x), x)
        z = z / (1 << plan.first_level.long()).to(z.dtype) if z.is_floating_point() else z >> plan.first_level
        return basis.unpadded(plan, z)

    def contains(self, x: Tensor) -> Tensor:
        """Whether each ``[..., n]`` vector is a lattice point, exactly and however far from the origin."""
        return basis.contains(plan_of(self), x)

    def sample(
        self,
        batch_shape: int | Sequence[int] = (),
        generator: torch.Generator | None = None,
        *,
        dtype: torch.dtype | None = None,
    ) -> Tensor:
        """Points ``[*batch_shape, n]``, uniform over those in ``[0, 2**len(k))^n``.

        They are float32, unless ``dtype`` or a call such as ``.double()`` says otherwise.
        """
        shape, dtype = self._sample_options(batch_shape, generator, dtype)
        plan, levels = plan_of(self), len(self.k)
        if 2**levels > (
            2 / torch.finfo(dtype).eps if dtype.is_floating_point else torch.iinfo(dtype).max + 1
        ):
            raise ValueError(f"{dtype} cannot hold the points of a lattice with {levels} levels")
        points = basis.unpadded(plan, sampling.sample(plan, math.prod(shape), generator))
        return points.to(dtype).reshape(*shape, self.n)

    def _keys(self) -> dict[str, Any]:
        return files.lattice_keys(self.codes, self.design_sigma, self.notes, self._shortened)

    def fingerprint(self) -> str:
        """A digest of the codes and their shortening. It ignores ``design_sigma`` and ``notes``."""
        parts = [*(code.fingerprint() for code in self.codes), *map(str, self._shortened.tolist())]
        return hashlib.sha256(" ".join(parts).encode()).hexdigest()

    def extra_repr(self) -> str:
        shortening = f", shortened from {self.mother_length}" if len(self._shortened) else ""
        return f"n={self.n}, k={self.k}{shortening}"

    def _make_plan(self) -> LatticePlan:
        for code in self.codes:
            mark_in_use(code)
        return basis.plan_lattice(self.codes, self._shortened)

    def _saved(self) -> dict[str, Tensor]:
        return {"shortened": table(self._shortened)} if len(self._shortened) else {}

    def _read_definition(self, state: Mapping[str, Any], prefix: str) -> dict[str, Any]:
        codes = [as_loaded(code, state, f"{prefix}codes.{level}.") for level, code in enumerate(self.codes)]
        changed = self._changed_entries(state, prefix)
        if codes == list(self.codes) and not changed:
            return {}
        return _checked(codes, changed.get("shortened", self._shortened))

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_placed" not in state:  # version 0.1 kept its tables as buffers
            precision = state["_buffers"]["_precision"]
            modules = {"codes": _Levels(state["_modules"]["codes"])}
            state = state | {"_placed": precision, "_buffers": {"_precision": precision}, "_modules": modules}
        super().__setstate__(state)


def with_levels(name: str, lattice: Any, advice: str) -> ConstructionD:
    """``lattice``, which must be a ``ConstructionD``. The advice is for one that has only a basis."""
    if isinstance(lattice, Lattice) and not isinstance(lattice, ConstructionD):
        raise TypeError(f"{name} must be a ConstructionD, but this one has a basis and no levels: {advice}")
    return _checks.instance(name, lattice, ConstructionD)


class _Levels(nn.ModuleList):
    """The codes of a lattice, as a list that cannot be edited."""

    def __init__(self, codes: Iterable[nn.Module]) -> None:
        super().__init__()
        self._modules.update({str(level): code for level, code in enumerate(codes)})

    def _refuse(self, *args: Any, **kwargs: Any) -> Any:
        raise ReadOnlyError("the codes of a ConstructionD cannot be changed: build a new one")

    __setitem__ = __delitem__ = add_module = insert = _refuse

    def _get_name(self) -> str:
        return "ModuleList"


def _checked(codes: list[PolarCode], shortened: Any) -> dict[str, Any]:
    """The attributes that define a lattice."""
    _checks.integer("the number of levels", len(codes), 1, _checks.MAX_LEVELS)
    for level, code in enumerate(codes):
        if not isinstance(code, PolarCode):
            hint = ": for another n, give codes whose length is a power of two, and shortened="
            raise TypeError(
                f"level {level} must be a PolarCode, got {type(code).__name__}"
                f"{hint if isinstance(code, RateMatchedCode) else ''}"
            )
    for level, (lower, upper) in enumerate(itertools.pairwise(codes)):
        pair = f"level {level} and level {level + 1}"
        if lower.n != upper.n:
            raise ValueError(f"all levels must have one length, but {pair} have {lower.n} and {upper.n}")
        lost = np.flatnonzero(free_mask(lower) & ~free_mask(upper))
        if len(lost):
            raise ValueError(
                f"the codes must be nested, but position {lost[0]} is free at level {level} (k={lower.k}) "
                f"and frozen at level {level + 1} (k={upper.k})"
            )
        if device_of(lower) != device_of(upper):
            raise ValueError(f"{pair} are on {device_of(lower)} and {device_of(upper)}")
        if lower.pretransform != upper.pretransform:
            raise ValueError(
                f"all levels must share one pre-transform, but {pair} differ: a separate CRC for each level "
                "breaks the nesting"
            )
    shortened = checked_shortening(shortened, codes[0].n)
    return {
        "n": codes[0].n - len(shortened),
        "k": tuple(code.k for code in codes),
        "codes": _Levels(without_parities_at(shortened, code) for code in codes),
        "_shortened": shortened,
    }
