"""One replicate of some points: find two starts, and follow the failing frames from each to the points."""

import math
import time
from typing import NamedTuple

import numpy as np

from torchpolar.kernels.compiling import COMPILER
from torchpolar.simulation.engine.chunks import chunk_generator
from torchpolar.simulation.engine.runner import Runner
from torchpolar.simulation.links import Point
from torchpolar.simulation.rare.checks import check_sigma, is_erratic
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
        shared = Replicate(
            self.effort, self.number, decodes, {}, {}, run.is_erratic, run.has_fractions, seconds
        )
        return [
            shared._replace(from_louder=from_louder[sigma], from_impulses=from_impulses[sigma])
            for sigma in run.sigmas
        ]


class _Run:
    def __init__(self, trials: Trials, sigmas: list[float], effort: float) -> None:
        self.trials, self.sigmas, self.n = trials, sigmas, trials.link.n
        self.moves = math.ceil(effort)
        frames = min(max(round(16 * math.sqrt(self.n)), 128), 768)  # a longer path loses more ancestors
        self.size = round(effort * frames)
        self.rare_sigmas = sigmas  # those of the points at which errors are not common
        self.is_erratic = self.has_fractions = False

    def from_louder(self) -> dict[float, Parts]:
        """Raise σ until errors are common, and come down through the points. Noisier ones are simulated."""
        trials, found = self.trials, {}
        most = _LOUDEST * trials.link._hard_noise(trials.point.channel)
        if (start := trials.first_start(louder(self.sigmas[-1], most, self.n))) is None:
            return {sigma: {} for sigma in self.sigmas}
        self.rare_sigmas = [sigma for sigma in self.sigmas if sigma < start.law.sigma]
        for sigma in self.sigmas[: len(self.sigmas) - len(self.rare_sigmas)]:
            frames = min(_PLAIN_FRAMES * self.size, _PLAIN_VALUES // self.n)
            population = Population(trials, Law(sigma), frames, self.size, self.moves)
            found[sigma] = self._parts_at(population, sigma)
        if self.rare_sigmas:
            population = self._population(start, self.size, _LOUDER_FAILURES)
            check_sigma(population, self.sigmas)
            self.is_erratic = is_erratic(population)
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
        check_sigma(population, self.sigmas)
        counts, weights = population.counts(), population.weights
        kinds = np.array(population.kinds(counts), object)
        kinds[self.trials.decode(_largest_noise_alone(population.failing))[0]] += IMPULSE
        self.has_fractions |= bool(counts["not_integer"].any())
        families = np.bincount(population.ancestors, weights)  # the weight of each ancestor's descendants
        columns: list[np.ndarray | None] = [np.ones(len(weights)), families[population.ancestors]]
        columns += [counts.get(name) for name in ("symbol_errors", "code_bit_errors", "ml_errors")]
        return {
            kind: Part._make(_weighted_sum(column, weights * (kinds == kind)) for column in columns)
            for kind in sorted(set(kinds))
        }


def _largest_noise_alone(noisy: Noisy) -> Noisy:
    sizes = noisy.noise.abs()
    return noisy._replace(noise=noisy.noise * (sizes == sizes.amax(1, keepdim=True)))


def _weighted_sum(column: np.ndarray | None, weights: np.ndarray) -> float | None:
    """To the few digits that a results file keeps."""
    return None if column is None else float(f"{column @ weights:.4g}")
