"""One mechanism for CRC, PAC and any other linear constraint: u = v @ T, before the polar transform."""

from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchpolar import _checks, _tensors

# Generator polynomials by degree, the highest power in the highest bit. Degrees 6, 11, 16 and 24 are
# those of 3GPP TS 38.212, section 5.1 (24 is CRC24C). The others are primitive.
_CRC_POLYNOMIALS = (
    0x3, 0x7, 0xB, 0x13, 0x25, 0x61, 0x91, 0x1C3, 0x385, 0x585, 0xE21, 0x13A9, 0x34C9, 0x70E1, 0xE167,
    0x11021, 0x3D521, 0x4E863, 0xE44ED, 0x1523D3, 0x2DA43F, 0x531077, 0x9BDA01, 0x1B2B117,
    0x359522D, 0x44E7DC5, 0xBA982ED, 0x13534CCB, 0x34DD4531, 0x53A25A99, 0xA6C274C9, 0x1B59641D3,
)  # fmt: skip

_MAX_ENTRIES = _checks.MAX_DENSE_LENGTH**2


class PreTransform:
    """A unit upper triangular 0/1 matrix T, given dense or as a SciPy sparse matrix.

    A code puts its message in v, sets u = v @ T and sends u @ G. A frozen position of u then holds
    a parity of earlier message bits, which the decoder knows by the time that it gets there.

    Attributes:
        n: The size of T.

    >>> PreTransform.convolution(4, 0b11).to_dense().tolist()
    [[1, 1, 0, 0], [0, 1, 1, 0], [0, 0, 1, 1], [0, 0, 0, 1]]
    """

    def __init__(self, matrix: Any) -> None:
        given = matrix if scipy.sparse.issparse(matrix) else _checks.array("matrix", matrix)
        if given.ndim != 2 or given.shape[0] != given.shape[1]:
            raise ValueError(f"a pre-transform must be a square matrix, got shape {list(given.shape)}")
        self.n = _checks.length(given.shape[0], "the size of a pre-transform")
        entries = scipy.sparse.csr_array(given).tocoo()
        entries.eliminate_zeros()
        for wrong, rule in (
            (entries.data != 1, "hold only 0 and 1"),
            (entries.row > entries.col, "be upper triangular"),
        ):
            if wrong.any():
                at = wrong.argmax()
                place = f"row {entries.row[at]}, column {entries.col[at]}"
                raise ValueError(f"a pre-transform must {rule}, got {entries.data[at]} at {place}")
        if not entries.diagonal().all():
            at = np.flatnonzero(entries.diagonal() == 0)[0]
            raise ValueError(f"a pre-transform must have ones on its diagonal, got 0 at position {at}")
        above = entries.row < entries.col
        pairs = np.stack([entries.row[above], entries.col[above]], 1).astype(np.int64)
        self._entries = pairs[np.lexsort(pairs.T)]  # (row, column) above the diagonal, by column
        _check_size(len(np.unique(pairs[:, 1])), self.n)

    @classmethod
    def crc(
        cls, n: int, message_positions: Any, check_positions: Any, *, polynomial: int | None = None
    ) -> "PreTransform":
        """The CRC of the bits at ``message_positions``, written to the later ``check_positions``.

        Both run from the highest power down, and the register starts at zero. ``polynomial`` includes
        its leading term: x³ + x + 1 is ``0b1011``. There is a default for 1 to 32 check bits.
        """
        n = _checks.length(n)
        message = np.sort(_checks.positions("message_positions", message_positions, n))
        checks = np.sort(_checks.positions("check_positions", check_positions, n))
        degree = _checks.integer("the number of check positions", len(checks), 1, 62 if polynomial else 32)
        if polynomial is None:
            polynomial = _CRC_POLYNOMIALS[degree - 1]
        elif (given := _checks.integer("polynomial", polynomial, 1).bit_length() - 1) != degree:
            raise ValueError(f"polynomial {polynomial:#x} has degree {given}, but there are {degree} checks")
        if len(message) and message[-1] >= checks[0]:
            raise ValueError(f"check position {checks[0]} must come after message position {message[-1]}")
        _check_size(degree, n)
        remainders, remainder = np.empty(len(message), np.int64), 1 << (degree - 1)
        for i in reversed(range(len(message))):
            remainder <<= 1
            remainder ^= int(polynomial) * (remainder >> degree)
            remainders[i] = remainder
        rows, powers = np.nonzero(remainders[:, None] >> np.arange(degree) & 1)
        return from_entries(n, message[rows], checks[degree - 1 - powers])

    @classmethod
    def convolution(cls, n: int, polynomial: int = 0o133) -> "PreTransform":
        """The Toeplitz T of a PAC code. The binary digits of ``polynomial``, from the left, are its taps."""
        n = _checks.length(n)
        _checks.dense_length(n, "a convolution")
        digits = f"{_checks.integer('polynomial', polynomial, 1):b}"[:n]
        delays = np.flatnonzero([digit == "1" for digit in digits])[1:]
        rows, taps = np.nonzero(np.arange(n)[:, None] + delays < n)
        return from_entries(n, rows, rows + delays[taps])

    @classmethod
    def random(cls, n: int, positions: Any, *, seed: int) -> "PreTransform":
        """Each of ``positions`` gets a random parity of all the positions before it."""
        n = _checks.length(n)
        columns = np.sort(_checks.positions("positions", positions, n))
        _check_size(len(columns), n)
        seed = _checks.integer("seed", seed)
        # Seeded by column, so that adding a position leaves the other parities as they are.
        rows = [np.flatnonzero(np.random.PCG64([seed, j]).random_raw(j) & 1) for j in columns]
        return from_entries(n, np.concatenate([[], *rows]), np.repeat(columns, [len(r) for r in rows]))

    def to_dense(self) -> Tensor:
        """T as uint8 ``[n, n]``."""
        _checks.dense_length(self.n, "to_dense")
        matrix = np.eye(self.n, dtype=np.uint8)
        matrix[tuple(self._entries.T)] = 1
        return torch.from_numpy(matrix)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, PreTransform)
            and self.n == other.n
            and np.array_equal(self._entries, other._entries)
        )

    def __hash__(self) -> int:
        return hash((self.n, self._entries.tobytes()))

    def __repr__(self) -> str:
        return f"PreTransform(n={self.n}, {len(self._entries)} entries above the diagonal)"


