# mypy: allow-untyped-defs
"""The steps of the Triton kernel. Each works on rows of ``FRAMES`` values, one for each frame.

``decoders.tensor.nodes`` is the definition. Nothing here needs libdevice, which Triton's interpreter lacks.
"""

import triton
import triton.language as tl

from torchpolar.kernels import plan

FRAMES = tl.constexpr(16)  # to a program
WORD = tl.constexpr(plan.WORD)


@triton.jit
def _log_slope(u):
    """log(u) / (u − 1). It varies slowly near 1, so it gives expm1 and log1p without cancellation."""
    return tl.where(u == 1, 1, tl.log(u)) / tl.where(u == 1, 1, u - 1)


@triton.jit
def check_node(a, b, EXACT: tl.constexpr):
    weak = tl.minimum(tl.abs(a), tl.abs(b))
    size = weak
    if EXACT:
        reach = tl.full((1, 1), 38.0 if a.dtype == tl.float64 else 18.0, a.dtype)
        tiny = tl.full((1, 1), 2.0**-1022 if a.dtype == tl.float64 else 2.0**-126, a.dtype)
        low = tl.minimum(weak, reach)
        high = low + tl.minimum(tl.maximum(tl.abs(a), tl.abs(b)) - weak, reach)
        p, q = low / _log_slope(tl.exp(low)), high / _log_slope(tl.exp(high))
        ratio = p * q / (p + q + 2)
        size = tl.maximum((weak - low) + ratio * _log_slope(1 + ratio), tl.minimum(weak, tiny))
    return tl.where((a < 0) ^ (b < 0), -size, size)


@triton.jit
def left_llrs(tree, size, EXACT: tl.constexpr, ROWS: tl.constexpr):
    """Fill a left child's ``size`` rows from its parent's, ``ROWS`` at a time."""
    rows = tl.arange(0, ROWS)[:, None]
    tile, inside = tree + rows * FRAMES + tl.arange(0, FRAMES)[None, :], rows < size
    for row in range(size, 2 * size, ROWS):
        a = tl.load(tile + (row + size) * FRAMES, inside, 0)
        b = tl.load(tile + (row + 2 * size) * FRAMES, inside, 0)
        tl.store(tile + row * FRAMES, check_node(a, b, EXACT), inside)


@triton.jit
def right_llrs(tree, size, left, ROWS: tl.constexpr):
    """Fill the first ``ROWS`` rows of a right child. The low bits of ``left`` are its sibling's codeword."""
    rows = tl.arange(0, ROWS)[:, None]
    tile, inside = tree + rows * FRAMES + tl.arange(0, FRAMES)[None, :], rows < size
    a = tl.load(tile + 2 * size * FRAMES, inside, 0)
    b = tl.load(tile + 3 * size * FRAMES, inside, 0)
    tl.store(tile + size * FRAMES, tl.where((left[None, :] >> rows) & 1 != 0, b - a, b + a), inside)


@triton.jit
def take_signs(tree, size, words):
    """A free node's hard decisions, and whether any frame has a tie. Whole words also go to ``words``."""
    rows, lanes = tl.arange(0, WORD)[:, None], tl.arange(0, FRAMES)
    signs, ties = tl.full((FRAMES,), 0, tl.int32), tl.full((WORD, FRAMES), 0, tl.int32)
    for row in range(0, size, WORD):
        llr = tl.load(tree + (size + row + rows) * FRAMES + lanes[None, :], rows < size, 1)
        signs = tl.sum((llr < 0).to(tl.int32) << rows, 0)
        ties |= (llr == 0).to(tl.int32)
        if size >= WORD:
            tl.store(words + row // WORD * FRAMES + lanes, signs)
    return signs, tl.max(ties) != 0


@triton.jit
def tapped_parity(words, word, last, taps):
    """The parity of the partial sums under ``taps``: ``last`` finished words, and then ``word``."""
    total = tl.full((WORD, FRAMES), 0, tl.int32)
    for first in range(0, last + 1, WORD):
        rows = first + tl.arange(0, WORD)[:, None]
        sums = tl.load(words + rows * FRAMES + tl.arange(0, FRAMES)[None, :], rows < last, 0)
        total ^= tl.where(rows == last, word[None, :], sums) & tl.load(taps + rows, rows <= last, 0)
    for digit in tl.static_range(5):
        total ^= total >> (1 << digit)
    return tl.sum(total & 1, 0) & 1


@triton.jit
def add_right_halves(words, count, half):
    """One butterfly stage on ``count`` rows of words, in blocks of ``2 * half``."""
    for first in range(0, count // 2, WORD):
        pairs = first + tl.arange(0, WORD)[:, None]
        left = words + (pairs + (pairs & -half)) * FRAMES + tl.arange(0, FRAMES)[None, :]
        inside = pairs < count // 2
        tl.store(left, tl.load(left, inside, 0) ^ tl.load(left + half * FRAMES, inside, 0), inside)


@triton.jit
def transform_word(word):
    """The five butterfly stages that stay within a word."""
    word ^= (word >> 1) & 0x55555555
    word ^= (word >> 2) & 0x33333333
    word ^= (word >> 4) & 0x0F0F0F0F
    word ^= (word >> 8) & 0x00FF00FF
    return word ^ ((word >> 16) & 0x0000FFFF)
