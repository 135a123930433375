"""A point's rate as tables, plots and exports show it, and the points that can stand side by side."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

from torchpolar import _checks
from torchpolar.simulation.axes import AXES, NOISE

TITLES = {
    "error_rate": "Word error rate",
    "symbol_error_rate": "Error rate of message bits or coordinates",
    "code_bit_error_rate": "Bit error rate over the code bits",
    "ml_error_rate": "Lower bound on the ML word error rate",
}
SHORT_TITLES = {
    "error_rate": "Word error rate",
    "symbol_error_rate": "BER or SER",
    "code_bit_error_rate": "Code BER",
    "ml_error_rate": "ML bound",
}
WORD_RATES = "error_rate", "ml_error_rate"  # wrong bits come in bursts, so only these have intervals

Origin = Literal["counted", "estimated", "doubted", "published"]  # a doubted estimate is not reliable


class Rate(NamedTuple):
    """One rate of one point, from ``Result._shown``. Its value is NaN if the point lacks it."""

    value: float
    interval: tuple[float, float] | None
    origin: Origin

    @property
    def upper_limit(self) -> float | None:
        """What stands in place of a rate of zero, which only says that no error was seen."""
        return self.interval[1] if self.interval and self.value == 0 else None

    @property
    def bars(self) -> tuple[float, float]:
        """How far the interval reaches below and above the value."""
        low, high = self.interval or (self.value, self.value)
        return self.value - low, high - self.value


def title_of(rate: str) -> str:
    """A name that is not one of our rates is a user's count."""
    return TITLES.get(rate, f"{rate} a frame")


def is_measured(point: Any) -> bool:
    """Whether a ``Result`` has any rate. A skipped one has none."""
    return any(not math.isnan(getattr(point, rate)) for rate in TITLES)


def check_rate(points: Iterable[Any], rate: str) -> None:
    """Every measured point must have this rate, for no rate may stand in for another."""
    points = list(points)
    names = [*TITLES, *dict.fromkeys(name for point in points for name in point.counts)]
    _checks.choice("rate", rate, names)
    for point in filter(is_measured, points):
        if math.isnan(point._shown(rate).value):
            held = " or ".join(name for name in names if not math.isnan(point._shown(name).value))
            raise ValueError(f"the curve {point.label!r} has no {rate}: choose the rate {held}")


def on_axis(points: Iterable[Any], axis: str | None) -> list[Any]:
    """The results, placed on this axis. With None, each stays on its own."""
    if axis is None:
        return list(points)
    _checks.choice("axis", axis, AXES)
    placed = [dataclasses.replace(point, _given=axis) for point in points]
    for point in placed:
        if getattr(point, axis) is None:
            raise ValueError(f"the curve {point.label!r} has no {axis}")
    return placed


def shared_axis(points: list[Any], drawn: str | None = None) -> str | None:
    """The axis that is ``drawn`` already, or else the first of the points' own that all of them have."""
    given = list(dict.fromkeys(filter(None, [drawn, *(point._axis for point in points)])))
    if len(given) <= 1:
        return None
    for key in [drawn] if drawn else given:
        # One σ means different things on different links.
        if key != NOISE.key and all(getattr(point, key) is not None for point in points):
            return key
    first, second = sorted(given)[:2]
    raise ValueError(f"cannot draw results against both {first} and {second} in one plot: choose an axis")


def series(curve: Iterable[Any], rate: str) -> dict[Origin, list[tuple[float, Rate]]]:
    """A curve's places and rates from left to right, apart by their origin."""
    found: dict[Origin, list[tuple[float, Rate]]] = {}
    for point in sorted(curve, key=lambda point: getattr(point, point._axis)):
        shown = point._shown(rate)
        found.setdefault(shown.origin, []).append((getattr(point, point._axis), shown))
    return found


def legend_entry(label: str, origin: Origin) -> str:
    return label + {"estimated": ", estimated", "doubted": ", unreliable estimate"}.get(origin, "")
