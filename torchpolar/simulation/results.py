"""What a simulation gives back: counts, and the rates and intervals that follow from them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Self

from scipy.special import betaincinv

from torchpolar.simulation.counts import Counted
from torchpolar.simulation.links import AXES

_TAIL = 0.025  # on each side of a 95% interval


@dataclass(frozen=True, kw_only=True)
class Result(Counted):
    """One point of an error-rate curve.

    Attributes:
        label: The curve's name in tables and plots.
        vnr_db: The volume-to-noise ratio, or None for a binary code.
        ebn0_db: Eb/N0, for a binary code simulated against it, or None.
        noise: The channel's parameter, σ or p.
        channel: The name of the channel's class.
        n: The lattice's dimension or the code's length.
        frames: The words sent.
        errors: The words decoded wrongly.
        symbol_errors: The wrong coordinates of a lattice, or the wrong message bits of a code.
        level_errors: The word errors by the level that failed first, the uncoded level last.
            Empty for a binary code.
        status: Why the point ended: ``"max_errors"``, ``"max_frames"``, ``"floor"``, ``"time_limit"``,
            ``"interrupted"`` or ``"skipped"``. ``"stored"`` for a point read from a file.
        seconds: The wall-clock time spent on these frames, over all runs and without compilation.
        task: A name made from the lattice, decoder and channel. Only counts of one task are ever added.
    """

    label: str
    vnr_db: float | None
    ebn0_db: float | None
    noise: float
    channel: str
    n: int
    status: str
    task: str = field(repr=False, compare=False)  # a stored task keeps the name that it was first given
    _curve: str = field(repr=False)  # as task, for every noise level
    _symbols: int = field(repr=False)  # in one frame

    @property
    def error_rate(self) -> float:
        """The word error rate, or NaN for a point with no frames."""
        return self.errors / self.frames if self.frames else math.nan

    @property
    def symbol_error_rate(self) -> float:
        """The share of wrong coordinates or message bits, or NaN where none were sent."""
        sent = self.frames * self._symbols
        return self.symbol_errors / sent if sent else math.nan

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% Clopper–Pearson interval of the word error rate."""
        wrong, right = self.errors, self.frames - self.errors
        low = float(betaincinv(wrong, right + 1, _TAIL)) if wrong else 0.0
        high = float(betaincinv(wrong + 1, right, 1 - _TAIL)) if right else 1.0
        return low, high

    @property
    def _axis(self) -> str:
        """The attribute that places this point on its curve."""
        return next(name for name in AXES if getattr(self, name) is not None)


class Results(tuple[Result, ...]):
    """A tuple of :class:`Result` that prints as a table."""

    def __new__(cls, results: Iterable[Result] = ()) -> Self:
        return super().__new__(cls, results)

    def __repr__(self) -> str:
        return "\n\n".join(_table(label, points) for label, points in curves(self).items()) or "No results"


def curves(results: Iterable[Result]) -> dict[str, list[Result]]:
    """The points of each curve, by a name of its own: curves that share a label are numbered."""
    groups: dict[tuple[str, str, str], list[Result]] = {}
    for result in results:
        groups.setdefault((result.label, result._curve, result._axis), []).append(result)
    named: dict[str, list[Result]] = {}
    for (label, _, _), points in groups.items():
        name, number = label, 1
        while name in named:
            number += 1
            name = f"{label} ({number})"
        named[name] = points
    return named


def _cells(result: Result) -> dict[str, str]:
    low, high = result.interval
    cells = {AXES[result._axis]: f"{getattr(result, result._axis):.6g}"}
    measured = {
        "Frames": f"{result.frames:,}",
        "Errors": f"{result.errors:,}",
        "Word error rate": f"{result.error_rate:.2e}" if result.errors else f"< {high:.2e}",
        "95% interval": f"{low:.2e} to {high:.2e}",
        "SER" if result.level_errors else "BER": f"{result.symbol_error_rate:.2e}",
    }
    if result.level_errors:
        measured["By level"] = " ".join(map(str, result.level_errors))
    measured["Frames/s"] = f"{result.frames / result.seconds:,.0f}" if result.seconds else "-"
    return cells | (measured if result.frames else dict.fromkeys(measured, "-")) | {"Status": result.status}


def _table(title: str, points: list[Result]) -> str:
    cells = [_cells(point) for point in points]
    rows = [list(cells[0]), *(list(row.values()) for row in cells)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join([title, *("  ".join(map(str.rjust, row, widths)) for row in rows)])
