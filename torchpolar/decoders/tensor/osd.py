"""Ordered statistics decoding (Fossorier and Lin, 1995), on the parity-check matrix.

The n − k least reliable independent bits are solved for, and the other k are the most reliable basis. Each
pattern of at most ``order`` flips in that basis gives a codeword, whose cost is Σ |llr| over the bits that
differ from the signs. The cheapest wins, and on a tie the first in the order of ``_patterns``.
"""

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from torchpolar.codes.binary_matrix import unpack

_VALUES_AT_ONCE = 2**24


def decode(llr: Tensor, columns: Tensor, checks: int, order: int) -> Tensor:
    """The uint8 codewords of finite LLRs ``[frames, n]``. ``columns`` are those of H, packed."""
    frames, n = llr.shape
    sizes, ranked = llr.abs().double().sort(stable=True)
    signs = (llr < 0).gather(1, ranked)
    matrix, is_pivot, pivots = _eliminate(unpack(columns, checks).bool()[ranked])
    syndrome = (matrix & signs[..., None]).sum(1) % 2 == 1
    basis = is_pivot.to(torch.uint8).argsort(dim=1, stable=True)[:, : n - checks]
    # One more column of zeros fills the patterns that have fewer flips.
    flips = matrix.gather(1, basis[..., None].expand(-1, -1, checks))
    flips = torch.cat([flips, flips.new_zeros(frames, 1, checks)], 1)
    flip_costs, weights = torch.nn.functional.pad(sizes.gather(1, basis), (0, 1)), sizes.gather(1, pivots)

    least, best = sizes.new_full((frames,), torch.inf), basis.new_zeros(frames, order)
    patterns, step = _patterns(n - checks, order), max(1, _VALUES_AT_ONCE // max(1, frames * checks * order))
    while some := list(itertools.islice(patterns, step)):
        chosen = torch.tensor(some, dtype=torch.int64, device=llr.device).reshape(len(some), order)
        wrong = syndrome[:, None] ^ (flips[:, chosen].sum(2) % 2 == 1)
        cost, place = (flip_costs[:, chosen].sum(2) + (wrong * weights[:, None]).sum(2)).min(1)
        least, best = torch.minimum(least, cost), torch.where((cost < least)[:, None], chosen[place], best)

    flipped = (best[..., None] == torch.arange(n - checks, device=llr.device)).any(1)
    wrong = syndrome ^ ((flips[:, :-1] & flipped[..., None]).sum(1) % 2 == 1)
    changes = torch.zeros_like(signs).scatter(
        1, torch.cat([basis, pivots], 1), torch.cat([flipped, wrong], 1)
    )
    return torch.zeros_like(signs).scatter(1, ranked, signs ^ changes).to(torch.uint8)


def _eliminate(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Reduce ``[frames, n, checks]``, taking its columns in order. Also gives the pivot of each check."""
    frames, n, checks = matrix.shape
    places = torch.arange(n, device=matrix.device)
    is_pivot, pivots = matrix.new_zeros(frames, n), [places[:0].expand(frames, 0)]
    for check in range(checks):
        # The first column that is new in any check that is left, which is then added to this check.
        pivot = torch.where(matrix[..., check:].any(-1), places, n).amin(1, keepdim=True)
        column = matrix.gather(1, pivot[..., None].expand(-1, 1, checks))
        donor = check + column[..., check:].to(torch.uint8).argmax(-1, keepdim=True)
        row = matrix[..., check, None] ^ (matrix.gather(2, donor.expand(-1, n, 1)) & (donor != check))
        own = torch.arange(checks, device=matrix.device) == check
        matrix = torch.where(own, row, matrix ^ (row & column))
        is_pivot = is_pivot | (places == pivot)
        pivots.append(pivot)
    return matrix, is_pivot, torch.cat(pivots, 1)


def _patterns(k: int, order: int, start: tuple[int, ...] = ()) -> Iterator[tuple[int, ...]]:
    """The sets of up to ``order`` flips in dictionary order, the least reliable first, each filled with k."""
    yield start + (k,) * (order - len(start))
    for flip in range(start[-1] + 1 if start else 0, k if len(start) < order else 0):
        yield from _patterns(k, order, (*start, flip))
