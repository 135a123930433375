"""One replicate of some points: find two starts, and follow the failing frames from each to the points."""

import math
import time
from typing import NamedTuple

import numpy as np
import torch

from torchpolar.kernels.compiling import COMPILER
from torchpolar.simulation.engine.chunks import chunk_generator
from torchpolar.simulation.engine.pace import OutOfTime
from torchpolar.simulation.engine.runner import Runner
from torchpolar.simulation.links import Point
from torchpolar.simulation.rare.laws import Law, louder, with_impulses
from torchpolar.simulation.rare.population import Population
from torchpolar.simulation.rare.replicates import IMPULSE, Part, Parts, Replicate
from torchpolar.simulation.rare.trials import Noisy, Start, Trials

_LOUDER_FAILURES, _IMPULSE_FAILURES = 2, 8  # at a start, for each frame of its population
_MOST_FRAMES = 200  # that are simulated to find them, likewise
_PLAIN_FRAMES = 32  # at a point that is noisier than the start, likewise
_PLAIN_VALUES = 2**24  # at most, since all those frames may fail and be kept
_LOUDEST = 100  # times the noise at which a decoder should fail often
_IMPULSES_SERVE = 1e10  # points whose error rates lie within this factor
_RETRIED, _BATCH = 32, 512  # frames that are decoded again among quiet ones
_CHANGED_BY_BATCH, _CHANGED_BY_SIGMA = 0.1, 0.02  # shares of the frames, which rounding does not explain


class DependsOnSigma(Exception):
    """The decoder's answers change with the σ that it is told, so each point needs a run of its own."""


class ReplicateJob(NamedTuple):
    """``points`` fall in noise. The decoder is told the σ of the last, and may work for ``seconds``."""

    points: tuple[Point, ...]
    effort: float
    number: int
    seconds: float

    @property
    def point(self) -> Point:
        return self.points[-1]

    def run(self, runner: Runner) -> list[Replicate]:
        """A replicate of each point. They share the cost evenly."""
        deadline, count = time.monotonic() + self.seconds, len(self.points)
        generator = chunk_generator(f"{self.point.key} rare {self.effort}", self.number, self.point.device)
        with runner.running(self.point, deadline):
            runner.chunks.check_repeatable(self.point)
            began, trials = COMPILER.idle_clock(), Trials(runner, self.point, generator, deadline)
            run = _Run(trials, [point.channel.sigma for point in self.points], self.effort)
            from_louder = run.from_louder()
            from_impulses = from_louder | run.from_impulses(from_louder)
        decodes, seconds = math.ceil(trials.decodes / count), (COMPILER.idle_clock() - began) / count
        return [
            Replicate(
                self.effort,
                self.number,
                decodes,
                from_louder[each],
                from_impulses[each],
                run.is_erratic,
                seconds,
            )
            for each in run.sigmas
        ]


