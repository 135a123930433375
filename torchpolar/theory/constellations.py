"""Capacities of constellations with equally likely points, on AWGN and under fast Rayleigh fading.

They are in bits a real dimension, and the SNR is the mean received power of a real coordinate over σ². Under
fading, each symbol has a new gain h with E[h²] = 1, which only the receiver knows.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import spatial, special

from torchpolar import _checks
from torchpolar.theory.arguments import positives, reals, require
from torchpolar.theory.power import awgn_capacity
from torchpolar.theory.solving import at_each, decibels_for_rate

_Curve = Callable[[float], float]  # a capacity at an SNR in dB

MAX_POINTS = 4096

_BPSK = (1.0, -1.0)
_STEP, _REACH = 1 / 3, 26  # of the grid of outputs in σ, and its steps to either side of a point
_APART = 18.0  # the σ between two points at which they are never confused
_ROWS = 256  # of the grid, that are held at once
_GAIN_STEP_DB, _GAIN_STEPS = 2, range(-65, 11)  # the h² over which fading is averaged


def constellation_capacity(points: Any, snr_db: ArrayLike, *, fading: bool = False) -> NDArray:
    """I(X; Y), the most that any code on these points can carry.

    ``points`` holds 2^m real or complex points, at any scale, or has them as ``.points``. There may be up to
    4,096. The result is in bits a real dimension, so complex 64-QAM carries at most 3.

    >>> round(float(constellation_capacity([-3, -1, 1, 3], 10)), 3)
    1.582
    """
    return at_each(_curve(_coordinates(points), False, fading), reals("snr_db", snr_db))


def bicm_capacity(points: Any, snr_db: ArrayLike, *, fading: bool = False) -> NDArray:
    """Σ I(B; Y) over the bits B of a label: the most that a receiver which demaps each bit alone can reach.

    The points are as for ``constellation_capacity``, and point i has the label i, with its most
    significant bit first.

    >>> bicm_capacity([-3, -1, 3, 1], [0, 10]).round(3).tolist()
    [0.45, 1.582]
    """
    return at_each(_curve(_coordinates(points), True, fading), reals("snr_db", snr_db))


def bpsk_capacity(snr_db: ArrayLike, *, fading: bool = False) -> NDArray:
    """The capacity of ``BPSKAWGN``, or ``BPSKRayleigh``. The SNR is 1 / σ², which is 3.01 dB above Es/N0.

    >>> round(float(bpsk_capacity(0.187)), 3)
    0.5
    """
    return constellation_capacity(_BPSK, snr_db, fading=fading)


def rayleigh_capacity(snr_db: ArrayLike) -> NDArray:
    """The ergodic capacity E[log2(1 + h² SNR)] / 2, which Gaussian inputs reach.

    >>> round(float(rayleigh_capacity(10)), 3)
    1.453
    """
    return at_each(_faded(_gaussian_input), reals("snr_db", snr_db))


def constellation_capacity_snr_db(points: Any, rate: ArrayLike, *, fading: bool = False) -> NDArray:
    """The SNR at which ``constellation_capacity`` is ``rate``."""
    return _snr_db(_coordinates(points), False, fading, rate)


def bicm_capacity_snr_db(points: Any, rate: ArrayLike, *, fading: bool = False) -> NDArray:
    """The SNR at which ``bicm_capacity`` is ``rate``."""
    return _snr_db(_coordinates(points), True, fading, rate)


def bpsk_capacity_ebn0_db(rate: ArrayLike, *, fading: bool = False) -> NDArray:
    """The Eb/N0 at which ``bpsk_capacity`` is ``rate``.

    >>> round(float(bpsk_capacity_ebn0_db(0.5)), 3)
    0.187
    """
    snr_db = constellation_capacity_snr_db(_BPSK, rate, fading=fading)
    return snr_db - 10 * np.log10(2 * positives("rate", rate))


def rayleigh_capacity_snr_db(rate: ArrayLike) -> NDArray:
    """The SNR at which ``rayleigh_capacity`` is ``rate``."""
    return at_each(functools.partial(decibels_for_rate, _faded(_gaussian_input)), positives("rate", rate))


def _gaussian_input(snr_db: float) -> float:
    return float(awgn_capacity(snr_db))


def _snr_db(points: NDArray, bitwise: bool, fading: bool, rate: ArrayLike) -> NDArray:
    rates, most = positives("rate", rate), math.log2(len(points)) / points.shape[1]
    require("rate", rates, rates < most, f"below these points' {most:g} bits a real dimension")
    return at_each(functools.partial(decibels_for_rate, _curve(points, bitwise, fading)), rates)


def _coordinates(points: Any) -> NDArray:
    """``[2^m, 1 or 2]``, with a mean power of 1 a coordinate."""
    given = getattr(points, "points", points)
    if hasattr(given, "detach"):
        given = given.detach().cpu().tolist()
    values = np.asarray(given)
    if values.dtype.kind not in "iufc":
        raise TypeError(
            f"points must be real or complex numbers, or have them as .points, got {points!r:.80}"
        )
    if values.ndim != 1:
        raise ValueError(
            f"points must have one dimension, of reals or complex numbers, got shape {values.shape}"
        )
    _checks.length(
        _checks.integer("the number of points", len(values), 2, MAX_POINTS), "the number of points"
    )
    require("points", values, np.isfinite(values), "finite")
    if (values == values[0]).all():
        raise ValueError("the points must not all be the same")
    parts = [values.real, values.imag] if values.dtype.kind == "c" else [values]
    coordinates = np.stack(parts, 1).astype(np.float64)
    return coordinates / math.sqrt(np.mean(coordinates**2))


def _curve(points: NDArray, bitwise: bool, fading: bool) -> _Curve:
    distinct = np.unique(points, axis=0)
    least_distance = spatial.KDTree(distinct).query(distinct, 2)[0][:, 1].min()
    saturated_db = 20 * math.log10(_APART / least_distance)
    information = functools.cache(lambda snr_db: _information(points * 10 ** (snr_db / 20), bitwise))

    def capacity(snr_db: float) -> float:
        return information(min(snr_db, saturated_db))

    return _faded(capacity) if _checks.flag("fading", fading) else capacity


def _faded(capacity: _Curve) -> _Curve:
    """The mean over the gain. The received SNRs lie on one grid, so all calls share their capacities."""
    capacity = functools.cache(capacity)

    def mean(snr_db: float) -> float:
        received_db = _GAIN_STEP_DB * (np.array(_GAIN_STEPS) + float(round(snr_db / _GAIN_STEP_DB)))
        power = 10 ** ((received_db - snr_db) / 10)
        density = power * np.exp(-power)  # of log h²
        return float(np.average([capacity(at) for at in received_db], weights=density))

    return mean


def _information(points: NDArray, bitwise: bool) -> float:
    """The capacity in noise of σ = 1, from the entropies of the output."""
    count, dimensions = points.shape
    likelihoods = [_likelihoods(coordinate) for coordinate in points.T]
    entropy = _entropy(likelihoods, np.ones(count, bool))
    if bitwise:
        bits = [np.arange(count) >> place & 1 for place in range(count.bit_length() - 1)]
        nats = sum(
            entropy - (_entropy(likelihoods, bit == 0) + _entropy(likelihoods, bit == 1)) / 2 for bit in bits
        )
    else:
        nats = entropy - dimensions * math.log(2 * math.pi * math.e / _STEP**2) / 2
    return min(max(nats / math.log(2), 0), math.log2(count)) / dimensions


def _likelihoods(coordinate: NDArray) -> NDArray:
    """``[points, cells]``: the probability of each cell along one axis, of those near any point."""
    cells = np.unique(np.round(coordinate / _STEP)[:, None] + np.arange(-_REACH, _REACH + 1))
    distances = abs(cells * _STEP - coordinate[:, None]).clip(max=20)  # subnormal products are slow
    return np.exp(-(distances**2) / 2) * _STEP / math.sqrt(2 * math.pi)


def _entropy(likelihoods: list[NDArray], chosen: NDArray) -> float:
    """The entropy of the output's cell, if one of the chosen points is sent."""
    first, *others = (each[chosen] for each in likelihoods)
    if not others:
        return special.entr(first.mean(0)).sum()
    parts = np.array_split(first.T / len(first), -(-first.shape[1] // _ROWS))
    return sum(special.entr(rows @ others[0]).sum() for rows in parts)
