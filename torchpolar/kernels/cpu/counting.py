"""Compares decoded words with those sent. Both are row-major ``[frames, n]``, so a frame is one run."""

import numpy as np

from torchpolar.kernels.cpu.jit import kernel, routine

NOT_INTEGER = -1  # in place of a level, for a frame that holds NaN, infinity or a fraction


@routine
def _first_level(sent: np.ndarray, decoded: np.ndarray, levels: int) -> int:
    """The lowest bit that is set in any coordinate's error, or ``levels`` if none below it is."""
    bits, fractions = np.int32(1 << levels), np.int32(0)
    for i in range(sent.size):
        fractions |= np.int32(decoded[i] - np.floor(decoded[i]) != 0)
        error = decoded[i] - sent[i]
        # The cast would overflow for a wild error, whose low bits float32 has lost anyway.
        bits = np.int32(bits | (np.int32(error) if abs(error) < 2**30 else np.int32(0)))
    level = 0
    while not bits >> level & 1:
        level += 1
    return NOT_INTEGER if fractions else level


@kernel
def list_failures(sent: np.ndarray, decoded: np.ndarray, levels: int, out: np.ndarray) -> int:
    """Fill a row of ``out`` for each wrong frame: index, wrong symbols, level. Gives the number of rows."""
    found = 0
    for frame in range(sent.shape[0]):
        a, b = sent[frame], decoded[frame]
        wrong = np.int32(0)
        for i in range(a.size):
            wrong = np.int32(wrong + np.int32(a[i] != b[i]))  # 32-bit sums fill the SIMD lanes
        if wrong:
            out[found, 0], out[found, 1], out[found, 2] = frame, wrong, _first_level(a, b, levels)
            found += 1
    return found
