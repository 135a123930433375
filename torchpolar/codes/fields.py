"""The finite fields GF(2^m), and the BCH codes that they define."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchpolar import _checks
from torchpolar.codes.binary_matrix import row_reduce


def primitive_powers(size: int) -> Iterator[np.ndarray]:
    """1, α, α², ... in GF(size) as integers, for each primitive polynomial from the least up."""
    for polynomial in range(size + 1, 2 * size, 2):
        powers = [1]
        for _ in range(size - 2):
            doubled = powers[-1] << 1
            powers.append(doubled ^ polynomial if doubled & size else doubled)
        if len(set(powers)) == size - 1:
            yield np.array(powers)


def extended_bch_generator(n: int, distance: int) -> Tensor:
    """A generator matrix, uint8 ``[k, n]``, of the extended narrow-sense BCH code of this designed distance.

    Position i stands for the element of GF(n) whose polynomial coefficients are i's binary digits. A
    word is in the code when the j-th powers of its positions add to zero for every j < distance − 1.

    >>> extended_bch_generator(128, 16).shape
    torch.Size([78, 128])
    """
    n = _checks.length(n)
    _checks.dense_length(n, "a BCH generator matrix")
    if _checks.integer("distance", distance, 2, n) % 2:
        raise ValueError(f"distance must be even for an extended code, got {distance}")
    powers = next(primitive_powers(n))
    checks = [np.ones((1, n), np.uint8)]
    for j in range(1, int(distance) - 1, 2):  # an even power follows from its half
        values = np.zeros(n, np.int64)
        values[powers] = powers[np.arange(n - 1) * j % (n - 1)]
        checks.append((values >> np.arange(n.bit_length() - 1)[:, None] & 1).astype(np.uint8))
    reduced, pivots = row_reduce(np.vstack(checks))
    free = np.setdiff1d(np.arange(n), pivots)
    generator = np.eye(n, dtype=np.uint8)[free]
    generator[:, pivots] = reduced[:, free].T
    return torch.from_numpy(generator)
