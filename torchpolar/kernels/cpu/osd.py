"""Ordered statistics decoding, one frame at a time. ``decoders/tensor/osd.py`` is the definition.

``matrix`` is ``[words, n + 1]``: the packed columns of H from the least reliable bit up, and then the
syndrome of the signs. With columns along the fast axis, a step of the elimination is one vectorised pass. The
search goes depth first through the flips, and leaves a branch once its flips alone cost more than the best
word.
"""

from typing import NamedTuple

import numpy as np
import torch
from numba.cpython.unsafe.numbers import trailing_zeros
from torch import Tensor

from torchpolar.kernels.cpu.jit import kernel, routine, spread
from torchpolar.kernels.ops import cpu_op, view


class _Scratch(NamedTuple):
    matrix: np.ndarray
    sizes: np.ndarray  # [n]: |llr|, ascending
    used: np.ndarray  # [words]: the checks that have a pivot
    pivots: np.ndarray  # [checks]: the column that each check solves for
    basis: np.ndarray  # [k]: the other columns
    wrong: np.ndarray  # [order + 1, words]: at each depth of the search, the pivots that must flip
    costs: np.ndarray  # [order + 1]: and the cost of the flips in the basis so far
    flips: np.ndarray  # [2, order + 1]: the flips being tried, and the best ones, up to a −1


@routine
def _eliminate(s: _Scratch) -> None:
    matrix, found = s.matrix, 0
    words, width = matrix.shape
    for word in range(words):
        s.used[word] = 0
    for column in range(width - 1):
        at = 0
        while at < words and not matrix[at, column] & ~s.used[at]:
            at += 1
        if at == words:
            s.basis[found] = column
            found += 1
            continue
        bit = trailing_zeros(matrix[at, column] & ~s.used[at])
        s.used[at] |= 1 << bit
        s.pivots[64 * at + bit] = column
        for word in range(words):  # the pivot's own bit is left out of the change, so it stays readable
            change = matrix[word, column] & ~(np.int64(word == at) << bit)
            for other in range(column + 1, width):
                matrix[word, np.uint64(other)] ^= change & -((matrix[at, np.uint64(other)] >> bit) & 1)


@routine
def _search(s: _Scratch, order: int) -> None:
    """Leave the cheapest flips in ``s.flips[1]``."""
    words, least, depth = len(s.used), np.inf, 0
    for word in range(words):
        s.wrong[0, word] = s.matrix[word, -1]
    s.costs[0], s.flips[0, 0] = 0, -1
    while True:
        cost = s.costs[depth]
        for word in range(words):
            left = s.wrong[depth, word]
            while left and cost < least:
                cost += s.sizes[s.pivots[64 * word + trailing_zeros(left)]]
                left &= left - 1
        if cost < least:
            least = cost
            for level in range(order):
                s.flips[1, level] = s.flips[0, level + 1] if level < depth else -1

        flip = s.flips[0, depth] + 1  # go deeper, or else on to the next flip at this depth or above
        while depth == order or flip == len(s.basis) or s.costs[depth] + s.sizes[s.basis[flip]] >= least:
            if depth == 0:
                return
            flip, depth = s.flips[0, depth] + 1, depth - 1
        depth += 1
        s.flips[0, depth], s.costs[depth] = flip, s.costs[depth - 1] + s.sizes[s.basis[flip]]
        for word in range(words):
            s.wrong[depth, word] = s.wrong[depth - 1, word] ^ s.matrix[word, s.basis[flip]]


@kernel
def _decode(
    llr: np.ndarray, ranks: np.ndarray, columns: np.ndarray, order: int, s: _Scratch, out: np.ndarray
) -> None:
    n, words = columns.shape
    for f in range(len(llr)):
        ranked = ranks[f]
        for i in range(n):
            s.sizes[i], out[f, i] = abs(llr[f, ranked[i]]), llr[f, i] < 0
        clean = True
        for word in range(words):
            syndrome = 0
            for i in range(n):
                s.matrix[word, i] = columns[ranked[i], word]
                syndrome ^= columns[i, word] & -np.int64(out[f, i])
            s.matrix[word, n], clean = syndrome, clean and syndrome == 0
        if clean:
            continue
        _eliminate(s)
        _search(s, order)
        for level in range(order):
            if s.flips[1, level] >= 0:
                column = s.basis[s.flips[1, level]]
                out[f, ranked[column]] ^= 1
                for word in range(words):
                    s.wrong[0, word] ^= s.matrix[word, column]
        for check in range(len(s.pivots)):
            out[f, ranked[s.pivots[check]]] ^= (s.wrong[0, check >> 6] >> (check & 63)) & 1


@cpu_op(lambda llr, *_: llr.new_empty(llr.shape, dtype=torch.uint8), framewise=1)
def osd_decode(llr: Tensor, columns: Tensor, checks: int, order: int) -> Tensor:
    """The uint8 codewords of finite LLRs ``[frames, n]``. ``columns`` are those of a full-rank H, packed."""
    frames, (n, words) = view(llr), columns.shape
    out = np.empty(frames.shape, np.uint8)

    def job(start: int, stop: int) -> None:
        part = frames[start:stop].astype(np.float64)
        shapes = (words, n + 1), words, checks, n - checks, (order + 1, words), (2, order + 1)
        matrix, used, pivots, basis, wrong, flips = (np.zeros(shape, np.int64) for shape in shapes)
        scratch = _Scratch(matrix, np.empty(n), used, pivots, basis, wrong, np.empty(order + 1), flips)
        _decode(part, np.argsort(abs(part), kind="stable"), view(columns), order, scratch, out[start:stop])

    spread(job, len(frames), work=n * n)
    return torch.from_numpy(out)
