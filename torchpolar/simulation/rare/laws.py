"""The laws of noise that lead from a start, where errors are common, to the channel's own."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpolar.channels.noise import add_gaussian, add_uneven_gaussian, uniform

_STEP = 0.1  # the standard deviation of the log weights that one step of σ brings
_GAIN_STEP, _SMALL_GAIN_STEP = 0.1, 1 / 56  # of its logarithm. Failures change their shape at small gains
_LEAST_SPREAD = 6.0  # of the energy of failing frames, however few their coordinates
_IMPULSES = 1, 4, 16  # in a frame, on average
_LAST_SHARE = 0.25  # impulses spread as they fade, so that a failure can pass from one coordinate to several
_GAINS = np.geomspace(1.25, 100, 20).tolist()


class Law(NamedTuple):
    """Independent Gaussian noise of ``sigma``, but a ``share`` of the coordinates get ``gain`` times that."""

    sigma: float
    share: float = 0.0
    gain: float = 1.0

    def log_density(self, noise: Tensor) -> np.ndarray:
        """Of each frame, up to a constant that all laws have."""
        n, energy = noise.shape[1], (noise / self.sigma).square_().sum(1).double()
        density = -energy / 2 - n * math.log(self.sigma)
        if self.gain > 1:
            density += torch.nn.functional.softplus(self._log_odds(noise)).sum(1) + n * math.log1p(
                -self.share
            )
        return density.cpu().numpy()

    def draw(self, like: Tensor, generator: torch.Generator) -> Tensor:
        sigmas = self._sigmas(self.share, like, generator) if self.gain > 1 else self.sigma
        return plus_gaussian(torch.zeros_like(like), sigmas, generator)

    def sigmas_given(self, noise: Tensor, generator: torch.Generator) -> Tensor | float:
        """Draw which coordinates of this noise are the impulses, and give the σ of each."""
        if self.gain == 1:
            return self.sigma
        return self._sigmas(self._log_odds(noise).sigmoid_(), noise, generator)

    def steps_to(self, sigma: float, n: int) -> Iterator["Law"]:
        """The laws after this one, up to Gaussian noise of ``sigma``. The impulses fade first."""
        gain = self.gain
        while gain > 1:
            gain = max(gain * math.exp(-min(_GAIN_STEP, _SMALL_GAIN_STEP * gain)), 1.0)
            left = (1 - 1 / gain) / (1 - 1 / self.gain)
            yield Law(self.sigma, self.share**left * max(self.share, _LAST_SHARE) ** (1 - left), gain)
        count = math.ceil(abs(math.log(sigma / self.sigma)) * _spread(n) / _STEP)
        yield from map(Law, np.geomspace(self.sigma, sigma, count + 1)[1:].tolist())

    def _sigmas(self, chance: Tensor | float, like: Tensor, generator: torch.Generator) -> Tensor:
        is_impulse = (uniform(like, generator) < chance).to(like.dtype)
        return self.sigma * (1 + (self.gain - 1) * is_impulse)

    def _log_odds(self, noise: Tensor) -> Tensor:
        """That each coordinate is an impulse."""
        prior = math.log(self.share / (1 - self.share) / self.gain)
        return (noise / self.sigma).square_().mul_((1 - self.gain**-2) / 2).add_(prior)


def louder(sigma: float, most: float, n: int) -> Iterator[Law]:
    """Gaussian noise that rises from ``sigma`` to ``most``, by steps that about triple an error rate."""
    count = math.ceil(2 * math.log(max(most / sigma, 1)) * _spread(n))
    return map(Law, np.geomspace(sigma, max(most, sigma), count + 1).tolist())


def with_impulses(sigma: float, n: int) -> Iterator[Law]:
    """Noise of ``sigma`` with ever stronger impulses, and then with more of them."""
    return (Law(sigma, min(count / n, 0.5), gain) for count in _IMPULSES for gain in _GAINS)


def plus_gaussian(x: Tensor, sigmas: Tensor | float, generator: torch.Generator) -> Tensor:
    if isinstance(sigmas, Tensor):
        return add_uneven_gaussian(x, sigmas, generator)
    return add_gaussian(x, sigmas, generator)


def _spread(n: int) -> float:
    """The standard deviation of the energy of n unit normals, with a margin for a small n."""
    return math.hypot(math.sqrt(2 * n), _LEAST_SPREAD)
