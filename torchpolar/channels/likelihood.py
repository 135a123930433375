"""How likely a noise vector is on each of the library's additive channels."""

import math
from typing import Any

import numpy as np

from torchpolar.channels.additive import AWGN
from torchpolar.channels.coloured import CorrelatedNoise, RayleighFading
from torchpolar.channels.heavy_tailed import ImpulsiveNoise, LaplaceNoise


def _gaussian(channel: Any, w: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", w, w)


def _laplace(channel: Any, w: np.ndarray) -> np.ndarray:
    return abs(w).sum(1)


def _correlated(channel: CorrelatedNoise, w: np.ndarray) -> np.ndarray:
    innovations = w[:, 1:] - channel.correlation * w[:, :-1]
    return (1 - channel.correlation**2) * w[:, 0] ** 2 + _gaussian(channel, innovations)


def _impulsive(channel: ImpulsiveNoise, w: np.ndarray) -> np.ndarray:
    shares = (1 - channel.probability, 1.0), (channel.probability, channel.ratio)
    squares = (w / channel._background()) ** 2 / 2
    return -np.logaddexp.reduce([math.log(p / width) - squares / width**2 for p, width in shares if p]).sum(1)


# By exact class, since a subclass may add anything to its noise. Each function takes noise ``[frames, n]``
# over its σ, and grows as that noise gets less likely.
NOISE_COSTS: dict[type, Any] = {
    AWGN: _gaussian,
    RayleighFading: _gaussian,
    LaplaceNoise: _laplace,
    CorrelatedNoise: _correlated,
    ImpulsiveNoise: _impulsive,
}
