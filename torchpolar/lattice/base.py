"""Any lattice of full rank, from a basis."""

import hashlib
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchpolar import _checks, _tensors, theory
from torchpolar._files import StrPath
from torchpolar.channels.noise import uniform
from torchpolar.codes.binary_chain import chain_of_rows
from torchpolar.lattice import files
from torchpolar.lattice.dense import Reduction, checked_basis, combine
from torchpolar.lattice.spans import span_modulo

SAMPLED = 2  # the largest coefficient of a random point
_NEARLY_REDUCED = (
    256  # the largest entry of its transform, for a basis whose inverse loses little to rounding
)
_LARGEST_EXPONENT = 1022  # of a power of two that float64 holds in full, as it does its inverse
_MOST_ROUNDING = 1e-3  # of the shortest reduced row: the most that a point may be off by its computation


class Lattice(nn.Module):
    """The points ``z @ basis`` for all integer z: any lattice of full rank, from the rows of a square matrix.

    The basis is held in float64, whatever ``.to(dtype)`` asks for. If it is a ``Parameter``, it is held as it
    is, and the volume and all points have gradients in it: those of ``z @ basis`` with z fixed. Whatever is
    worked out from the basis follows its updates. ``ConstructionD`` is the subclass with levels.

    Calling a lattice is ``encode``. It keeps ``design_sigma`` and ``notes`` as attributes.

    Args:
        basis: A tensor, an array or lists. It need not be integer or reduced.
        design_sigma: The noise that the lattice was made for, if known.
        notes: Anything that JSON can hold. It is saved with the lattice.

    >>> hexagonal = Lattice([[1, 0], [0.5, 0.75**0.5]])
    >>> round(hexagonal.volume, 4)
    0.866
    >>> hexagonal.contains(torch.tensor([[-0.5, 0.75**0.5], [0.5, 0]])).tolist()
    [True, False]
    """

    n: int
    """The dimension."""
    basis: Tensor
    """B, ``[n, n]``, with a vector in each row."""
    _precision: Tensor  # empty; it follows .to(dtype)

    def __init__(
        self, basis: Any, *, design_sigma: float | None = None, notes: Mapping[str, Any] | None = None
    ) -> None:
        super().__init__()
        values = checked_basis(basis)
        self.n = len(values)
        if isinstance(basis, nn.Parameter):
            self.basis = basis
        elif isinstance(basis, Tensor):
            self.register_buffer("basis", basis.to(torch.float64, copy=True))
        else:
            self.register_buffer("basis", torch.as_tensor(values, device=torch.get_default_device()))
        is_double = isinstance(basis, nn.Parameter) and basis.dtype == torch.float64
        self._describe(design_sigma, notes, self.basis.device, torch.float64 if is_double else torch.float32)

    def _describe(self, design_sigma: Any, notes: Any, device: torch.device, dtype: torch.dtype) -> None:
        self.design_sigma = None if design_sigma is None else _checks.positive("design_sigma", design_sigma)
        self.notes = dict(notes or {})
        self.register_buffer("_precision", torch.empty(0, dtype=dtype, device=device), False)

    @staticmethod
    def from_codes(generators: Sequence[Any]) -> "Lattice":
        """Construction D on the very rows of nested binary generator matrices, of any length.

        The matrices go from the smallest code to the largest. A row of matrix l that is independent of all
        rows before it is taken times 2^l. Those span the lattice, together with ``2**len(generators) Z^n``.

        >>> Lattice.from_codes([[[1, 1, 1]], [[1, 1, 1], [0, 1, 1]]]).basis.tolist()
        [[1.0, 1.0, 1.0], [0.0, 2.0, 2.0], [0.0, 0.0, 4.0]]
        """
        chain = chain_of_rows(generators)
        _checks.integer("the number of generators", len(chain), 1, _checks.MAX_LEVELS)
        rows = np.vstack([added.astype(np.int64) << level for level, added in enumerate(chain)])
        return Lattice(span_modulo(rows, 2 ** len(chain)))

    @property
    def device(self) -> torch.device:
        """Where its inputs must be."""
        return self._precision.device

    @property
    def log2_volume(self) -> Any:
        """log₂ of the fundamental volume: a float, or a tensor if the basis requires a gradient."""
        value = torch.linalg.slogdet(self.reduced_basis()).logabsdet / math.log(2)
        return value if self.basis.requires_grad else value.item()

    @property
    def volume(self) -> Any:
        """The fundamental volume, ``2**log2_volume``."""
        exponent = self.log2_volume
        if not isinstance(exponent, int) and abs(_number(exponent)) > _LARGEST_EXPONENT:
            raise OverflowError(f"a float cannot hold the volume 2^{_number(exponent):.0f}: use log2_volume")
        return 2**exponent

    def vnr_db(self, sigma: Any) -> Any:
        """The volume-to-noise ratio V^(2/n) / 2πeσ² in dB, for a float or an array."""
        return _plain(theory.vnr_db(self.n, _number(self.log2_volume), sigma))

    def sigma_at(self, vnr_db: Any) -> Any:
        """The σ at which the lattice has this volume-to-noise ratio, for a float or an array."""
        return _plain(theory.sigma_at(self.n, _number(self.log2_volume), vnr_db))

    def generator_matrix(self, dtype: torch.dtype = torch.float64) -> Tensor:
        """A copy of the basis B, ``[n, n]``, whose rows give ``x = z @ B``."""
        return _tensors.points_as(self.basis.clone(), dtype)

    def reduced_basis(self) -> Tensor:
        """An LLL-reduced basis of the same lattice, in float64. Above n = 256, it is the basis as it is."""
        return Reduction.of(self.basis).rows()

    def dual(self) -> "Lattice":
        """The vectors whose inner product with every point is an integer, as the basis now stands.

        Its basis is the inverse transpose of this one, or of the reduced one if this is far from reduced.
        """
        reduction = Reduction.of(self.basis)
        inverse = torch.linalg.inv(reduction.rows())
        if reduction.transform.abs().max() <= _NEARLY_REDUCED:
            inverse = inverse @ reduction.transform
        return Lattice(inverse.T).to(self._precision.dtype)

    def encode(self, z: Tensor) -> Tensor:
        """The point ``z @ B`` for coefficients ``[..., n]``, in their dtype, or for integers in float64."""
        x = combine(_tensors.tensor("z", z, self.n, self.device).double(), self.basis.double())
        return x.to(z.dtype) if z.is_floating_point() else x

    def forward(self, z: Tensor) -> Tensor:
        return self.encode(z)

    def coefficients(self, x: Tensor) -> Tensor:
        """The z whose point is x, in x's dtype or int64. It is an error if x is not in the lattice."""
        z, is_point = self._locate(x)
        _tensors.require(is_point | x.isnan().any(-1), "x must be a lattice point: see contains(x)")
        _tensors.require(~(z.abs() >= 2.0**53), "the coefficients are too large for float64 to hold exactly")
        return _tensors.with_nan(_tensors.cast(z, x.dtype if x.is_floating_point() else torch.int64), x)

    def contains(self, x: Tensor) -> Tensor:
        """Whether each ``[..., n]`` vector is a lattice point, to within the rounding of its dtype."""
        return self._locate(x)[1]

    def _locate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The coefficients of a point near x, and whether x is that point."""
        frames = _tensors.tensor("x", x, self.n, self.device).detach().double().reshape(-1, self.n)
        reduction = Reduction.of(self.basis.detach())
        near = reduction.nearest(frames.nan_to_num(0, 0, 0), exact=False)
        z = near @ reduction.transform
        eps = max(torch.finfo(each.dtype).eps for each in (x, self.basis) if each.is_floating_point())
        # x was rounded, and may have been computed from the basis in that precision.
        computing = self.n * eps * (z.abs() @ reduction.basis.abs()).amax(-1, keepdim=True)
        allowed = eps * frames.abs() + computing.clamp(
            max=_MOST_ROUNDING * reduction.reduced.norm(dim=1).min()
        )
        is_point = ((frames - reduction.points(near)).abs() <= allowed) & frames.isfinite()
        return z.reshape(x.shape), is_point.all(-1).reshape(x.shape[:-1])

    def sample(
        self,
        batch_shape: int | Sequence[int] = (),
        generator: torch.Generator | None = None,
        *,
        dtype: torch.dtype | None = None,
    ) -> Tensor:
        """Points ``[*batch_shape, n]`` near the origin: coefficients from −2 to 2, times the reduced basis.

        They are float32, unless ``dtype`` or a call such as ``.double()`` says otherwise.
        """
        shape, dtype = self._sample_options(batch_shape, generator, dtype)
        draws = uniform(self._precision.new_empty(()).expand(*shape, self.n), generator)
        z = (draws * (2 * SAMPLED + 1)).floor() - SAMPLED
        return _tensors.points_as(Reduction.of(self.basis).points(z), dtype)

    def _sample_options(self, batch_shape: Any, generator: Any, dtype: Any) -> tuple[list[Any], torch.dtype]:
        sizes = batch_shape if isinstance(batch_shape, Iterable) else [batch_shape]
        shape = [
            size if isinstance(size, torch.SymInt) else _checks.integer("batch_shape", size) for size in sizes
        ]
        _tensors.check_generator(generator, self.device)
        if not isinstance(dtype, torch.dtype | None):
            raise TypeError(f"dtype must be a torch.dtype, got {dtype!r}")
        return shape, dtype or self._precision.dtype

    def save(self, path: StrPath) -> None:
        """Write the lattice as versioned JSON, which ``load_lattice`` reads."""
        files.write_lattice(path, self._keys())

    def _keys(self) -> dict[str, Any]:
        return files.basis_keys(self._matrix(), self.design_sigma, self.notes)

    def export_generator(self, path: StrPath) -> None:
        """Write the basis for other tools: ``.npy``, ``.mat``, or fplll's ``.fplll`` or ``.txt``."""
        files.write_matrix(path, self._matrix)

    def _matrix(self) -> np.ndarray:
        """The basis as int64 if it is one of integers, and otherwise as float64."""
        values = _checks.array("basis", self.basis) + 0.0
        return values.astype(np.int64) if abs(values).max() <= 2**53 and not (values % 1).any() else values

    def fingerprint(self) -> str:
        """A digest of the basis as it now stands. It ignores ``design_sigma`` and ``notes``."""
        return hashlib.sha256(b"basis" + self._matrix().astype("<f8").tobytes()).hexdigest()

    def extra_repr(self) -> str:
        return f"n={self.n}"

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        """Rounding a fixed basis would give another lattice, so it follows only the device."""

        def keeping_digits(tensor: Tensor) -> Tensor:
            converted = fn(tensor)
            is_rounded = tensor is self._buffers.get("basis") and converted.dtype != tensor.dtype
            return tensor.to(converted.device) if is_rounded else converted

        return super()._apply(keeping_digits, recurse)


def _number(value: Any) -> float:
    return value.item() if isinstance(value, Tensor) else value


def _plain(values: np.ndarray) -> Any:
    return values if np.ndim(values) else float(values)
