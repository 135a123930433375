"""The search for the point at which a curve meets an error rate."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from torchpolar import _checks
from torchpolar._files import StrPath
from torchpolar.channels import BSC
from torchpolar.simulation.axes import AXES, NOISE
from torchpolar.simulation.engine.jobs import Limits
from torchpolar.simulation.experiment import Options, checked_experiment
from torchpolar.simulation.points import Points
from torchpolar.simulation.results import Result, Results
from torchpolar.simulation.session import open_session
from torchpolar.simulation.sweep import MAX_FRAMES, Source, check_arguments

MIN_ERRORS = 10

_DIGITS = 3  # points lie on a grid of 0.001 dB
_MAX_DECIBELS = 100.0
_MAX_POINTS = 40


@dataclass(frozen=True)
class Threshold:
    """Where a curve crosses a word error rate.

    Attributes:
        error_rate: The target.
        vnr_db, ebn0_db, esn0_db, snr_db, noise: The estimate, from a straight line through the log error
            rates around it. As in a ``Result``, each is None where it does not apply.
        interval: Two simulated points on ``axis``, whose 95% intervals lie wholly on either side of
            the target.
        results: Every point that the search simulated, by falling noise.
    """

    error_rate: float
    vnr_db: float | None
    interval: tuple[float, float]
    results: Results
    snr_db: float | None = None
    ebn0_db: float | None = None
    esn0_db: float | None = None
    noise: float | None = None

    @property
    def axis(self) -> str:
        """The name of the axis that was searched."""
        return self.results[0]._axis

    def __repr__(self) -> str:
        values = getattr(self, self.axis), *self.interval
        if self.axis == NOISE.key:
            needs = "noise of at most {:.4g} (95% interval {:.4g} to {:.4g})".format(*values)
        else:
            needs = "{:.3f} dB (95% interval {:.3f} to {:.3f} dB)".format(*values)
        return f"{self.results}\n\nA word error rate of {self.error_rate:g} needs {needs}"


class _Scale:
    """Places the points of a search, by their decibels above its first."""

    def __init__(self, points: Points, error_rate: float, axis: str | None) -> None:
        link, channel = points.link, points.example.channel
        guess = link._first_guess(error_rate, channel)
        own = guess[0] if guess else NOISE
        self.axis = own if axis is None else AXES[_checks.choice("axis", axis, AXES)]
        points.check_axis(self.axis)
        self.noise = link._noise_at(*guess, channel) if guess else link._hard_noise(channel)
        # A probability has a worst value, which the search must not pass.
        self.worst = 0.5 if isinstance(channel, BSC) else 1.0 if hasattr(channel, "p") else math.inf
        if self.axis != NOISE:
            at_zero = link._noise_at(self.axis, 0, channel)
            self.origin = round(20 * math.log10(at_zero / self.noise), _DIGITS)

    def value(self, decibels: float) -> float:
        if self.axis != NOISE:
            return self.origin + decibels
        return float(f"{1 / (1 / self.worst + 10 ** (decibels / 20) / self.noise):.6g}")


def find_threshold(
    lattice: Source,
    decoder: Any,
    error_rate: float,
    *,
    max_errors: int = 100,
    seed: int = 0,
    out: StrPath | None = None,
    axis: str | None = None,
    **options: Unpack[Options],
) -> Threshold:
    """Find where the word error rate is ``error_rate``, taking it to fall as the noise does.

    The search is on the VNR for a lattice, Eb/N0 for a binary code and the SNR for a signal code. Where none
    applies, as on a BSC, it is on the noise. ``axis`` chooses another, such as ``"esn0_db"``.

    A point takes at most ``max_errors / error_rate`` frames, and a search about three times that in
    all. Four times the errors halve the interval. The other arguments are those of :func:`simulate`,
    and a search with ``out`` resumes in the same way.

    >>> import torchpolar as tp
    >>> integers = tp.ConstructionD([tp.PolarCode(1, [0])])
    >>> low, high = find_threshold(integers, tp.MultistageDecoder(integers), 1e-2).interval
    >>> low < 1.914 < high  # where 2 Q(1 / 2σ) = 0.01
    True
    """
    limits, target = _limits(error_rate, max_errors), float(error_rate)
    experiment = checked_experiment(lattice, decoder, seed, options, ("max_errors", "seed", "out", "axis"))
    scale = _Scale(experiment.points, target, axis)
    key = scale.axis.key
    points: dict[float, Result] = {}  # by their decibels above the first
    with open_session(experiment, out, options, math.inf) as session:
        above: float | None = 0.0
        while above is not None:
            if abs(above) > _MAX_DECIBELS:
                last = session.results[-1]
                place = f"{key} = {getattr(last, key):g}"
                raise ValueError(
                    f"the rate does not cross {target:g}: it is {last.error_rate:.3g} at {place}"
                )
            point, blank = experiment.point(key, scale.value(above))
            blank = dataclasses.replace(blank, _given=key)
            points[above] = session.measure(point, blank, limits, "max_frames")
            points = dict(sorted(points.items()))
            above = _next_point(points, target, margin=3 / math.sqrt(limits.errors))
    low, high = _bracket(points, target)
    value = scale.value(_crossing(points, low, high, target))
    estimate: dict[str, Any] = dict.fromkeys(AXES)
    estimate |= experiment.points.position(key, value, experiment.points.at(key, value))
    ends = getattr(points[low], key), getattr(points[high], key)
    return Threshold(target, interval=(min(ends), max(ends)), results=Results(points.values()), **estimate)


def check_search(
    source: Source,
    decoder: Any,
    error_rate: float,
    max_errors: int = MIN_ERRORS,
    axis: str = NOISE.key,
    **options: Any,
) -> None:
    """Raise what ``find_threshold`` would for these arguments, without searching."""
    _limits(error_rate, max_errors)
    point: dict[str, Any] = {_checks.choice("axis", axis, AXES): 0.25}
    check_arguments(source, decoder, **point, **options)


def _limits(error_rate: float, max_errors: int) -> Limits:
    """Check a search's own arguments, and give the limits of each of its points."""
    target = _checks.real("error_rate", error_rate)
    errors = _checks.integer("max_errors", max_errors, MIN_ERRORS, MAX_FRAMES)
    if not errors / MAX_FRAMES <= target <= 0.5:
        raise ValueError(f"error_rate must be between {errors / MAX_FRAMES:g} and 0.5, got {error_rate}")
    return Limits(math.ceil(errors / target), errors)


