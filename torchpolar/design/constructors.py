"""Codes and lattices from reliability orders."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from torchpolar import _checks
from torchpolar.channels import BPSKAWGN, Mod2AWGN
from torchpolar.channels.binary import bpsk_sigma
from torchpolar.codes import PolarCode, PreTransform
from torchpolar.codes.rate_matched import RateMatchedCode
from torchpolar.codes.shortening import mother_length
from torchpolar.design.reliability.mixture import mixture
from torchpolar.design.reliability.orders import METHODS, TABLES, check_design_channel, reliability_order
from torchpolar.design.reliability.rate_matching import (
    RATE_MATCHINGS,
    Pattern,
    best_pattern,
    bit_channels,
    shortenings,
)
from torchpolar.lattice import ConstructionD
from torchpolar.theory.arguments import dimensions

_MAX_CRC_BITS = 32


def nest(orders: Iterable[NDArray], k: Iterable[int], allowed: NDArray) -> list[NDArray]:
    """Each level keeps the positions of the one before and adds its own best among the ``allowed`` (a mask).

    Level 0 has the most noise, so it is the one that chooses freely.
    """
    free, sets = np.zeros(len(allowed), bool), []
    for order, size in zip(orders, k, strict=True):
        free[order[(allowed & ~free)[order]][: size - free.sum()]] = True
        sets.append(np.flatnonzero(free))
    return sets


def codes_from_orders(orders: Sequence[NDArray], k: Sequence[int], crc_bits: int = 0) -> list[PolarCode]:
    """Nested codes of dimensions ``k``, from one order for each level.

    A CRC takes the last ``crc_bits`` among the last level's best positions, and is shared by all levels.
    """
    n = len(orders[0])
    sets = nest(orders, [size + crc_bits for size in k], np.ones(n, bool))
    if not crc_bits:
        return [PolarCode(n, positions) for positions in sets]
    message, checks = np.split(sets[-1], [k[-1]])
    crc = PreTransform.crc(n, message, checks)
    sets = nest(orders, k, np.isin(np.arange(n), message))
    return [PolarCode(n, positions, pretransform=crc, check_positions=checks) for positions in sets]


def _check_crc(crc_bits: int, k: int, n: int) -> int:
    crc_bits = _checks.integer("crc_bits", crc_bits, 0, _MAX_CRC_BITS)
    if k + crc_bits > n:
        raise ValueError(f"k + crc_bits must be at most n = {n}, got {k} + {crc_bits}")
    return crc_bits


def check_order(order: ArrayLike) -> NDArray:
    """``order`` as a permutation of the positions of a code."""
    given = _checks.array("order", order)
    return _checks.positions("order", given, _checks.length(given.size, "the length of order"))


def code_from_order(order: ArrayLike, k: int, *, crc_bits: int = 0) -> PolarCode:
    """The polar code on the best positions of ``order``, which lists all n positions, most reliable first.

    They count from 0, or from 1 if they run from 1 to n.

    >>> code_from_order([3, 1, 2, 0], k=2).info_positions.tolist()
    [1, 3]
    """
    given = _checks.array("order", order)
    from_one = given.ndim == 1 and np.array_equal(np.sort(given), np.arange(len(given)) + 1)
    order = check_order(given - 1 if from_one and given.dtype != bool else given)
    n = len(order)
    k = _checks.integer("k", k, 0, n)
    if n > 1 and order[0] == 0 and order[-1] == n - 1:
        warnings.warn(
            f"order starts with position 0, the least reliable, and ends with {n - 1}, the most reliable: "
            "it probably needs reversing",
            stacklevel=2,
        )
    return codes_from_orders([order], [k], _check_crc(crc_bits, k, n))[0]


def polar_code(
    n: int,
    k: int,
    channel: Any = None,
    *,
    method: str = "tal-vardy",
    crc_bits: int = 0,
    ebn0_db: float | None = None,
    esn0_db: float | None = None,
    rate_matching: str = "auto",
) -> Any:
    """The polar code with n code bits and k message bits (the CRC not counted), constructed for ``channel``.

    It is a ``PolarCode`` if n is a power of two. Otherwise the next longer code is shortened or punctured,
    whichever predicts fewer SC errors, and its positions are ranked for that pattern. Such a code holds the
    longer one in ``mother_codes``, and names the pattern in ``rate_matching``.

    Args:
        channel: Any binary-input channel that ``simulate`` takes, at the noise level to design for. One with
            no formula here, such as ``BPSKISI``, a subclass or your own, is measured on frames of n bits.
        method: ``"tal-vardy"``, ``"density-evolution"``, ``"gaussian"`` or ``"bhattacharyya"``, which need
            a channel, or ``"reed-muller"`` or ``"5g"``, which do not.
        ebn0_db, esn0_db: In place of ``channel``, the design point of BPSK over AWGN. The rate is k / n.
        rate_matching: ``"auto"``, ``"shortening"`` or ``"puncturing"``.

    >>> from torchpolar import BEC
    >>> polar_code(8, 4, BEC(0.5)).info_positions.tolist()
    [3, 5, 6, 7]
    >>> polar_code(200, 150, ebn0_db=4).rate_matching
    'shortening'
    """
    n = _checks.integer("n", n, 1)
    size = mother_length(n)
    k = _checks.integer("k", k, 0, n)
    crc_bits = _check_crc(crc_bits, k, n)
    _checks.choice("rate_matching", rate_matching, RATE_MATCHINGS)
    channel = _design_channel(k / n, channel=channel, ebn0_db=ebn0_db, esn0_db=esn0_db)
    if n == size:
        return codes_from_orders([reliability_order(n, channel, method=method)], [k], crc_bits)[0]
    check_design_channel(channel, _checks.choice("method", method, METHODS))
    table = reliability_order(size, method=method) if method in TABLES else None
    if channel is None:  # a table's patterns are compared at an Eb/N0 of 3 dB
        channel = BPSKAWGN(bpsk_sigma(3.0, max(k, 1) / n))
    pattern, order = best_pattern(n, k + crc_bits, channel, method, rate_matching, table)
    return rate_matched(codes_from_orders([order], [k], crc_bits)[0], pattern)


def rate_matched(mother: PolarCode, pattern: Pattern) -> PolarCode | RateMatchedCode:
    """The code that sends the bits of ``mother`` that the pattern leaves."""
    if not len(pattern.unsent):
        return mother
    sent = np.setdiff1d(np.arange(mother.n), pattern.unsent)
    return RateMatchedCode([mother], sent, shortened=pattern.unsent if pattern.shortened else ())


def _design_channel(rate: float, **ways: Any) -> Any:
    given = [name for name, value in ways.items() if value is not None]
    if len(given) > 1:
        raise ValueError(f"give one of {', '.join(ways)}, got {' and '.join(given)}")
    if given in ([], ["channel"]):
        return ways["channel"]
    decibels = _checks.decibels(given[0], ways[given[0]])
    return BPSKAWGN(bpsk_sigma(decibels, rate if given == ["ebn0_db"] and rate else 1))


def polar_lattice(
    n: int, k: Iterable[int], sigma: float, *, method: str = "tal-vardy", crc_bits: int = 0
) -> ConstructionD:
    """The polar lattice with code dimensions ``k``, whose level l is constructed for noise ``sigma / 2**l``.

    ``method`` is as in :func:`polar_code`. All levels share one CRC, which ``k`` does not count. If n is
    no power of two, longer codes are shortened, by the pattern that predicts fewer SC errors.

    >>> lattice = polar_lattice(1024, k=(225, 922), sigma=0.3488)
    >>> round(float(lattice.vnr_db(lattice.design_sigma)), 2)
    2.12
    """
    n, sigma = _checks.integer("n", n, 1), _checks.positive("sigma", sigma)
    is_shortened = n < mother_length(n)
    k = dimensions(k, n)
    _checks.integer("the number of levels, len(k),", len(k), 1, _checks.MAX_LEVELS)
    crc_bits = _check_crc(crc_bits, k[-1], n)
    channels = [Mod2AWGN(sigma / 2**level) for level in range(len(k))]
    if is_shortened:
        shortened, orders = _best_shortening(n, [size + crc_bits for size in k], channels, method)
    else:
        shortened, orders = np.zeros(0, int), [reliability_order(n, each, method=method) for each in channels]
    command = f"tp.polar_lattice({n}, k={k}, sigma={sigma}, method={method!r}, crc_bits={crc_bits})"
    codes = codes_from_orders(orders, k, crc_bits)
    return ConstructionD(codes, shortened=shortened, design_sigma=sigma, notes={"command": command})


def _best_shortening(
    n: int, free: Sequence[int], channels: Sequence[Mod2AWGN], method: str
) -> tuple[NDArray, list[NDArray]]:
    """The positions to shorten that predict the fewest SC errors at all levels, and each level's order."""
    size, found = mother_length(n), []
    table = (
        reliability_order(size, method=method)
        if _checks.choice("method", method, METHODS) in TABLES
        else None
    )
    for shortened in shortenings(n):
        pattern, orders, total = Pattern(shortened, True), [], 0.0
        for count, channel in zip(free, channels, strict=True):
            errors, odds = bit_channels(size, pattern, mixture(channel), method)
            orders.append(pattern.order(errors, odds, table))
            total += errors[orders[-1][:count]].sum()
        found.append((float(f"{total:.3g}"), shortened, orders))  # rounding must not decide between patterns
    return min(found, key=lambda each: each[0])[1:]


def barnes_wall(n: int) -> ConstructionD:
    """The Barnes–Wall lattice RM(1, m) + 2 RM(3, m) + 4 RM(5, m) + ..., for n = 2^m.

    It is Z^n up to n = 2, then D4, E8 and Λ16.

    >>> barnes_wall(1024).k
    (11, 176, 638, 968, 1023)
    """
    n = _checks.length(n)
    m = n.bit_length() - 1
    degree = m - np.bitwise_count(np.arange(n))
    codes = [PolarCode(n, np.flatnonzero(degree <= r)) for r in range(1, max(m, 2), 2)]
    return ConstructionD(codes, notes={"command": f"tp.barnes_wall({n})"})
