"""A binary-input symmetric channel as a finite mixture of binary symmetric channels.

A mixture is an array ``[..., 2, pairs]``. Each pair of mirrored outputs has a probability ``right`` under the
bit that it favours and ``wrong ≤ right`` under the other, so its LLR is ±log(right / wrong). All sum to 1.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from torchpolar._modules import is_ours, uncompiled
from torchpolar.channels import BEC, BPSKAWGN, BSC, BPSKRayleigh, Mod2AWGN

KnownChannel = Mod2AWGN | BPSKAWGN | BPSKRayleigh | BSC | BEC

_CELLS = 4096
_REACH = 12  # in σ. Integers further off change no bit of a sum
_TINY = 1e-300


def _normal_mass(edges: NDArray) -> NDArray:
    """The standard normal's mass between consecutive edges, taken from the nearer tail."""
    below, above = np.diff(special.ndtr(edges)), -np.diff(special.ndtr(-edges))
    return np.where(edges[..., 1:] > 0, above, below)


def _mod2(sigma: float) -> NDArray:
    # Outside these limits the channel is perfect or useless to the last bit of a float.
    sigma = min(max(sigma, 0.01), 3.0)
    distance = np.linspace(0, 0.5, _CELLS + 1)
    reach = min(math.ceil(_REACH * sigma) + 1, 30)
    centres = np.arange(-reach, reach + 2)
    tails = special.ndtr(-abs(distance - centres[:, None]) / sigma)  # no cell has a centre inside it
    mass = 2 * abs(np.diff(tails))
    return np.stack([mass[centres % 2 == bit].sum(0) for bit in (0, 1)])


def _bpsk(sigma: float) -> NDArray:
    sigma = min(max(sigma, 0.02), 1e16)
    top = min(1 + 8 * sigma, 100 * sigma**2)  # the last cell is all but empty, or its LLRs are above 200
    y = np.append(np.linspace(0, top, _CELLS), np.inf)
    return _normal_mass(np.stack([y - 1, y + 1]) / sigma)


def _rayleigh(sigma: float) -> NDArray:
    """The LLR has the density e^(L/2 − r|L|/2) σ²/2r, with r = √(1 + 2σ²)."""
    sigma = min(max(sigma, 1e-8), 1e8)
    root = np.sqrt(1 + 2 * sigma**2)
    decays = np.array([[sigma**2 / (root + 1)], [(root + 1) / 2]])  # of the right LLRs, and of the wrong
    top = min(20 / decays[0, 0], 100)  # the last cell is all but empty, or its LLRs are above 100
    edges = np.append(np.linspace(0, top, _CELLS), np.inf)
    return -np.exp(-decays * edges[:-1]) * np.expm1(-decays * np.diff(edges)) / decays


_FORMULAS: dict[type, Callable[[Any], NDArray]] = {
    Mod2AWGN: lambda channel: _mod2(channel.sigma),
    BPSKAWGN: lambda channel: _bpsk(channel.sigma),
    BPSKRayleigh: lambda channel: _rayleigh(channel.sigma),
    BSC: lambda channel: np.array([[1 - channel.p], [channel.p]]),
    BEC: lambda channel: np.array([[1 - channel.p, channel.p / 2], [0, channel.p / 2]]),
}


def has_formula(channel: object) -> bool:
    """Whether a channel's law is known here. A subclass or a hook may have changed it."""
    return is_ours(channel, *_FORMULAS)


def check_channel(channel: object) -> None:
    """Refuse anything but a binary-input channel."""
    if isinstance(channel, type) or not (callable(channel) and hasattr(channel, "llr")):
        raise TypeError(
            "channel must be a binary-input channel with its noise level and a method llr, "
            f"such as BPSKAWGN(0.8), got {channel!r:.80}"
        )


def mixture(channel: KnownChannel) -> NDArray:
    """``channel`` itself if it is discrete, or else with its outputs gathered into thousands of cells."""
    check_channel(channel)
    kind = next((kind for kind in type(uncompiled(channel)).__mro__ if kind in _FORMULAS), None)
    advice = "polar_code and reliability_order take any channel, from samples"
    if kind is None:
        names = ", ".join(kind.__name__ for kind in _FORMULAS)
        raise TypeError(f"this needs the formula of {names}, got {channel!r:.80}: {advice}")
    if not has_formula(channel):
        warnings.warn(
            f"this uses the formula of {kind.__name__}, and cannot see your subclass or hook: {advice}",
            stacklevel=3,
        )
    masses = _FORMULAS[kind](channel)
    masses = masses[:, masses.any(0)]
    return np.stack([masses.max(0), masses.min(0)]) / masses.sum()


def combine(x: NDArray, y: NDArray) -> tuple[NDArray, NDArray]:
    """The check-node and bit-node channels of pair ``x[..., j]`` with pair ``y[..., j]``.

    The bit node has twice the pairs: the two observations agree or they disagree.
    """
    both, neither = x[..., 0, :] * y[..., 0, :], x[..., 1, :] * y[..., 1, :]
    first, second = x[..., 0, :] * y[..., 1, :], x[..., 1, :] * y[..., 0, :]
    check = np.stack([both + neither, first + second], -2)
    disagree = np.stack([np.maximum(first, second), np.minimum(first, second)], -2)
    return check, np.concatenate([np.stack([both, neither], -2), disagree], -1)


def llr(masses: NDArray) -> NDArray:
    """The magnitude of each pair's LLR: infinite where the pair is never wrong, NaN where it is empty."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(masses[..., 0, :]) - np.log(masses[..., 1, :])


def capacity(masses: NDArray) -> NDArray:
    """The capacity in bits."""
    equivocation = special.entr(masses).sum(-2) - special.entr(masses.sum(-2))
    return np.clip(1 - equivocation.sum(-1) / np.log(2), 0, 1)


def log_odds(masses: NDArray) -> NDArray:
    """log (1 − Z) / Z, where Z is the Bhattacharyya parameter. It is accurate at both ends, and finite."""
    roots = np.sqrt(masses)
    right, wrong = roots[..., 0, :], roots[..., 1, :]
    z, rest = 2 * (right * wrong).sum(-1), ((right - wrong) ** 2).sum(-1)
    return np.log(np.maximum(rest, _TINY)) - np.log(np.maximum(z, _TINY))