def from_entries(n: int, rows: Any, columns: Any) -> PreTransform:
    """The pre-transform with ones at these places above its diagonal."""
    places = np.r_[np.arange(n), rows].astype(np.int64), np.r_[np.arange(n), columns].astype(np.int64)
    return PreTransform(scipy.sparse.coo_array((np.ones(len(places[0]), np.int64), places), shape=(n, n)))


def entries_of(pretransform: PreTransform | None) -> np.ndarray:
    """The (row, column) of each one above the diagonal, ordered by column. None is the identity."""
    return np.zeros((0, 2), np.int64) if pretransform is None else pretransform._entries


def columns_of(pretransform: PreTransform | None) -> list[dict[str, Any]] | None:
    """The ones above the diagonal, by column, as a file holds them."""
    if pretransform is None:
        return None
    rows, of_column = pretransform._entries.T
    positions, starts = np.unique(of_column, return_index=True)
    parts = zip(positions, np.split(rows, starts)[1:], strict=True)
    return [{"column": int(column), "rows": part.tolist()} for column, part in parts]


def filled_columns(pretransform: PreTransform | None, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positions at which u can differ from v, and the ``free`` entries of v that add to each."""
    entries = entries_of(pretransform)
    rows, columns = entries[free[entries[:, 0]]].T
    positions, index = np.unique(columns, return_inverse=True)
    weights = np.zeros((len(positions), len(free)), np.uint16)
    weights[index, rows] = 1
    return positions, weights


def solved_columns(pretransform: PreTransform | None, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As ``filled_columns``, but with weights on the free entries of u in place of v, modulo 2^16."""
    positions, weights = filled_columns(pretransform, free)
    mixed = np.flatnonzero(free[positions])  # where v = u − (its column)
    if len(mixed):
        for row in weights:
            row -= weights[mixed[row[positions[mixed]] != 0]].sum(0, dtype=np.uint16)
    return positions, weights


def _check_size(columns: int, n: int) -> None:
    if columns * n > _MAX_ENTRIES:
        raise ValueError(
            f"a pre-transform of size {n} can fill at most {_MAX_ENTRIES // n} positions, got {columns}"
        )


def weighted_sums(u: Tensor, weights: Tensor) -> Tensor:
    """``u @ weights.T`` for small non-negative integer weights: exact in float64, wrapping in integers.

    CUDA has no integer product, and float64 is safe from autocast and TF32.
    """
    _tensors.check_float64(u.device, "a CRC, a pre-transform or a matrix")
    matrix = weights.double().T
    if u.dtype != torch.int64:
        sums = u.double() @ matrix
        return sums if u.is_floating_point() else sums.long().to(u.dtype)
    digits = [((u >> shift & 0xFFFF).double() @ matrix).long() << shift for shift in (0, 16, 32, 48)]
    return digits[0] + digits[1] + digits[2] + digits[3]
