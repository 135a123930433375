"""Chooses a tensor's blocks, offsets, scales and outliers. Any machine may choose differently.

A bit that is spent on these is a bit less for the frames. Halving the scale of a block of m values is worth
m bits, so each choice weighs the one against the other.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchpolar.shaping.blocks import Blocks, block_count, blocks_per_row, scale_numbers, starts_of
from torchpolar.shaping.compression import runs
from torchpolar.shaping.eager import warn_caller
from torchpolar.shaping.tensor_format import packed_blocks

_SHORTEST_ROW = 8  # that may have its own scale
_SHORTEST_KERNEL = 16  # the same from four dimensions up, where the last two are often a 3 × 3 kernel
_SCALE_BITS, _OFFSET_BITS = 10, 16  # about what it costs to give a block one of its own
_OUTLIER_BITS = (48, 256, 2048)  # what an outlier must save: its cost, and more if there are too many
_MOST_GROWTH = 1.03  # of the whole tensor's squared error, for the sake of blocks with outliers
_LEAST_GAIN = 0.1  # bits a value that longer rows must gain over the shortest. Columns must gain twice that
_TABLE_PENALTY = 4  # a table's bits add to the whole tensor's error, but its scales only help small blocks
_TINY = math.ulp(0)


class _Fit(NamedTuple):
    blocks: Blocks
    table_bytes: int
    log2_errors: np.ndarray
    """Of each block's root mean square error, up to a constant, once the table has taken its bits."""


def flat_values(x: Tensor, transposed: bool) -> Tensor:
    """The values in the order in which they are stored."""
    return (x.movedim(-1, 0) if transposed else x).reshape(-1)


def float64_of(values: Tensor) -> np.ndarray:
    return values.cpu().double().numpy()


def fit_blocks(x: Tensor, room: int) -> Blocks:
    """Blocks with a low mean error in dB, whose table takes at most ``room`` bytes."""
    fits = [_with_outliers(x, *layout, room) for layout in _layouts(x.shape)]
    if fits[-1].blocks.transposed and fits[-1].table_bytes > room:
        # Equal rows make constant columns. With no room to store those, nothing in them is lost.
        columns = fits.pop()
        varies = _varies(columns.blocks, x.dtype)
        if varies.any():
            fits.append(columns._replace(log2_errors=columns.log2_errors[varies]))

    def cost(fit: _Fit) -> float:
        table_bits = 8 * fit.table_bytes / x.numel()
        handicap = _LEAST_GAIN * ((fit is not fits[0]) + fit.blocks.transposed)
        return fit.log2_errors.mean() + _TABLE_PENALTY * table_bits + handicap

    best = min(fits, key=cost)
    if best.table_bytes <= room:
        return best.blocks
    one_row = _with_outliers(x, False, x.numel(), room)
    if one_row.log2_errors.mean() > best.log2_errors.mean() + 1:
        warn_caller(
            "this rate leaves no room for a scale and a mean for each of such short rows, so the smaller "
            "rows are lost in the error of the larger: raise the rate"
        )
    return one_row.blocks


def _varies(blocks: Blocks, dtype: torch.dtype) -> np.ndarray:
    """A mask of the blocks whose values differ by more than the dtype's rounding."""
    rounding = torch.finfo(dtype).eps if dtype.is_floating_point else 0
    return blocks.scales > scale_numbers(rounding * abs(blocks.offsets))


