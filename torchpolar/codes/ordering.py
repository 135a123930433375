"""Finds the order of a linear code's coordinates that suits SC decoding.

Any binary linear code of length 2^m is a polar code whose frozen bits are parities of earlier bits. Which
bits are frozen depends on the order of the coordinates, and so does SC's error rate. A shorter code is
padded with bits that are always 0, or with parity bits that are not sent.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from torchpolar.codes.binary_matrix import row_reduce
from torchpolar.codes.fields import primitive_powers
from torchpolar.codes.transform import bit_reversal, checks_on_u

_DESIGN_EBN0 = 2.0  # 3 dB
_GAIN = 0.95  # what an order must multiply the bound by to be taken, so that rounding never decides
_SHORT, _EXCHANGES = 32, 200  # up to this length, single positions are exchanged too
_MOST_WORK = 2**33  # rows² × columns, over all the orders that are tried after the first few


class Placement(NamedTuple):
    """Where a code's bits stand in the polar code of the next power of two."""

    positions: np.ndarray
    extended: bool
    """Whether the spare positions hold parities, as in a punctured code. Otherwise they hold 0.

    A single one is the overall parity. Several take the values that make u zero at those same positions.
    """

    @property
    def size(self) -> int:
        return 1 << (len(self.positions) - 1).bit_length()

    @property
    def spare(self) -> np.ndarray:
        return np.setdiff1d(np.arange(self.size), self.positions)


def frozen_constraints(checks: np.ndarray, placement: Placement) -> tuple[np.ndarray, np.ndarray]:
    """The parity checks on u, each solved for its last bit, and those frozen positions."""
    spare = placement.spare
    on_x = np.zeros((len(checks) + len(spare), placement.size), np.uint8)
    source = np.zeros(placement.size, np.int64)
    source[placement.positions] = np.arange(len(placement.positions))
    checks.take(source, 1, out=on_x[: len(checks)], mode="clip")
    on_x[:, spare] = 0
    on_x[len(checks) + np.arange(len(spare)), spare] = 1
    if placement.extended:
        digits = spare.astype(np.uint16)[:, None] * (len(spare) > 1)
        on_x[len(checks) :] = np.arange(placement.size, dtype=np.uint16) & digits == digits
    return row_reduce(checks_on_u(on_x), np.arange(placement.size)[::-1])


def best_placement(checks: np.ndarray, k: int) -> Placement:
    """The placement with the least Bhattacharyya bound on SC's word error rate, among those tried."""
    n = checks.shape[1]

    def bound(placement: Placement) -> float:
        z: np.ndarray = np.full(placement.size, float(placement.extended))
        z[placement.positions] = np.exp(-_DESIGN_EBN0 * k / n)
        z = z[None]
        while z.shape[1] > 1:
            a, b = np.split(z, 2, 1)
            z = np.stack([a + b - a * b, a * b], 1).reshape(2 * len(z), -1)
        return float(np.delete(z[:, 0], frozen_constraints(checks, placement)[1]).sum())

    best, *usual = _usual_placements(n)
    least, budget = bound(best), _MOST_WORK // max(1, (best.size - k) ** 2 * best.size)

    def improves(placement: Placement) -> bool:
        nonlocal best, least
        if (value := bound(placement)) < _GAIN * least:
            best, least = placement, value
        return best is placement

    for placement in usual:
        improves(placement)
    for placement in itertools.islice(_cyclic_placements(checks, k), max(2, budget)):
        improves(placement)
    # The layers of a polar code's graph may come in any order, and each order permutes the binary digits.
    swaps = list(itertools.combinations(range(best.size.bit_length() - 1), 2))
    tried, since = 0, 0
    while since < len(swaps) and tried < budget:
        low, high = swaps[tried % len(swaps)]
        differ = (best.positions >> low ^ best.positions >> high) & 1
        swapped = best._replace(positions=best.positions ^ (differ << low | differ << high))
        tried, since = tried + 1, 0 if improves(swapped) else since + 1
    if best.size <= _SHORT and k:
        best = _after_exchanges(best, bound)
    return best


def _after_exchanges(start: Placement, bound: Callable[[Placement], float]) -> Placement:
    """Exchange pairs of positions in a fixed random order, and keep each exchange that does no harm."""
    best, least = start, bound(start)
    for pair in np.random.PCG64(0).random_raw((_EXCHANGES, 2)).astype(np.int64) % start.size:
        table = np.arange(start.size)
        table[pair] = pair[::-1]
        tried = best._replace(positions=table[best.positions])
        if (value := bound(tried)) < least * (1 + 1e-9):
            best, least = tried, value
    return best if least < _GAIN * bound(start) else start


def _usual_placements(n: int) -> list[Placement]:
    """Natural and bit-reversed order, for a code shortened at its end or punctured at its start in either."""
    reversal = bit_reversal(1 << (n - 1).bit_length())
    orders = [np.arange(n), reversal[:n], np.sort(reversal[:n]), reversal[np.sort(reversal[:n])]]
    distinct = {order.tobytes(): order for order in orders}.values()
    spare = len(reversal) - n
    punctured = [np.arange(spare, len(reversal)), np.sort(reversal[spare:])][: min(spare, 2)]
    return [Placement(order, False) for order in distinct] + [Placement(order, True) for order in punctured]


def _cyclic_placements(checks: np.ndarray, k: int) -> Iterator[Placement]:
    """For a cyclic code of length 2^m − 1 such as BCH, perhaps extended at either end: bit i goes to α^i.

    That makes the extended code a subcode of a Reed–Muller code, if α is the element that defined it.
    """
    n = checks.shape[1]
    size = 1 << (n - 1).bit_length()
    for start in range(size - n == 0, -1, -1) if size - n <= 1 and n > 2 else ():
        shifted, span = checks.copy(), slice(start, start + size - 1)
        shifted[:, span] = np.roll(checks[:, span], 1, 1)
        if len(row_reduce(np.vstack([checks, shifted]))[1]) == n - k:
            for powers in primitive_powers(size):
                for order in powers, powers[::-1]:
                    yield Placement(
                        order if n < size else np.insert(order, (1 - start) * (n - 1), 0), n < size
                    )
