"""What a run assumes of a decoder, tried on the frames of that run."""

import math

import numpy as np
import torch

from torchpolar.simulation.engine.pace import OutOfTime
from torchpolar.simulation.rare.laws import Law
from torchpolar.simulation.rare.population import Population
from torchpolar.simulation.rare.trials import Noisy

_RETRIED, _BATCH = 32, 512  # frames that are decoded again among quiet ones
_CHANGED_BY_BATCH, _CHANGED_BY_SIGMA = 0.1, 0.02  # shares of the frames, which rounding does not explain


class DependsOnSigma(Exception):
    """The decoder's answers change with the σ that it is told, so each point needs a run of its own."""


def check_sigma(population: Population, sigmas: list[float]) -> None:
    """Whether one run may serve points with these falling ``sigmas``."""
    if len(sigmas) == 1 or not population.is_alive:
        return
    try:
        is_same = _ignores_sigma(population, sigmas)
    except OutOfTime:
        raise
    except Exception as error:  # a decoder may know only the noise levels that it was trained for
        raise DependsOnSigma from error
    if not is_same:
        raise DependsOnSigma


def _ignores_sigma(population: Population, sigmas: list[float]) -> bool:
    """Whether frames on both sides of failing get the same answers under a σ above all the points'.

    That σ is the last point's times a power of two, which rounds nothing in the LLRs. A user's
    decoder may have settings for one point alone, so it must also fail alike under that point's σ.
    """
    trials, sigma = population.trials, population.law.sigma
    near, channel_at = population.shaken(sigma), type(trials.point.channel)
    above = channel_at(sigmas[-1] * 2 ** math.ceil(math.log2(sigmas[0] / sigmas[-1])))
    answers, others = trials.decode(near)[1], trials.decode(near, above)[1]
    if not torch.allclose(answers.double(), others.double(), rtol=0, atol=0, equal_nan=True):
        return False
    if trials.runner.decodes_ours or sigma not in sigmas:
        return True
    changed = trials.fails(near) != trials.fails(near, channel_at(sigma))
    return bool(changed.mean() <= _CHANGED_BY_SIGMA)


def is_erratic(population: Population) -> bool:
    """A user's decoder might estimate the noise from its batch, which here is seldom the channel's."""
    trials = population.trials
    if trials.runner.decodes_ours or not population.is_alive:
        return False
    failing = population.failing.take(np.arange(min(_RETRIED // 2, len(population.weights))))
    loud = Noisy.join([failing, trials.draw(population.law, _BATCH)])
    quiet = Noisy.join([loud.take(np.arange(_RETRIED)), trials.draw(Law(trials.point.channel.sigma), _BATCH)])
    changed = trials.fails(loud)[:_RETRIED] != trials.fails(quiet)[:_RETRIED]
    return bool(changed.mean() > _CHANGED_BY_BATCH)