def _log_rate(result: Result) -> float:
    return math.log(max(result.errors, 0.5) / result.frames)


def _bracket(points: dict[float, Result], target: float) -> tuple[float, float]:
    """The nearest points that are surely too low and surely high enough, infinite while there is none."""
    high = min((v for v, r in points.items() if r.interval[1] < target), default=math.inf)
    low = max((v for v, r in points.items() if r.interval[0] > target and v < high), default=-math.inf)
    return low, high


def _next_point(points: dict[float, Result], target: float, margin: float) -> float | None:
    """Aim ``margin`` to either side of the target in log error rate: just far enough to be sure."""
    low, high = _bracket(points, target)
    places, goal = list(points), math.log(target)
    if low == -math.inf:
        return 2 * places[0] - 0.5
    if high == math.inf:
        last = places[-1]
        step = max(0.5, last / 2)
        first = next(
            (v for v in reversed(places) if _log_rate(points[v]) > _log_rate(points[last]) + 1), None
        )
        if first is not None:
            slope = (_log_rate(points[first]) - _log_rate(points[last])) / (last - first)
            step = min(step, max(_log_rate(points[last]) - goal + margin, margin) / slope)
        return round(last + max(step, 10**-_DIGITS), _DIGITS)
    if len(points) >= _MAX_POINTS:
        return None
    for end, side in ((low, 1), (high, -1)):
        inner = places[places.index(end) + side]
        outer_rate, inner_rate = _log_rate(points[end]), _log_rate(points[inner])
        if side * (outer_rate - goal) > 2 * margin and side * (outer_rate - inner_rate) > margin:
            share = (outer_rate - goal - side * margin) / (outer_rate - inner_rate)
            place = round(end + min(max(share, 0.1), 0.9) * (inner - end), _DIGITS)
            if place not in points:
                return place
    return None


def _crossing(points: dict[float, Result], low: float, high: float, target: float) -> float:
    near = {v: r for v, r in points.items() if low <= v <= high}
    weights = [math.sqrt(r.errors + 0.5) for r in near.values()]
    slope, offset = np.polyfit([v - low for v in near], list(map(_log_rate, near.values())), 1, w=weights)
    estimate = low + (math.log(target) - offset) / slope if slope < 0 else (low + high) / 2
    return float(min(max(estimate, low), high))
