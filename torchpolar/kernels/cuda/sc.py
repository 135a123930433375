# mypy: allow-untyped-defs
"""Successive cancellation on CUDA, in one launch. Importing this module imports Triton.

A program of four warps decodes 16 frames. Its scratch has frames along the last axis, so every
access to it is to whole rows, and its threads share out a node's positions as well as its frames.

- ``tree`` is ``[2n, 16]``. The node being decoded keeps its LLRs in rows ``size`` to ``2 * size``.
- ``words`` is ``[n / 32, 16]``: the partial sums, packed as the plan's taps are. The word that is being
  filled stays in a register, so nodes under 32 positions add their halves without touching memory.

Triton does not say which thread holds which element. So a barrier stands between any two accesses to
an address of which one is a store, unless they are an element's own update in place. Every branch
depends on the plan or on a reduction over the whole program, so all threads meet every barrier.
Offsets within a program's scratch stay below 2^30 at the largest n. All others are 64-bit.
"""

import threading

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchpolar.kernels import plan
from torchpolar.kernels.cuda.nodes import (
    FRAMES,
    WORD,
    add_right_halves,
    left_llrs,
    right_llrs,
    take_signs,
    tapped_parity,
    transform_word,
)

_FROZEN, _FREE, _CHECK = tl.constexpr(plan.FROZEN), tl.constexpr(plan.FREE), tl.constexpr(plan.CHECK)
_NARROW = tl.constexpr(8)  # rows that give each thread one element: most nodes need no more

OPTIONS = {"num_warps": 4, "enable_fp_fusion": False}

_launching = threading.Lock()  # the interpreter keeps its state in globals


