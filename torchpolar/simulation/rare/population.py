"""Weighted frames that all fail. As the law of their noise changes, the weights sum to its error rate.

This is sequential Monte Carlo (Del Moral, Doucet and Jasra, 2006). Every move leaves the law of the noise as
it is, and is kept only if the frame still fails. So the moves keep the law of the failing frames too.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchpolar.simulation.links import Failures
from torchpolar.simulation.links.frames import taken
from torchpolar.simulation.rare.laws import Law, plus_gaussian
from torchpolar.simulation.rare.trials import Noisy, Trials

_STEPS_BETWEEN_RESAMPLINGS = 4
_FORGOTTEN = 0.2  # by which a step lowers the log of the correlation with the old noise
_MOST_ROUNDS = 12  # of moves in a step
_FOR_RARE_KINDS, _FLATTENING = 1 / 3, 0.25  # this share of the frames goes by this power of each kind's rate
_KEPT, _TUNING = 0.25, 0.2  # the share of the moves that should be kept, and how fast their size follows it
_NEGLIGIBLE = 1e-60
_NOT_FINITE = 999  # in place of the logarithm of an error's length


class Population:
    """Starts from the failures among so many ``frames`` of a ``law``, and goes on with ``size`` of them.

    ``moves`` multiplies how far they are moved in each step.
    """

    def __init__(self, trials: Trials, law: Law, frames: int, size: int, moves: int) -> None:
        self.trials, self.law, self.size, self.moves = trials, law, size, moves
        self.failing, self.decoded = trials.failures(law, frames)
        self.weights = np.full(len(self.decoded), 1 / frames)
        self.ancestors = np.arange(len(self.decoded))
        self.steps, self.stride, self.block = 0, 0.5, 0.2
        seed = torch.randint(2**62, (), generator=trials.generator, device=trials.point.device)
        self.random = np.random.default_rng(int(seed))

    @property
    def is_alive(self) -> bool:
        return bool(self.weights.sum() > _NEGLIGIBLE)

    def go_to(self, sigma: float) -> None:
        """Change the law step by step to Gaussian noise of this σ."""
        for law in self.law.steps_to(sigma, self.trials.link.n):
            if not self.is_alive:
                return
            if self.steps % _STEPS_BETWEEN_RESAMPLINGS == 0:
                self._resample()
                self._change_words()
            noise = self.failing.noise
            self.weights *= np.exp(law.log_density(noise) - self.law.log_density(noise))
            self.law, self.steps = law, self.steps + 1
            self._mix()

    def counts(self) -> Failures:
        """What each frame would add to the counts of a plain simulation."""
        trials = self.trials
        return trials.link._count(
            trials.point, trials.frames(self.failing), self.decoded, trials.runner.decoder
        )

    def kinds(self, counts: Failures) -> list[str]:
        """Each frame's way of failing: the first level that failed, and log2 of its squared distance."""
        lengths = self._errors().square().sum(1).log2().round().nan_to_num(*[_NOT_FINITE] * 3)
        levels = counts["level_errors"].argmax(1) if "level_errors" in counts else np.zeros(len(lengths), int)
        return [f"{level} {length}" for level, length in zip(levels, lengths.int().tolist(), strict=True)]

    def shaken(self, sigmas: Tensor | float) -> Noisy:
        """The frames with noise ρ z + √(1 − ρ²) w, for a new w. Some still fail, and the others nearly do."""
        kept = self.failing.noise * math.sqrt(1 - self.stride**2)
        return self.failing._replace(noise=plus_gaussian(kept, sigmas * self.stride, self.trials.generator))

    def _mix(self) -> None:
        """Move the frames until half of them have gone far enough, however hard the decoder makes that."""
        before = self.failing.noise.clone()
        sigmas = self.law.sigmas_given(before, self.trials.generator)
        errors = self._errors()  # the two moves that use them keep the answers
        # With impulses, what must change is the noise on the few coordinates that cause the failure.
        is_gaussian = self.law.gain == 1
        for _ in range(self.moves):
            self._redraw_across_error(errors, sigmas)
            if is_gaussian:
                self._redraw_right_coordinates(errors, sigmas)
        for _ in range(_MOST_ROUNDS * self.moves):
            self._shake(sigmas)
            if is_gaussian:
                self._redraw_block(sigmas)
            forgotten = ((self.failing.noise - before) / sigmas).square_().mean(1) / 2
            if forgotten.median() >= -math.expm1(-_FORGOTTEN * self.moves):
                return

    def _resample(self) -> None:
        """Systematic resampling. A rare kind gets more than its share of frames, each with less weight."""
        _, kinds = np.unique(self.kinds(self.counts()), return_inverse=True)
        rates = np.bincount(kinds, self.weights).clip(min=np.finfo(float).tiny)
        flat = rates**_FLATTENING
        places = self.size * (
            _FOR_RARE_KINDS * flat / flat.sum() + (1 - _FOR_RARE_KINDS) * rates / rates.sum()
        )
        new_weights, order = (rates / places)[kinds], np.argsort(kinds, kind="stable")
        copies = (self.weights / new_weights)[order]  # on average
        chosen = order[np.searchsorted(copies.cumsum()[:-1], np.arange(self.size) + self.random.random())]
        self.failing, (self.decoded,) = self.failing.take(chosen), taken(chosen, self.decoded)
        self.weights, self.ancestors = new_weights[chosen], self.ancestors[chosen]

    def _change_words(self) -> None:
        """The same noise on another word. No symmetry is assumed: the frame must fail there too."""
        sent, signal = self.trials.words(self.size)
        self._try(Noisy(sent, signal, self.failing.noise))

    def _shake(self, sigmas: Tensor | float) -> None:
        self.stride = min(self.stride * _tuned(self._try(self.shaken(sigmas))), 1.0)

    def _redraw_block(self, sigmas: Tensor | float) -> None:
        """New noise in a random set of coordinates."""
        noise, n = self.failing.noise.clone(), self.trials.link.n
        block = torch.from_numpy(self.random.permutation(n)[: math.ceil(self.block * n)]).to(noise.device)
        sigmas = sigmas[:, block] if isinstance(sigmas, Tensor) else sigmas
        noise[:, block] = plus_gaussian(noise.new_zeros(self.size, len(block)), sigmas, self.trials.generator)
        self.block = min(self.block * _tuned(self._try(self.failing._replace(noise=noise))), 0.5)

    def _redraw_right_coordinates(self, errors: Tensor, sigmas: Tensor | float) -> None:
        """New noise wherever the answer is right."""
        self._try_same_answer(torch.where(errors == 0, self._new_noise(sigmas), self.failing.noise))

    def _redraw_across_error(self, errors: Tensor, sigmas: Tensor | float) -> None:
        """New noise in all directions but that of the wrong answer."""
        new, error = self._new_noise(sigmas), errors.nan_to_num(0, 0, 0)
        direction = error * sigmas**2
        along = torch.linalg.vecdot(self.failing.noise - new, error) / torch.linalg.vecdot(direction, error)
        self._try_same_answer(new + along.nan_to_num(0, 0, 0)[:, None] * direction)

    def _new_noise(self, sigmas: Tensor | float) -> Tensor:
        return plus_gaussian(torch.zeros_like(self.failing.noise), sigmas, self.trials.generator)

    def _try_same_answer(self, noise: Tensor) -> None:
        """A move that is made from the answer can be made backwards only if the answer stays."""
        proposed = self.failing._replace(noise=noise)
        wrong, decoded = self.trials.decode(proposed)
        is_same = (decoded == self.decoded).all(1).cpu().numpy()
        self._keep(proposed, decoded, wrong[is_same[wrong]])

    def _try(self, proposed: Noisy) -> float:
        """Keep the proposed frames that fail, and give their share."""
        wrong, decoded = self.trials.decode(proposed)
        self._keep(proposed, decoded, wrong)
        return len(wrong) / self.size

    def _keep(self, proposed: Noisy, decoded: Tensor, frames: np.ndarray) -> None:
        rows = torch.from_numpy(frames).to(decoded.device)
        for old, new in zip((*self.failing, self.decoded), (*proposed, decoded), strict=True):
            if new is not old:
                old.index_copy_(0, rows, new.index_select(0, rows).to(old.dtype))

    def _errors(self) -> Tensor:
        errors = self.trials.link._error_in_noise(self.failing.signal, self.decoded)
        return errors.to(self.failing.noise.dtype)


def _tuned(kept: float) -> float:
    """The factor on the size of a move, after this share of it was kept."""
    return math.exp(_TUNING * (kept - _KEPT))
