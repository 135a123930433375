"""Gaussian noise modulo a lattice aZ: its density, its entropy and the channels that it makes.

Everything depends on s = σ / a alone. Narrow noise is a sum of a few shifted Gaussians, and wide noise a sum
of a few cosines (the dual series). Each quantity is integrated as a sum of positive terms on its own side, so
it keeps its relative accuracy until it underflows.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from torchpolar.theory.arguments import positives, reals

_DUAL_FROM = 0.25  # the s from which the dual series is used
_NO_OVERLAP = 0.01  # below this s, the Gaussians overlap by less than the smallest float
_FLAT = 10.0  # above this s, the cosines are below the smallest float
_TERMS = np.arange(1, 8)
_SHIFTS = np.concatenate([-_TERMS, _TERMS])
_LN2 = math.log(2)

# Gauss–Legendre quadrature over [0, 1], in 16 panels of 16 nodes.
_ROOTS, _PANEL_WEIGHTS = np.polynomial.legendre.leggauss(16)
_NODES = (np.arange(16)[:, None] + (_ROOTS + 1) / 2).ravel() / 16
_WEIGHTS = np.tile(_PANEL_WEIGHTS, 16) / 32


def _each(function: Callable[[float], float], s: NDArray) -> NDArray:
    return np.array([function(value) for value in s.ravel().tolist()]).reshape(s.shape)[()]


def _cosines(x: NDArray, s: NDArray | float) -> NDArray:
    """The terms of f(x) − 1, along a new last axis."""
    width = np.minimum(s, _FLAT)[..., None]
    return 2 * np.exp(-2 * (np.pi * width * _TERMS) ** 2) * np.cos(2 * np.pi * x[..., None] * _TERMS)


def _overlap(s: float) -> tuple[NDArray, NDArray]:
    """Quadrature over the part of |x| < 1/2 where neighbouring Gaussians matter.

    Gives the nodes' probabilities under the central Gaussian φ, and log φ(x + k) / φ(x) for each shift k.
    """
    width = min(0.5, 100 * s**2)
    x = 0.5 - width * _NODES
    mass = 2 * width * _WEIGHTS * np.exp(-0.5 * (x / s) ** 2) / (s * math.sqrt(2 * math.pi))
    return mass, -_SHIFTS * (2 * x[:, None] + _SHIFTS) / (2 * s**2)


def gaussian_entropy(sigma: NDArray | float) -> NDArray:
    """h(σ²) = ½ log2 2πeσ²."""
    return np.log2(sigma) + 0.5 * math.log2(2 * math.pi * math.e)


def _entropy_loss(s: float) -> float:
    if s < _NO_OVERLAP:
        return 0.0
    if s >= _DUAL_FROM:
        return float(gaussian_entropy(s)) + _capacity(s)
    mass, log_ratio = _overlap(s)
    ratio = np.exp(log_ratio)
    others = ratio.sum(1)
    return mass @ ((1 + others) * np.log1p(others) - (ratio * log_ratio).sum(1)) / _LN2


def entropy_loss(s: NDArray) -> NDArray:
    """h(s²) − h(Z, s²): the uncertainty about the integer that the reduction removed."""
    return _each(_entropy_loss, s)


def _capacity(s: float) -> float:
    if s < _DUAL_FROM:
        return _entropy_loss(s) - float(gaussian_entropy(s))
    g = _cosines(_NODES / 2, s).sum(1)
    # (1 + g) ln(1 + g) − g, without its cancellation at small g.
    return _WEIGHTS @ (g**2 / 2 * special.hyp2f1(1, 1, 3, -g)) / _LN2


def _partition_capacity(sigma: float) -> float:
    if sigma < _DUAL_FROM:
        return 1 - _entropy_loss(sigma) + _entropy_loss(sigma / 2)
    return _capacity(sigma / 2) - _capacity(sigma)


def _partition_dispersion(sigma: float) -> float:
    if sigma < _NO_OVERLAP:
        return 0.0
    if sigma / 2 < _DUAL_FROM:
        mass, log_ratio = _overlap(sigma)
        ratio, odd = np.exp(log_ratio), _SHIFTS % 2 == 1
        right, wrong = 1 + ratio[:, ~odd].sum(1), ratio[:, odd].sum(1)
        information = -np.log1p([wrong / right, right / wrong])  # less one bit, which leaves the variance
    else:
        terms = _cosines(_NODES / 4, sigma / 2)
        even, difference = 1 + terms[:, 1::2].sum(1), terms[:, ::2].sum(1)
        mass, right, wrong = _WEIGHTS / 2, even + difference, even - difference
        information = np.log1p([difference / even, -difference / even])
    joint = mass * np.stack([right, wrong])
    return ((joint * information**2).sum() - (joint * information).sum() ** 2) / _LN2**2


def aliased_density(x: ArrayLike, sigma: ArrayLike, spacing: ArrayLike = 1) -> NDArray:
    """Density of Gaussian noise modulo aZ: the sum of the Gaussian density at x + ka over all integers k.

    It is the paper's f_{Λ,σ²}, for Λ = aZ.

    >>> round(float(aliased_density(0.0, 0.3488, spacing=2)), 4)
    1.1438
    """
    a = positives("spacing", spacing)
    s = positives("sigma", sigma) / a
    distance = np.abs(reals("x", x)) % a
    t = np.minimum(distance, a - distance) / a
    with np.errstate(over="ignore"):
        exponents = -0.5 * ((t[..., None] + np.append(_SHIFTS, 0)) / s[..., None]) ** 2
    direct = np.exp(exponents - np.log(s)[..., None]).sum(-1) / math.sqrt(2 * math.pi)
    return np.where(s < _DUAL_FROM, direct, 1 + _cosines(t, s).sum(-1)) / a


def aliased_entropy(sigma: ArrayLike, spacing: ArrayLike = 1) -> NDArray:
    """Differential entropy h(aZ, σ²) of the aliased noise in bits: log2 a − C(aZ, σ²).

    >>> round(float(aliased_entropy(0.3488, spacing=2)), 4)
    0.5106
    """
    return np.log2(positives("spacing", spacing)) - mod_capacity(sigma, spacing)


def mod_capacity(sigma: ArrayLike, spacing: ArrayLike = 1) -> NDArray:
    """Capacity C(aZ, σ²) of the mod-aZ channel in bits, where a is ``spacing``.

    >>> round(float(mod_capacity(0.3488)), 4)
    0.0119
    """
    return _each(_capacity, positives("sigma", sigma) / positives("spacing", spacing))


def partition_capacity(sigma: ArrayLike) -> NDArray:
    """Capacity of the Z/2Z channel in bits: C(2Z, σ²) − C(Z, σ²).

    Level l of a lattice sees this channel at ``sigma / 2**l``.

    >>> round(float(partition_capacity(0.3488)), 4)
    0.4775
    """
    return _each(_partition_capacity, positives("sigma", sigma))


def partition_dispersion(sigma: ArrayLike) -> NDArray:
    """Dispersion of the Z/2Z channel in bits²: the variance of its information density.

    >>> round(float(partition_dispersion(0.3488)), 4)
    0.7398
    """
    return _each(_partition_dispersion, positives("sigma", sigma))


def flatness_factor(sigma: ArrayLike, spacing: ArrayLike = 1) -> NDArray:
    """Flatness factor ε_Λ(σ) of Λ = aZ: the largest relative distance of the aliased density from uniform.

    >>> round(float(flatness_factor(0.3488)), 4)
    0.1813
    """
    s = positives("sigma", sigma) / positives("spacing", spacing)
    return np.where(s < _DUAL_FROM, aliased_density(0, s) - 1, _cosines(np.zeros(()), s).sum(-1))[()]


def flatness_bound(sigma: ArrayLike, spacing: ArrayLike = 1) -> NDArray:
    """The paper's upper bound on ε1 = C(aZ, σ²): the flatness factor times log2 e.

    >>> bool(mod_capacity(0.3488) < flatness_bound(0.3488))
    True
    """
    return flatness_factor(sigma, spacing) / _LN2
