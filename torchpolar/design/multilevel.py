"""The designer of multilevel polar-coded modulation.

Given the levels below it, each level is a binary channel. Its law is found by quadrature, and density
evolution gives the error probability of each of its positions. The message takes the best positions of all
levels together, at the SNR where their errors add up to the target.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import optimize

from torchpolar import _checks, theory
from torchpolar._modules import is_ours
from torchpolar.channels import AWGN, RayleighFading
from torchpolar.codes import PolarCode, PreTransform
from torchpolar.design.reliability.evolution import evolved_errors
from torchpolar.modulation import Constellation, MultilevelCode
from torchpolar.modulation.constellation import checked_constellation, entry_points
from torchpolar.modulation.partition import partition
from torchpolar.shaping.mismatch import NoiseFeatures, channel_note, noise_features

MAX_LENGTH = 2**13

_CHECKS = 6  # the most good positions that a level gives up, to remove its lightest words
_PARITIES = 64  # the most frozen bits of a level that become random parities
_GRID = {1: 2049, 2: 81}  # the received values along each axis, by the number of axes
_TAIL = 7.0  # in σ
_LLR_EDGES = 120 * np.linspace(0, 1, 1024) ** 2
_FADES = np.concatenate([[0], np.geomspace(1e-5, 8, 24), [np.inf]])  # edges of h²


def multilevel_code(
    n: int,
    rate: float,
    constellation: Constellation,
    *,
    error_rate: float = 1e-3,
    list_size: int = 8,
    channel: Callable[[float], Any] = AWGN,
) -> MultilevelCode:
    """Polar-coded modulation on a constellation's set partition, designed for a word error rate.

    Real points, and each axis of QAM, are partitioned by taking them in turn from the left. Other complex
    points are halved by the graph of their near neighbours, which gives Ungerboeck's partitions.

    The message takes the best k positions of all levels under density evolution, at the SNR where SC's errors
    add up to ``error_rate * list_size**1.5``. For a list, each coded level also freezes its last six rows of
    least weight, and its last 64 frozen bits become random parities. At n = 1024 this takes a second or two.
    ``simulate`` warns if the code meets a channel that is far from that of its design.

    Args:
        n: The real dimensions: a power of two up to 8,192.
        rate: The bits for each real dimension. k is the whole number nearest ``n * rate``.
        list_size: That of the ``MultilevelDecoder``, so 1 for SC.
        channel: ``AWGN``, or ``RayleighFading`` with a gain for each coordinate or complex symbol.

    >>> from torchpolar import QAM
    >>> code = multilevel_code(64, 1, QAM(16), error_rate=1e-2)
    >>> code.k, len(code.codes)
    (64, 2)
    """
    points = entry_points(checked_constellation(constellation))
    n = _checks.length(_checks.integer("n", n, 2, MAX_LENGTH))
    length, levels = n // points.shape[1], len(points).bit_length() - 1
    k = round(n * _checks.positive("rate", rate))
    if not 0 < k < levels * length:
        raise ValueError(
            f"rate must give at least one bit, and be below the constellation's {levels * length / n:g} bits "
            f"a real dimension, got {rate}"
        )
    if not 1e-12 <= (target := _checks.real("error_rate", error_rate)) <= 0.5:
        raise ValueError(f"error_rate must be between 1e-12 and 0.5, got {error_rate}")
    size, gains = _checks.integer("list_size", list_size, 1, _checks.MAX_LIST_SIZE), _gains(channel)
    points = points[partition(points)]

    @functools.cache
    def errors_at(snr_db: float) -> NDArray:
        masses = level_channels(points, 10 ** (-snr_db / 20), gains)
        return np.stack([evolved_errors(length, each[:, each[0] > 0], "exact") for each in masses])

    sc_target = min(target * size**1.5, 0.5)  # about what a list gains over SC
    snr_db = _crossing(lambda db: np.sort(errors_at(db), None)[:k].sum(), sc_target, k / n)
    code = MultilevelCode(_codes(errors_at(snr_db), k, size), constellation)
    features = noise_features(channel(1.0), n, torch.device("cpu")) if len(gains) > 1 else None
    code.notes["channel"] = channel_note(type(channel(1.0)).__name__, features or NoiseFeatures())
    return code


def level_channels(points: NDArray, sigma: float, gains: list[tuple[float, float]]) -> NDArray:
    """Each level's channel as a mixture, for ``points`` in the order of their partition.

    A level need not be symmetric, but with random codewords it acts as the symmetric channel with its |LLR|.
    """
    levels = len(points).bit_length() - 1
    masses = np.zeros((levels, 2, len(_LLR_EDGES)))
    for gain, probability in gains:
        densities = _densities(points, sigma / gain)
        for level in reversed(range(levels)):
            zero, one = np.split(densities, 2)
            right, wrong = np.maximum(zero, one).ravel(), np.minimum(zero, one).ravel()
            cells = np.searchsorted(_LLR_EDGES, np.log(right) - np.log(wrong), "right") - 1
            for side, mass in enumerate([right, wrong]):
                masses[level, side] += probability * np.bincount(cells, mass, len(_LLR_EDGES))
            densities = zero + one
    return masses


def _densities(points: NDArray, sigma: float) -> NDArray:
    """``[points, received values]``: the probability that a point is sent and arrives in each cell."""
    joint = np.ones((len(points), 1))
    for axis in points.T:
        y = np.linspace(axis.min() - _TAIL * sigma, axis.max() + _TAIL * sigma, _GRID[points.shape[1]])
        exponents = -(((y - axis[:, None]) / sigma) ** 2) / 2
        along = np.exp((exponents - exponents.max(1, keepdims=True)).clip(-300))
        joint = (joint[:, :, None] * along[:, None]).reshape(len(points), -1)
    return joint / joint.sum(1, keepdims=True) / len(points)


def _gains(channel: Any) -> list[tuple[float, float]]:
    """Some values of the gain h, each with the probability that it stands for."""
    example = channel(1.0) if callable(channel) and not isinstance(channel, torch.nn.Module) else None
    if is_ours(example, AWGN):
        return [(1.0, 1.0)]
    if not is_ours(example, RayleighFading) or example.block > 2:  # type: ignore[union-attr]
        raise ValueError(
            f"channel must be AWGN, or RayleighFading with a block of 1 or 2, got {channel!r:.80}"
        )
    beyond, edges = np.exp(-_FADES), _FADES.clip(max=1e3)
    probabilities, moments = -np.diff(beyond), -np.diff((1 + edges) * beyond)
    return list(zip(np.sqrt(moments / probabilities), probabilities, strict=True))


def _crossing(errors: Callable[[float], float], target: float, rate: float) -> float:
    """The SNR at which the errors meet the target, on a grid of 0.1 dB."""

    def excess(snr_db: float) -> float:
        return math.log(max(errors(round(snr_db, 1)), 1e-300) / target)

    low = round(float(theory.awgn_capacity_snr_db(rate)), 1)
    step = 2.0
    while excess(low) < 0:
        low -= step
    while excess(low + step) > 0:
        low, step = low + step, 2 * step
        if low > 120:
            raise ValueError("no SNR reaches this error rate: choose a lower rate or a larger constellation")
    return round(optimize.brentq(excess, low, low + step, xtol=0.1), 1)


def _codes(errors: NDArray, k: int, list_size: int) -> list[PolarCode]:
    """The codes on the best positions. For a list, each freezes its last few rows of least weight."""
    levels, n = errors.shape
    if list_size == 1:
        return [PolarCode(n, positions) for positions in _best_positions(errors, k)]
    sizes = [len(positions) for positions in _best_positions(errors, k)]
    checks = [min(_CHECKS, n // 16, size) if size < n else 0 for size in sizes]
    if k + sum(checks) > levels * n:
        checks = [0] * levels
    codes = []
    for level, positions in enumerate(_best_positions(errors, k + sum(checks))):
        lightest_first = np.lexsort([-positions, np.bitwise_count(positions)])
        info = positions[lightest_first[checks[level] :]]
        parities = np.setdiff1d(np.arange(info.min(initial=n), n), info)[-_PARITIES:]
        pretransform = PreTransform.random(n, parities, seed=level) if len(parities) else None
        codes.append(PolarCode(n, info, pretransform=pretransform))
    return codes


def _best_positions(errors: NDArray, count: int) -> list[NDArray]:
    """Each level's share of the best positions. Among equals, a later one is the better."""
    levels, n = errors.shape
    best = np.lexsort([-np.arange(levels * n), errors.ravel()])[:count]
    return [np.sort(best[best // n == level] % n) for level in range(levels)]