def _layouts(shape: torch.Size) -> list[tuple[bool, int]]:
    """Whether to transpose, and the width: rows of ever more of the last dimensions, and then columns."""
    count, widths = shape.numel(), {math.prod(shape[first:]) for first in range(1, len(shape))}
    shortest = _SHORTEST_ROW if len(shape) < 4 else _SHORTEST_KERNEL
    rows = sorted(width for width in widths if width >= shortest) or [count]
    has_columns = len(shape) > 1 and _SHORTEST_ROW <= count // shape[-1] < count
    return [(False, width) for width in rows] + ([(True, count // shape[-1])] if has_columns else [])


def _with_outliers(x: Tensor, transposed: bool, width: int, room: int) -> _Fit:
    """With as many outliers as there is room for, unless the other blocks would pay for them."""

    def log_total_error(fit: _Fit) -> float:
        return special.logsumexp(math.log(4) * fit.log2_errors)

    values = flat_values(x, transposed)
    plain = _fit(values, transposed, width, None)
    for outlier_bits in _OUTLIER_BITS:
        fit = _fit(values, transposed, width, outlier_bits)
        is_harmless = log_total_error(fit) <= log_total_error(plain) + math.log(_MOST_GROWTH)
        if len(fit.blocks.positions) == 0 or (is_harmless and fit.table_bytes <= room):
            return fit
    return plain


def _fit(values: Tensor, transposed: bool, width: int, outlier_bits: int | None) -> _Fit:
    length, found = -(-width // blocks_per_row(width)), []
    for run in runs(block_count(len(values), width), length):
        starts = starts_of(np.arange(run.start, run.stop + 1), width)
        # A block that is one value short takes its last one twice.
        places = np.minimum(starts[:-1, None] + np.arange(length), starts[1:, None] - 1)
        rows = float64_of(values[starts[0] : starts[-1]])[places - starts[0]]
        is_outlier = np.zeros(rows.shape, bool) if outlier_bits is None else _outliers(rows, outlier_bits)
        positions, first = np.unique(places[is_outlier], return_index=True)
        found.append((*_moments(rows, is_outlier), positions, rows[is_outlier][first]))
    means, deviations, positions, outliers = map(np.concatenate, zip(*found, strict=True))
    with np.errstate(all="ignore"):  # a block may be constant, or near the largest float
        offsets = _offsets(means, deviations, length)
        sizes = np.nan_to_num(np.hypot(deviations, means - offsets))
        scales = _scales(sizes, length)
        log2_errors = np.log2(scales.clip(_TINY)) + np.nan_to_num((sizes / scales) ** 2 - 1) / math.log(4)
    blocks = Blocks(transposed, width, scale_numbers(scales), offsets, positions, outliers)
    table_bytes = len(packed_blocks(blocks))
    return _Fit(blocks, table_bytes, log2_errors + 8 * table_bytes / len(values))


def _below_one(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row over the power of two above its peak, so that its squares stay in range, and that exponent."""
    exponents = np.frexp(abs(rows).max(1))[1]
    return np.ldexp(rows, -exponents[:, None]), exponents


def _outliers(rows: np.ndarray, outlier_bits: int) -> np.ndarray:
    """A mask of those values furthest from their row's median whose removal saves the most bits."""
    rows, length = _below_one(rows)[0], rows.shape[1]
    squares = (rows - np.sort(rows)[:, length // 2, None]) ** 2
    rising, counts = np.sort(squares), np.arange(length // 8 + 1)
    energies = rising.cumsum(1)[:, -1 - counts].clip(1e-300)  # what each count of outliers leaves
    saved = length / 2 * np.log2(energies[:, :1] / energies)
    best = (saved - outlier_bits * counts).argmax(1)
    return squares > np.take_along_axis(rising, -1 - best[:, None], 1)


def _moments(rows: np.ndarray, is_outlier: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's mean and standard deviation, without its outliers. Those of a constant row are exact."""
    is_kept = ~is_outlier
    first = np.take_along_axis(rows, is_kept.argmax(1)[:, None], 1)
    rows, exponents = _below_one(np.where(is_kept, rows, first))
    first = np.ldexp(first, -exponents[:, None])
    means = first + ((rows - first).sum(1) / is_kept.sum(1))[:, None]
    deviations = np.sqrt(np.square((rows - means) * is_kept).mean(1))
    return np.ldexp(means[:, 0], exponents), np.ldexp(deviations, exponents)


def _offsets(means: np.ndarray, deviations: np.ndarray, length: int) -> np.ndarray:
    """One offset for all the blocks that it suits, as repeats cost little, and their means for the rest."""

    def bits_lost(offset: float) -> np.ndarray:
        distances = np.where(means == offset, 0, (means - offset) / deviations)
        return (length / 2 * np.log2(1 + distances**2)).clip(max=_OFFSET_BITS)

    median = _median(means)
    shared = median if bits_lost(median).sum() + _OFFSET_BITS / 2 < bits_lost(0).sum() else 0.0
    # Binary digits that are far below the deviation are cleared, and then cost nothing.
    cleared = np.fmod(means, np.ldexp(1.0, np.frexp(deviations)[1] - 4).clip(_TINY))
    return np.where(bits_lost(shared) < _OFFSET_BITS, shared, means - np.where(deviations > 0, cleared, 0))


def _scales(sizes: np.ndarray, length: int) -> np.ndarray:
    """Likewise, one scale for the blocks whose root mean square is near it, and their own for the rest."""
    shared = _median(sizes)
    variances = (sizes / shared) ** 2
    bits_lost = length * (variances - 1 - np.log(variances)) / math.log(4)
    return np.where(bits_lost < _SCALE_BITS, shared, sizes)


def _median(numbers: np.ndarray) -> float:
    """One of the numbers, since the mean of two could overflow."""
    return np.sort(numbers)[len(numbers) // 2]
