"""Successive cancellation with frames in the SIMD lanes.

``llr`` is a tile ``[2n, 16]``. The node being decoded keeps its LLRs in rows ``size`` to ``2 * size``,
so small nodes, where most steps are, share a few hot cache lines. ``x`` holds one mask of partial
sums per position, and ends as the codeword.

A shortcut for a whole node is taken only when it gives the word that plain SC would. If any lane has
a tie, the walk goes down into the node.
"""

import numpy as np
import torch
from torch import Tensor

from torchpolar.kernels.cpu.jit import empty, inline, kernel, routine, spread
from torchpolar.kernels.cpu.simd import (
    LANES,
    Rows,
    lane_numbers,
    magnitude,
    pack,
    reinterpret,
    rows,
    splat,
    unpack,
    where,
    xor_lanes,
)
from torchpolar.kernels.cpu.tiles import Mask, new_masks, read_tile, transform_masks, write_bits
from torchpolar.kernels.cpu.vector_math import bit_node, check_nodes, maximum, minimum
from torchpolar.kernels.ops import cpu_op, sc_shapes, view
from torchpolar.kernels.plan import CHECK, DYNAMIC, FREE, FROZEN, PARITY, llr_limit


@inline
def _decide_free(tree: Rows, size: int, x: np.ndarray, start: int) -> bool:
    """Take the signs. Says whether that is what SC would do."""
    weakest = splat(np.inf, tree)
    for i in range(size):
        x[np.uint64(start + i)] = pack(tree[size + i] < 0)
        weakest = minimum(weakest, magnitude(tree[size + i]))
    return size == 1 or pack(weakest == 0) == 0


@inline
def _decide_parity(tree: Rows, size: int, x: np.ndarray, start: int, exact: bool) -> bool:
    """Take the signs, and mend an odd parity at the weakest bit. Says whether SC is sure to do the same."""
    weakest, second = splat(np.inf, tree), splat(np.inf, tree)
    signs = reinterpret(splat(0, tree))
    for i in range(size):
        v = tree[size + i]
        signs ^= reinterpret(v)
        second = minimum(second, maximum(weakest, magnitude(v)))
        weakest = minimum(weakest, magnitude(v))
    odd = signs < 0
    # Box-plus may mend another bit than the weakest.
    if pack(weakest == 0) or pack(odd & (second <= (splat(np.inf, tree) if exact else weakest))):
        return False
    mend = where(odd, weakest, 0)
    for i in range(size):
        v = tree[size + i]
        x[np.uint64(start + i)] = pack(where(magnitude(v) == mend, 0 - v, v) < 0)
    return True


@inline
def _tapped_parity(x: np.ndarray, taps: np.ndarray, position: int) -> int:
    masks = rows(x, 0)
    total = splat(0, x)
    for row in range((position + LANES - 1) // LANES):
        total ^= where(unpack(taps[row >> 1] >> (LANES * (row & 1))), masks[row], 0)
    return xor_lanes(total)


@inline
def _add_right_half(x: np.ndarray, start: int, half: int) -> None:
    if half >= LANES:
        left, right = rows(x, start), rows(x, start + half)
        for i in range(half // LANES):
            left[i] ^= right[i]
    else:
        for i in range(start, start + (half & (LANES - 1))):
            x[np.uint64(i)] ^= x[np.uint64(i + half)]


@routine
def walk_tile(kinds: np.ndarray, taps: np.ndarray, exact: bool, llr: np.ndarray, x: np.ndarray) -> Mask:
    """Decode the tile in ``llr[n:]`` into ``x``. Returns the mask of the frames that failed a check."""
    tree = rows(llr, 0)
    for i in range(len(x) // LANES):
        rows(x, 0)[i] = 0
    node, size, start = 1, len(kinds) // 2, 0
    failed, dynamic = np.uint16(0), 0
    while True:
        kind = kinds[np.uint64(node)]
        if kind == FREE:
            decided = _decide_free(tree, size, x, start)
        elif kind == PARITY:
            decided = _decide_parity(tree, size, x, start, exact)
        elif kind >= DYNAMIC:
            x[start] = _tapped_parity(x, taps[dynamic], start)
            if kind == CHECK:
                failed |= x[start] ^ pack(tree[1] < 0)
            dynamic += 1
            decided = True
        else:
            decided = kind == FROZEN

        if not decided:
            node, size = 2 * node, size >> 1
            if kinds[np.uint64(node)] != FROZEN:
                a, b = rows(llr, 2 * size * LANES), rows(llr, 3 * size * LANES)
                check_nodes(a, b, rows(llr, size * LANES), size, exact)
                continue

        while node & 1:
            if node == 1:
                return failed
            start -= size
            _add_right_half(x, start, size)
            node, size = node >> 1, 2 * size
        for i in range(size):
            left = splat(x[np.uint64(start + i)], np.int32)
            tree[size + i] = bit_node(tree[2 * size + i], tree[3 * size + i], left, lane_numbers())
        node, start = node + 1, start + size


@inline
def write_passed(failed: int, passed: np.ndarray) -> None:
    for f in range(min(LANES, len(passed))):
        passed[f] = not (failed >> f) & 1


@kernel
def _decode(
    frames: np.ndarray,
    kinds: np.ndarray,
    taps: np.ndarray,
    positions: np.ndarray,
    systematic: bool,
    exact: bool,
    limit: float,
    llr: np.ndarray,
    x: np.ndarray,
    bits: np.ndarray,
    passed: np.ndarray,
) -> None:
    root = llr[frames.shape[1] :]
    for first in range(0, len(frames), LANES):
        has_nan = read_tile(frames, first, root, limit)
        failed = walk_tile(kinds, taps, exact, llr, x)
        if not systematic:
            transform_masks(x)
        write_bits(x, positions, bits[first:], has_nan)
        write_passed(failed | has_nan, passed[first:])


@cpu_op(sc_shapes, framewise=1)
def sc_decode(
    llr: Tensor, kinds: Tensor, taps: Tensor, positions: Tensor, systematic: bool, exact: bool
) -> tuple[Tensor, Tensor]:
    """Decode ``[frames, n]``. Gives u (or x, if systematic) at ``positions``, and the CRC results."""
    frames = view(llr)
    count, n = frames.shape
    tables = view(kinds), view(taps), view(positions)
    options = systematic, exact, llr_limit(torch.finfo(llr.dtype).max, n)
    bits, passed = empty((count, len(positions)), frames.dtype), np.empty(count, bool)

    def job(start: int, stop: int) -> None:
        tree = empty((2 * n, LANES), frames.dtype)
        _decode(
            frames[start:stop], *tables, *options, tree, new_masks(n), bits[start:stop], passed[start:stop]
        )

    spread(job, count, work=n, step=LANES)
    return torch.from_numpy(bits), torch.from_numpy(passed)
