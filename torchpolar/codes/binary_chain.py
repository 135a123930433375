"""Any nested binary linear codes of length 2^m, as pre-transformed polar codes."""

from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch

from torchpolar import _checks, _tensors
from torchpolar.codes.binary_matrix import row_reduce
from torchpolar.codes.polar import PolarCode
from torchpolar.codes.pretransform import PreTransform
from torchpolar.codes.transform import polar_transform

_GIVEN_ROWS: WeakKeyDictionary[PolarCode, np.ndarray] = WeakKeyDictionary()


def nested_codes(generators: Sequence[Any], *, any_rows: bool = False) -> list[PolarCode]:
    """Polar codes with one shared pre-transform that have the same codewords as these matrices' rows.

    The matrices go from the smallest code to the largest. G is its own inverse, so a row times G is
    a word u, and the pivots of those words are the information positions. The map from messages to
    codewords is the polar code's own. List decoding works best when the coordinates are in an order
    that makes the codes subcodes of Reed–Muller codes, as ``extended_bch_generator`` does.

    A lattice of several levels depends on the rows, and not only on the codes. ``ConstructionD`` adds the
    polar codes' rows, and warns if the given ones span another lattice, which is ``Lattice.from_codes``.
    ``any_rows=True`` says that either will do.

    If the length is no power of two, pad the matrices with columns of zeros, and give those positions to
    ``ConstructionD`` as ``shortened``.

    >>> from torchpolar import extended_bch_generator
    >>> [code.k for code in nested_codes([extended_bch_generator(16, 8), extended_bch_generator(16, 4)])]
    [5, 11]
    """
    chain, any_rows = chain_of_rows(generators), _checks.flag("any_rows", any_rows)
    n = _checks.length(chain[0].shape[1], "the length of generator 0")
    words = [polar_transform(torch.from_numpy(rows)).numpy() for rows in chain]
    forms = [row_reduce(np.vstack(words[: level + 1])) for level in range(len(chain))]
    matrix = np.eye(n, dtype=np.uint8)
    for rows, pivots in reversed(forms):  # a position's row comes from the first code that frees it
        matrix[pivots] = rows
    pretransform = PreTransform(matrix)
    codes = [PolarCode(n, pivots, pretransform=pretransform) for _, pivots in forms]
    if not any_rows:
        _GIVEN_ROWS.update(zip(codes, chain, strict=True))
    return codes


def given_rows(code: PolarCode) -> np.ndarray | None:
    """The user's rows that a code from ``nested_codes`` added to the one before it."""
    return _GIVEN_ROWS.get(code)


def chain_of_rows(generators: Sequence[Any]) -> list[np.ndarray]:
    """The rows of each generator that are independent, modulo 2, of all the rows before them."""
    if not isinstance(generators, list | tuple) or not generators:
        raise TypeError("generators must be a non-empty list of matrices, one for each code")
    matrices = [_bits(f"generator {level}", generator) for level, generator in enumerate(generators)]
    n = matrices[0].shape[1]
    chain: list[np.ndarray] = []
    for level, matrix in enumerate(matrices):
        if matrix.shape[1] != n:
            raise ValueError(
                f"generator {level} has length {matrix.shape[1]}, but generator 0 has length {n}"
            )
        rows = np.vstack([*chain, matrix])
        independent = row_reduce(rows.T)[1]
        if level and len(independent) > len(row_reduce(matrix)[1]):
            raise ValueError(f"the codes must be nested, but code {level - 1} is not inside code {level}")
        chain.append(rows[independent[independent >= len(rows) - len(matrix)]])
    return chain


def _bits(name: str, generator: Any) -> np.ndarray:
    matrix = _checks.array(name, generator)
    if matrix.ndim != 2 or not matrix.shape[1]:
        raise ValueError(f"{name} must be a matrix of shape [k, n], got shape {list(matrix.shape)}")
    _checks.dense_length(matrix.shape[1], "a generator matrix")
    return _tensors.bits(name, torch.from_numpy(np.nan_to_num(matrix.astype(np.float32), nan=np.inf))).numpy()
