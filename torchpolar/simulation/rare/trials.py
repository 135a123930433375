"""Decodes frames whose noise was chosen, and says which of them fail."""

import time
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpolar._modules import is_ours
from torchpolar.kernels.compiling import COMPILER
from torchpolar.simulation.engine.pace import OutOfTime, Pace
from torchpolar.simulation.engine.runner import Runner
from torchpolar.simulation.links import Frames, Point
from torchpolar.simulation.links.base import SourceLink
from torchpolar.simulation.links.counting import failure_rows
from torchpolar.simulation.links.frames import taken
from torchpolar.simulation.rare.laws import Law

# Errors are common once there is one in a glance, and then 1% in a closer look.
_GLANCE, _LOOK, _COMMON = 64, 512, 0.01


class Noisy(NamedTuple):
    """Frames before the channel: what the decoder should answer, the signal, and the noise that it gets."""

    sent: Tensor
    signal: Tensor
    noise: Tensor

    def take(self, rows: np.ndarray) -> "Noisy":
        return Noisy(*taken(rows, *self))

    @classmethod
    def join(cls, parts: Iterable["Noisy"]) -> "Noisy":
        return cls(*map(torch.cat, zip(*parts, strict=True)))


class Start(NamedTuple):
    """A law of noise under which errors are common, and about how common."""

    law: Law
    error_rate: float


class Trials:
    """A decoder that is told the σ of one point, whatever noise it is given."""

    def __init__(self, runner: Runner, point: Point, generator: torch.Generator, deadline: float) -> None:
        assert isinstance(runner.link, SourceLink)
        self.runner, self.link, self.point = runner, runner.link, point
        self.generator, self.deadline = generator, deadline
        self.decodes, self.pace = 0, Pace()
        self.encodes_ours = is_ours(self.link.source)
        self.stock: list[Tensor] = []  # words that were drawn and not yet used

    def words(self, count: int) -> tuple[Tensor, Tensor]:
        """A user's encoder may normalise over its batch, so it gets the chunks of a plain simulation."""
        if self.encodes_ours:
            return self.link._words(self.point, count, self.generator)
        while not self.stock or len(self.stock[0]) < count:
            chunk = self.link._words(self.point, self.runner.chunk, self.generator)
            self.stock = (
                [torch.cat(pair) for pair in zip(self.stock, chunk, strict=True)] if self.stock else [*chunk]
            )
        sent, signal = self.stock
        self.stock = [sent[count:], signal[count:]]
        return sent[:count], signal[:count]

    def draw(self, law: Law, count: int) -> Noisy:
        sent, signal = self.words(count)
        return Noisy(sent, signal, law.draw(sent.new_empty(count, self.link.n), self.generator))

    def fails(self, noisy: Noisy, channel: Any = None) -> np.ndarray:
        """Whether each frame fails."""
        return np.isin(np.arange(len(noisy.sent)), self.decode(noisy, channel)[0])

    def frames(self, noisy: Noisy, channel: Any = None) -> Frames:
        """What the decoder gets. Another ``channel`` tells it another σ."""
        told = self.point.channel if channel is None else channel
        return Frames(noisy.sent, self.link._received(told, noisy.signal, noisy.noise))

    def decode(self, noisy: Noisy, channel: Any = None) -> tuple[np.ndarray, Tensor]:
        """The indices of the frames that fail, and all the answers."""
        frames, count, answers = self.frames(noisy, channel), len(noisy.sent), []

        def decode_batch(start: int, stop: int) -> None:
            if time.monotonic() >= min(self.deadline, self.runner.deadline):
                raise OutOfTime
            began = COMPILER.idle_clock()
            decoded = self.runner.decode(batch := frames.rows(start, stop))[0]
            decoded = decoded.reshape(1, -1) if stop - start == 1 else decoded  # it may have squeezed that
            answers.append(decoded.to(batch.sent.device, copy=not self.runner.decodes_ours))
            self.pace.note(stop - start, COMPILER.idle_clock() - began)

        done = 0
        while done < count:  # a slow decoder gets few frames at a time, so that it can be stopped
            most = self.pace.most_frames() if self.runner.splits_batches else count
            *_, done = self.runner.batches().run(done, min(done + most, count), decode_batch)
        self.decodes += count
        decoded = torch.cat(answers)
        return failure_rows(*self.link._compared(frames, decoded, self.runner.decoder), 0)[:, 0], decoded

    def failures(self, law: Law, count: int) -> tuple[Noisy, Tensor]:
        """Plain simulation: those of so many random frames that fail, and the answers to them."""
        failing, answers = [], []
        for start in range(0, count, self.runner.chunk):
            noisy = self.draw(law, min(self.runner.chunk, count - start))
            wrong, decoded = self.decode(noisy)
            failing.append(noisy.take(wrong))
            answers += taken(wrong, decoded)
        return Noisy.join(failing), torch.cat(answers)

    def first_start(self, laws: Iterable[Law]) -> Start | None:
        """The first of these laws under which errors are common."""
        for law in laws:
            if self._error_rate(law, _GLANCE) and (rate := self._error_rate(law, _LOOK)) >= _COMMON:
                return Start(law, rate)
        return None

    def _error_rate(self, law: Law, count: int) -> float:
        return len(self.failures(law, count)[1]) / count
