"""The identity of a point of a simulation. Only counts of one task are ever added."""

import functools
import math
import secrets
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from torchpolar.channels.binary import DiscreteChannel
from torchpolar.simulation.engine.pace import OutOfTime
from torchpolar.simulation.engine.runner import Runner
from torchpolar.simulation.identity.behaviour import GROUPS, Observation, same_name
from torchpolar.simulation.identity.corrections import REASONS, corrections
from torchpolar.simulation.identity.digests import digest, twelve_digits
from torchpolar.simulation.identity.references import functions_in
from torchpolar.simulation.links import Point
from torchpolar.simulation.points import Points
from torchpolar.simulation.results import Result

_UNSTORED_SECONDS = 4.0  # for the check of behaviour, when no stored count depends on it
_ULPS = 4  # by which two machines' values of one σ may differ


@dataclass(frozen=True)
class Task:
    """A lattice or code, a decoder and a channel at one noise level."""

    name: str
    curve: str
    """The same for every noise level."""
    noise: float
    format_1_name: Callable[[float], str] | None = None
    """The name that results format 1 gave it, for a given σ. That name took in all the digits of σ."""
    former_curve: str = ""
    """The name that its curve had before it was corrected."""
    reasons: tuple[str, ...] = ()
    """What was corrected."""

    def owns(self, stored: Result) -> bool:
        """Whether stored counts are of this task."""
        if same_name(stored.task, self.name):
            return True
        if self.format_1_name is None or stored._curve != self.curve or stored.noise is None:
            return False
        if twelve_digits(stored.noise) != twelve_digits(self.noise):
            return False
        # A spreadsheet keeps only 15 digits of the stored σ, so the neighbours of ours are tried too.
        nearby = (self.noise + step * math.ulp(self.noise) for step in range(-_ULPS, _ULPS + 1))
        return any(self.format_1_name(noise) == stored.task for noise in (stored.noise, *nearby))


class _Curve(NamedTuple):
    """A curve's name without its marks, and those."""

    unmarked: str
    letters: str = ""
    marks: frozenset[str] = frozenset()

    @property
    def digest(self) -> str:
        return _marked("c", self.unmarked, self.marks)

    @property
    def suffix(self) -> str:
        return f".{self.letters}" if self.letters else ""

    def task(self, name: str, noise: float, format_1_name: Callable[[float], str] | None = None) -> Task:
        reasons = tuple(why for start, why in REASONS.items() if any(m.startswith(start) for m in self.marks))
        return Task(
            name, self.digest + self.suffix, noise, format_1_name, self.unmarked + self.suffix, reasons
        )


class Tasks:
    """Names the tasks of an experiment. ``observe`` runs the check of behaviour at a point.

    A check may take half of the time that is left, or a few seconds unless the counts are ``stored``. If it
    would take longer, the task gets a name that no other has. The check cannot see what a decoder
    does on rare frames, so where those are the subject, the user's code is part of the name too.
    """

    def __init__(
        self,
        runner: Runner,
        points: Points,
        observe: Callable[[Point, float], Observation],
        deadline: float,
        stored: bool,
        is_rare: bool = False,
    ) -> None:
        self.runner, self.points, self.observe = runner, points, observe
        self.deadline, self.stored, self.gave_up = deadline, stored, False
        self.is_rare = is_rare

    def at(self, point: Point) -> Task:
        curve = self.curve
        if self._is_defined(point):
            name = digest("t", curve.digest + curve.suffix, point.noise, point.channel)
            return curve.task(name, point.noise, self._format_1_name)
        seen = self._observed(point)
        definition, _, letters = seen.name.partition(".")
        name = _marked("t", digest("t", curve.digest, point.noise, definition), seen.marks)
        return curve.task(f"{name}.{curve.letters}{letters}", point.noise)

    @functools.cached_property
    def curve(self) -> _Curve:
        """What all the points share."""
        runner, example = self.runner, self.points.example
        source, place = runner.link._source, (runner.dtype, runner.device.type)
        if self._is_defined(example):
            marks = corrections(runner.decoder.modules(), isinstance(example.channel, DiscreteChannel))
            name = digest("c", source, runner.decoder, example.channel, *place, all_digits=True)
            return _Curve(name, marks=frozenset(marks))
        try:  # the points of a run must have no part in it, so it is checked at a noise level of its own
            seen = self._observed(
                self.points.at_noise(float(f"{runner.link._hard_noise(example.channel):.3g}"))
            )
        except Exception:  # a decoder may know only the noise levels that it was trained for
            definition = digest("", runner.task_name or (runner.decoder, example.channel))
            seen = Observation(f"{definition}.{'a' * GROUPS}", frozenset())
        definition, _, letters = seen.name.partition(".")
        functions = functions_in((runner.decoder, source)) if self.is_rare and not runner.task_name else ()
        all_marks = seen.marks | {f"function {each}" for each in functions}
        return _Curve(digest("c", source, definition, *place, task_name=runner.task_name), letters, all_marks)

    def _observed(self, point: Point) -> Observation:
        """Once one check has been given up, so are all later ones."""
        now = time.monotonic()
        deadline = min((now + self.deadline) / 2, math.inf if self.stored else now + _UNSTORED_SECONDS)
        if not self.gave_up:
            with suppress(OutOfTime):
                return self.observe(point, deadline)
        self.gave_up = True
        return Observation(f"{secrets.token_hex(8)}.{'a' * GROUPS}", frozenset())

    def _is_defined(self, point: Point) -> bool:
        return self.runner.task_name is None and self.runner.is_defined(point.channel)

    def _format_1_name(self, noise: float) -> str:
        return digest("t", self.curve.digest, noise, self.points.family(noise), all_digits=True)


def _marked(prefix: str, name: str, marks: Collection[str]) -> str:
    return digest(prefix, name, sorted(marks)) if marks else name


def stream_of(task: str, seed: int, draws: str = "") -> str:
    """The name of the frames that one seed gives a task, under one of ``chunks.DRAWS``."""
    return digest("s", task, seed, *[draws] * bool(draws))
