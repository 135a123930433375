"""Word error rates: the paper's upper bounds, the sphere bound and normal approximations."""

import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from torchpolar import _checks
from torchpolar.theory.aliased import partition_capacity, partition_dispersion
from torchpolar.theory.arguments import error_rates, positives, reals, require

_LOG_PER_DB = math.log(10) / 10


def uncoded_error_rate(n: int, sigma: ArrayLike, spacing: ArrayLike = 1) -> NDArray:
    """Word error rate of aZ^n: 1 − (1 − 2 Q(a / 2σ))^n.

    The uncoded level of a lattice has ``spacing=2**len(k)``, and this is then the paper's P_B(Λ_r^N, σ²).

    >>> f"{uncoded_error_rate(1024, 0.08719):.4e}"
    '1.0009e-05'
    """
    with np.errstate(over="ignore"):
        symbol = special.erfc(positives("spacing", spacing) / positives("sigma", sigma) / math.sqrt(8))
    return -special.expm1(special.xlog1py(_checks.integer("n", n, 1), -symbol))


def union_bound(n: int, level_error_rates: Iterable[ArrayLike], sigma: ArrayLike) -> NDArray:
    """Bound on multistage decoding: the sum of the coded levels' word error rates and the uncoded level's.

    ``level_error_rates`` has an entry for each coded level; the uncoded level is added here. The result is
    the paper's bound on P_e(L, σ²).

    >>> f"{union_bound(1024, [2e-5, 2e-5], 0.3488):.1e}"
    '5.0e-05'
    """
    if not np.iterable(level_error_rates):
        raise TypeError(f"level_error_rates must list one rate for each level, got {level_error_rates!r}")
    rates = [reals("level_error_rates", rate) for rate in level_error_rates]
    for rate in rates:
        require("level_error_rates", rate, (rate >= 0) & (rate <= 1), "between 0 and 1")
    return np.minimum(sum(rates, uncoded_error_rate(n, sigma, 2 ** len(rates))), 1)


def asymptotic_bound(n: int, beta: ArrayLike, sigma: ArrayLike) -> NDArray:
    """Theorem 1 of the paper: Σ n 2^(−n^β) over the coded levels, plus 2n Q(2^len(beta) / 2σ).

    ``beta`` has an exponent below 1/2 for each coded level. The bound holds for lattices that use only bit
    channels with error probability below 2^(−n^β), which costs no rate as n grows. It may exceed 1.

    >>> f"{asymptotic_bound(1024, [0.49, 0.49], 0.3488):.1e}"
    '1.2e-05'
    """
    n = _checks.integer("n", n, 1)
    exponents = reals("beta", beta)
    if exponents.ndim != 1:
        raise ValueError(f"beta must list one exponent for each level, got {beta!r}")
    require("beta", exponents, (exponents > 0) & (exponents < 0.5), "strictly between 0 and 1/2")
    return n * (np.exp2(-(float(n) ** exponents)).sum() + uncoded_error_rate(1, sigma, 2 ** len(exponents)))


def _log_sphere(n: int) -> float:
    """ln (r² / 2σ²) at 0 dB, where r is the radius of the ball with the lattice's volume."""
    return 1 + 2 / n * math.lgamma(n / 2 + 1)


def sphere_bound(n: int, vnr_db: ArrayLike) -> NDArray:
    """Lower bound on the word error rate of any n-dimensional lattice.

    It is P(χ²ₙ > t) with t = 2e · VNR · Γ(n/2 + 1)^(2/n): the noise leaves a ball of the lattice's volume.

    >>> f"{sphere_bound(1024, 0.757):.0e}"
    '1e-05'
    """
    n = _checks.integer("n", n, 1)
    with np.errstate(over="ignore"):
        return special.gammaincc(n / 2, np.exp(_log_sphere(n) + _LOG_PER_DB * reals("vnr_db", vnr_db)))


def sphere_bound_vnr_db(n: int, error_rate: ArrayLike) -> NDArray:
    """The VNR in dB below which no n-dimensional lattice meets this word error rate.

    >>> round(float(sphere_bound_vnr_db(1024, 1e-5)), 3)
    0.757
    """
    n = _checks.integer("n", n, 1)
    return (np.log(special.gammainccinv(n / 2, error_rates(error_rate))) - _log_sphere(n)) / _LOG_PER_DB


def normal_approximation(n: int, vnr_db: ArrayLike) -> NDArray:
    """Approximate word error rate of the best n-dimensional lattice: Q(√(n/2) (ln VNR + ln(n) / n)).

    This is Ingber, Zamir and Feder's expansion without its O(1/n) term. It is not a bound.

    >>> f"{normal_approximation(1024, 0.79):.0e}"
    '1e-05'
    """
    n = _checks.integer("n", n, 1)
    return special.ndtr(-math.sqrt(n / 2) * (_LOG_PER_DB * reals("vnr_db", vnr_db) + math.log(n) / n))


def partition_rate(n: int, sigma: ArrayLike, error_rate: ArrayLike) -> NDArray:
    """Normal approximation of the best rate on the Z/2Z channel: C − √(V/n) Q⁻¹(ε) + log2(n) / 2n.

    C is the capacity, V the dispersion and ε the word error rate. The result is clipped to [0, 1].

    >>> round(float(partition_rate(1024, 0.3488, 1e-5)), 2)
    0.37
    """
    n = _checks.integer("n", n, 1)
    backoff = -np.sqrt(partition_dispersion(sigma) / n) * special.ndtri(error_rates(error_rate))
    return np.clip(partition_capacity(sigma) - backoff + math.log2(n) / (2 * n), 0, 1)