@triton.jit
def _read(frames, present, n, limit, tree, words):
    """Transpose the frames into the root, with ±inf as ±limit, and clear the words. Says which hold NaN."""
    rows, lanes = tl.arange(0, WORD)[:, None], tl.arange(0, FRAMES)
    has_nan = tl.full((WORD, FRAMES), 0, tl.int32)
    for row in range(0, n, WORD):
        # Absent frames and NaN become 1, so that they cause no ties.
        llr = tl.load(frames[None, :] + (row + rows), present[None, :] & (rows < n), 1)
        has_nan |= (llr != llr).to(tl.int32)
        llr = tl.where(llr != llr, 1, tl.minimum(tl.maximum(llr, -limit), limit))
        tl.store(tree + (n + row + rows) * FRAMES + lanes[None, :], llr, rows < n)
        tl.store(words + row // WORD * FRAMES + lanes, 0)
    return tl.max(has_nan, 0) != 0


@triton.jit
def _walk(kinds, taps, n, tree, words, EXACT: tl.constexpr):
    """Decode the root into ``words``. Says which frames failed a check."""
    lanes = tl.arange(0, FRAMES)
    word, failed = tl.full((FRAMES,), 0, tl.int32), tl.full((FRAMES,), 0, tl.int32)
    node = 1
    size = n
    start = 0
    while start < n:
        tl.debug_barrier()
        kind = tl.load(kinds + node)
        decided = (kind == _FROZEN) | (size == 1)
        if (size == 1) & (kind != _FROZEN):
            likelier = (tl.load(tree + FRAMES + lanes) < 0).to(tl.int32)
            bit = likelier
            if kind != _FREE:
                bit = tapped_parity(words, word, start // WORD, taps)
                failed |= tl.where(kind == _CHECK, bit ^ likelier, 0)
                taps += (n + WORD - 1) // WORD
            word |= bit << start % WORD
        elif kind == _FREE:
            # The signs are what SC would find, unless there is a tie. Then the walk goes down.
            signs, tied = take_signs(tree, size, words + start // WORD * FRAMES)
            word |= tl.where(tied | (size >= WORD), 0, signs << start % WORD)
            decided = tied == 0  # Triton 3.2's interpreter cannot invert a boolean

        if decided:
            tl.debug_barrier()
            if size < WORD:
                while (node % 2 == 1) & (size < tl.minimum(n, WORD)):
                    start -= size
                    word ^= (word >> size) & (((1 << size) - 1) << start % WORD)
                    node, size = node // 2, 2 * size
                if size == tl.minimum(n, WORD):
                    tl.store(words + start // WORD * FRAMES + lanes, word)
                    word = tl.full((FRAMES,), 0, tl.int32)
                    tl.debug_barrier()
            while (node % 2 == 1) & (size < n):
                start -= size
                add_right_halves(words + start // WORD * FRAMES, 2 * size // WORD, size // WORD)
                node, size = node // 2, 2 * size
                tl.debug_barrier()
            if tl.load(kinds + node + 1, size < n, _FROZEN) != _FROZEN:
                if size <= _NARROW:
                    right_llrs(tree, size, word >> start % WORD, _NARROW)
                else:
                    for row in range(0, size, WORD):
                        left = word >> start % WORD
                        if size >= WORD:
                            left = tl.load(words + (start + row) // WORD * FRAMES + lanes)
                        right_llrs(tree + row * FRAMES, size, left, WORD)
            node, start = node + 1, start + size
        else:
            node, size = 2 * node, size // 2
            if tl.load(kinds + node) != _FROZEN:
                if size <= _NARROW:
                    left_llrs(tree, size, EXACT, _NARROW)
                else:
                    left_llrs(tree, size, EXACT, WORD)
    return failed != 0


@triton.jit
def _write(words, n, positions, k, systematic, frames, present, has_nan):
    """Transpose the bits of u (or of x, if systematic) at ``positions`` out to the frames."""
    if systematic == 0:
        half = 1
        while half < n // WORD:
            add_right_halves(words, n // WORD, half)
            half *= 2
            tl.debug_barrier()
    for first in range(0, k, WORD):
        rows = first + tl.arange(0, WORD)[:, None]
        at = tl.load(positions + rows, rows < k, 0).to(tl.int32)
        found = tl.load(words + at // WORD * FRAMES + tl.arange(0, FRAMES)[None, :])
        bits = (tl.where(systematic == 0, transform_word(found), found) >> at % WORD) & 1
        values = tl.where(has_nan[None, :], float("nan"), bits.to(tl.float32))
        tl.store(frames[None, :] + rows, values, present[None, :] & (rows < k))


# Without specialisation, one binary serves every code and batch, so the self-check tries the one in use.
@triton.jit(do_not_specialize=["llr", "kinds", "taps", "positions", "count", "n", "k", "systematic"])
def decode(
    llr,
    kinds,
    taps,
    positions,
    bits,
    passed,
    tree,
    words,
    count,
    n,
    k,
    systematic,
    headroom,
    LARGEST: tl.constexpr,
    EXACT: tl.constexpr,
):
    program = tl.program_id(0).to(tl.int64)
    frame = program * FRAMES + tl.arange(0, FRAMES)
    present = frame < count
    tree += program * n * 2 * FRAMES
    words += program * ((n + WORD - 1) // WORD) * FRAMES
    # A float argument is float32. That holds the headroom, a power of two, but not float64's limit.
    limit = tl.full((1, 1), LARGEST, llr.dtype.element_ty) * headroom
    has_nan = _read(llr + frame * n, present, n, limit, tree, words)
    failed = _walk(kinds, taps, n, tree, words, EXACT)
    _write(words, n, positions, k, systematic, bits + frame * k, present, has_nan)
    tl.store(passed + frame, (failed | has_nan) == 0, present)


INTERPRETED = not isinstance(decode, triton.JITFunction)


def launch(
    llr: Tensor, kinds: Tensor, taps: Tensor, positions: Tensor, systematic: bool, exact: bool
) -> tuple[Tensor, Tensor]:
    """Queue the kernel on the current stream of ``llr``'s device. Nothing waits for it."""
    (count, n), k = llr.shape, len(positions)
    bits, passed = llr.new_empty(count, k), llr.new_empty(count, dtype=torch.bool)
    if count == 0:
        return bits, passed
    programs = triton.cdiv(count, FRAMES.value)
    tree = llr.new_empty(programs, 2 * n, FRAMES.value)
    words = llr.new_empty(programs, triton.cdiv(n, plan.WORD), FRAMES.value, dtype=torch.int32)
    inputs = (part.contiguous() for part in (llr, kinds, taps, positions))
    scalars = count, n, k, int(systematic), plan.llr_limit(1.0, n), torch.finfo(llr.dtype).max, exact
    with _launching, torch.cuda.device_of(llr):
        decode[(programs,)](*inputs, bits, passed, tree, words, *scalars, **OPTIONS)
    return bits, passed