class _Run:
    def __init__(self, trials: Trials, sigmas: list[float], effort: float) -> None:
        self.trials, self.sigmas, self.n = trials, sigmas, trials.link.n
        self.moves = math.ceil(effort)
        frames = min(max(round(16 * math.sqrt(self.n)), 128), 768)  # a longer path loses more ancestors
        self.size = round(effort * frames)
        self.rare_sigmas = sigmas  # those of the points at which errors are not common
        self.is_erratic = False

    def from_louder(self) -> dict[float, Parts]:
        """Raise σ until errors are common, and come down through the points. Noisier ones are simulated."""
        trials, found = self.trials, {}
        most = _LOUDEST * trials.link._hard_noise(trials.point.channel)
        if (start := trials.first_start(louder(self.sigmas[-1], most, self.n))) is None:
            return {sigma: {} for sigma in self.sigmas}
        self.rare_sigmas = [sigma for sigma in self.sigmas if sigma < start.law.sigma]
        for sigma in self.sigmas[: len(self.sigmas) - len(self.rare_sigmas)]:
            frames = min(_PLAIN_FRAMES * self.size, _PLAIN_VALUES // self.n)
            found[sigma] = self._parts_at(
                Population(trials, Law(sigma), frames, self.size, self.moves), sigma
            )
        if self.rare_sigmas:
            population = self._population(start, self.size, _LOUDER_FAILURES)
            self._check_sigma(population)
            self._check_batches(population)
            found |= {sigma: self._parts_at(population, sigma) for sigma in self.rare_sigmas}
        return found

    def from_impulses(self, from_louder: dict[float, Parts]) -> dict[float, Parts]:
        """Add impulses to the least noise until errors are common, fade them, and go up the points.

        A floor that rests on a few coordinates hides behind other failures in louder noise, but not here.
        Far higher up the curve, other floors may matter, so the impulses start again.
        """
        found, population, highest_rate = {}, None, 0.0
        for sigma in self.rare_sigmas[::-1]:
            rate = sum(part.errors for part in from_louder[sigma].values())
            if population is None or not population.is_alive or rate > highest_rate:
                if (start := self.trials.first_start(with_impulses(sigma, self.n))) is None:
                    continue
                population = self._population(start, self.size // 2, _IMPULSE_FAILURES)
                highest_rate = _IMPULSES_SERVE * rate
            found[sigma] = self._parts_at(population, sigma)
        return found

    def _population(self, start: Start, size: int, failures: int) -> Population:
        frames = min(math.ceil(failures / start.error_rate), _MOST_FRAMES)
        return Population(self.trials, start.law, frames * size, size, self.moves)

    def _parts_at(self, population: Population, sigma: float) -> Parts:
        """Take the population to a point, and give its sums for each kind of failure there."""
        population.go_to(sigma)
        if not population.is_alive:
            return {}
        self._check_sigma(population)
        counts, weights = population.counts(), population.weights
        kinds = np.array(population.kinds(counts), object)
        kinds[self.trials.decode(_largest_noise_alone(population.failing))[0]] += IMPULSE
        kin = np.bincount(population.ancestors, weights)[
            population.ancestors
        ]  # the weight of a frame's family
        columns = [np.ones(len(kin)), kin, *(counts.get(name) for name in Part._fields[2:])]
        return {
            kind: Part._make(_weighted_sum(column, weights * (kinds == kind)) for column in columns)
            for kind in sorted(set(kinds))
        }

    def _check_sigma(self, population: Population) -> None:
        if len(self.sigmas) == 1 or not population.is_alive:
            return
        try:
            is_same = self._ignores_sigma(population.shaken(population.law.sigma), population.law.sigma)
        except OutOfTime:
            raise
        except Exception as error:  # a decoder may know only the noise levels that it was trained for
            raise DependsOnSigma from error
        if not is_same:
            raise DependsOnSigma

    def _ignores_sigma(self, near: Noisy, sigma: float) -> bool:
        """Whether frames on both sides of failing get the same answers under a σ above all the points'.

        That σ is the last point's times a power of two, which rounds nothing in the LLRs. A user's
        decoder may have settings for one point alone, so it must also fail alike under that point's σ.
        """
        trials, least, channel_at = self.trials, self.sigmas[-1], type(self.trials.point.channel)
        above = channel_at(least * 2 ** math.ceil(math.log2(self.sigmas[0] / least)))
        answers, others = trials.decode(near)[1], trials.decode(near, above)[1]
        if not torch.allclose(answers.double(), others.double(), rtol=0, atol=0, equal_nan=True):
            return False
        if trials.runner.decodes_ours or sigma not in self.sigmas:
            return True
        return bool((trials.fails(near) != trials.fails(near, channel_at(sigma))).mean() <= _CHANGED_BY_SIGMA)

    def _check_batches(self, population: Population) -> None:
        """A user's decoder might estimate the noise from its batch, which here is seldom the channel's."""
        trials = self.trials
        if trials.runner.decodes_ours or not population.is_alive:
            return
        failing = population.failing.take(np.arange(min(_RETRIED // 2, len(population.weights))))
        loud = Noisy.join([failing, trials.draw(population.law, _BATCH)])
        quiet = Noisy.join([loud.take(np.arange(_RETRIED)), trials.draw(Law(self.sigmas[-1]), _BATCH)])
        changed = trials.fails(loud)[:_RETRIED] != trials.fails(quiet)[:_RETRIED]
        self.is_erratic = bool(changed.mean() > _CHANGED_BY_BATCH)


def _largest_noise_alone(noisy: Noisy) -> Noisy:
    sizes = noisy.noise.abs()
    return noisy._replace(noise=noisy.noise * (sizes == sizes.amax(1, keepdim=True)))


def _weighted_sum(column: np.ndarray | None, weights: np.ndarray) -> float | None:
    """To the few digits that a results file keeps."""
    return None if column is None else float(f"{column @ weights:.4g}")
