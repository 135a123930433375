"""What a simulation gives back: counts, and the rates and intervals that follow from them."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import betaincinv

from torchpolar import _checks
from torchpolar._files import StrPath, atomic_write
from torchpolar.simulation import tables
from torchpolar.simulation.axes import AXES
from torchpolar.simulation.counts import COUNTS, RATES, Counted
from torchpolar.simulation.figures import latex, pgfplots
from torchpolar.simulation.rates import Origin, Rate, check_rate, is_measured, on_axis, shared_axis

_TAIL = 0.025  # on each side of a 95% interval


@dataclass(frozen=True, kw_only=True)
class Result(Counted):
    """One point of an error-rate curve.

    Build one from counts of your own with a label, a place on an axis, ``frames`` and ``errors``. For rates
    without counts, use ``Results.published``.

    Attributes:
        label: The curve's name in tables and plots.
        vnr_db, ebn0_db, esn0_db, snr_db: Where the point lies. Each is None where it does not apply, or is
            not known to hold for the channel.
        noise: The channel's parameter, σ or p.
        channel: The name of the channel's class.
        link: The name of the class of a link of your own.
        n: The lattice's dimension or the code's length.
        k: The bits in a message, or None for a lattice.
        frames: The words sent.
        errors: The words decoded wrongly.
        symbol_errors: The wrong coordinates of a lattice, or the wrong message bits of a code.
        level_errors: The word errors by the level that failed first, the uncoded level last.
            Empty for a code.
        code_bit_errors: The wrong bits among all n of a binary code's word, or None.
        ml_errors: The word errors in which the decoded word was likelier than the sent one, so that maximum
            likelihood fails too. It is None unless the channel's likelihood is known.
        counts: The sums of your own counts, by name.
        status: Why the point ended: ``"max_errors"``, ``"max_frames"``, ``"floor"``, ``"time_limit"``,
            ``"interrupted"`` or ``"skipped"``. ``"stored"`` for a point read from a file, and ``"given"``
            or ``"published"`` for one that you built.
        seconds: The wall-clock time spent on these frames, over all runs and without compilation.
        task: A name made from the lattice, decoder and channel. Only counts of one task are ever added.

    >>> mine = Result(label="Mine", ebn0_db=2.0, frames=1000, errors=10)
    >>> mine.error_rate, round(mine.interval[1], 4)
    (0.01, 0.0183)
    """

    label: str
    vnr_db: float | None = None
    ebn0_db: float | None = None
    noise: float | None = None
    channel: str = ""
    n: int = 0
    status: str = "given"
    task: str = field(default="", repr=False, compare=False)  # a stored task keeps its first name
    _curve: str = field(default="", repr=False)  # as task, for every noise level
    _symbols: int = field(default=0, repr=False)  # in one frame
    esn0_db: float | None = None
    snr_db: float | None = None
    _given: str | None = field(default=None, repr=False, compare=False)  # the axis that it was given on
    k: int | None = field(default=None, compare=False)
    link: str = ""
    _rates: Mapping[str, float] = field(default_factory=dict, repr=False, hash=False)  # published ones

    _is_estimate: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if not self.task:  # or else a simulation counted it
            vars(self).update(_checked_fields(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        k = None if state["level_errors"] else state["_symbols"]
        vars(self).update({"counts": {}, "_rates": {}, "k": k} | state)  # which older pickles lack

    @property
    def error_rate(self) -> float:
        """The word error rate, or NaN for a point with no frames."""
        return self._rate("error_rate", self.errors, 1)

    @property
    def symbol_error_rate(self) -> float:
        """The share of wrong coordinates or message bits, or NaN where they were not counted."""
        counted = self.symbol_errors or not self.errors or self.task
        return self._rate("symbol_error_rate", self.symbol_errors if counted else None, self._symbols)

    @property
    def code_bit_error_rate(self) -> float:
        """The share of wrong bits among all n of each codeword, or NaN where they were not counted."""
        return self._rate("code_bit_error_rate", self.code_bit_errors, self.n)

    @property
    def ml_error_rate(self) -> float:
        """An estimate of a lower bound on the word error rate of maximum likelihood, or NaN."""
        return self._rate("ml_error_rate", self.ml_errors, 1)

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% Clopper–Pearson interval of the word error rate. With no frames it is 0 to 1."""
        return clopper_pearson(self.errors, self.frames)

    def _shown(self, name: str) -> Rate:
        """A rate, or the mean of a user's count. Tables, plots and exports take theirs from here alone."""
        value = getattr(self, name) if name in RATES else self._rate(name, self.counts.get(name), 1)
        origin: Origin = "counted"
        if not self.frames:
            origin = "published" if self.status == "published" else "estimated"
        if origin == "published" or math.isnan(value):
            return Rate(value, None, origin)
        if name == "ml_error_rate" and self.frames:
            return Rate(value, clopper_pearson(self.ml_errors or 0, self.frames), origin)
        return Rate(value, self.interval if name == "error_rate" else None, origin)

    def _rate(self, name: str, count: float | None, each: int) -> float:
        if self.frames and each and count is not None:
            return count / (self.frames * each)
        return self._rates.get(name, math.nan)

    @property
    def _axis(self) -> str:
        """The attribute that places this point on its curve."""
        return self._given or next(key for key in AXES if getattr(self, key) is not None)


def _checked_fields(given: Result) -> dict[str, Any]:
    """The fields of a result that a user built, as plain numbers."""
    if not isinstance(given.label, str):
        raise TypeError(f"label must be text, got {given.label!r}")
    found: dict[str, Any] = {
        key: _checks.real(key, getattr(given, key)) for key in AXES if getattr(given, key) is not None
    }
    if not found:
        raise ValueError(f"a result needs its place on an axis: give one of {', '.join(AXES)}")
    frames, n = _checks.integer("frames", given.frames), _checks.integer("n", given.n)
    errors = _checks.integer("errors", given.errors, 0, frames)
    k = (given._symbols or None) if given.k is None and not given.level_errors else given.k
    k = None if k is None else _checks.integer("k", k)
    symbols = given._symbols or (n if k is None and given.level_errors else k or 0)
    found |= {"frames": frames, "errors": errors, "n": n, "k": k, "_symbols": symbols}
    limits = {"symbol_errors": errors * symbols, "code_bit_errors": frames * n, "ml_errors": errors}
    for name, most in limits.items():
        if count := getattr(given, name):
            if errors and not most:
                raise ValueError(f"{name} needs {'n' if name == 'code_bit_errors' else 'k'}, to give a rate")
            found[name] = _checks.integer(name, count, 0, most)
    return found


def clopper_pearson(wrong: int, total: int) -> tuple[float, float]:
    """The 95% interval of a probability that gave ``wrong`` in ``total`` trials."""
    low = float(betaincinv(wrong, total - wrong + 1, _TAIL)) if wrong else 0.0
    high = float(betaincinv(wrong + 1, total - wrong, 1 - _TAIL)) if wrong < total else 1.0
    return low, high


class Results(tuple[Result, ...]):
    """A tuple of :class:`Result` that prints as a table."""

    def __new__(cls, results: Iterable[Result] = ()) -> Self:
        return super().__new__(cls, results)

    def __add__(self, other: Any) -> Self:
        return type(self)(super().__add__(other))

    @classmethod
    def published(cls, label: str, **columns: Any) -> Self:
        """A curve whose counts are not known, from the values on one axis and one or more rates.

        The rates are ``error_rate``, ``symbol_error_rate``, ``code_bit_error_rate`` and ``ml_error_rate``.

        >>> Results.published("GLD", vnr_db=[0.78, 0.99], error_rate=[1e-2, 1e-3])[1].error_rate
        0.001
        """
        if unknown := sorted(columns.keys() - {*AXES, *RATES}):
            raise TypeError(f"unknown column {unknown[0]!r}; {_checks.suggest(unknown[0], [*AXES, *RATES])}")
        if not columns.keys() & set(RATES):
            raise ValueError(f"a published curve needs one of {', '.join(RATES)}")
        lists = {name: np.atleast_1d(values).tolist() for name, values in columns.items()}
        if len({len(values) for values in lists.values()}) > 1:
            lengths = ", ".join(f"{len(values)} of {name}" for name, values in lists.items())
            raise ValueError(f"the columns must have one length, got {lengths}")
        points = [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]
        rates = [
            {name: _checks.probability(name, p.pop(name)) for name in RATES if name in p} for p in points
        ]
        return cls(
            Result(label=label, status="published", _rates=each, **point)
            for point, each in zip(points, rates, strict=True)
        )

    def __repr__(self) -> str:
        return "\n\n".join(tables.as_text(*curve) for curve in curves(self).items()) or "No results"

    def _repr_html_(self) -> str:
        """The same tables, for a notebook."""
        return "".join(tables.as_html(*curve) for curve in curves(self).items()) or "No results"

    def to_latex(
        self, path: StrPath | None = None, *, rate: str = "error_rate", axis: str | None = None
    ) -> str:
        """A LaTeX ``tabular`` of each point's counts, rate and 95% interval. It needs ``booktabs``.

        A point with no errors shows its upper limit, an estimate is marked, and a skipped point is left out.
        Curves on different axes get a ``tabular`` each.

        Args:
            path: A file to write it to as well.
            rate, axis: As for :func:`plot`.
        """
        return _written(latex.tabulars(curves(on_axis(self._measured(rate), axis)), rate), path)

    def to_pgfplots(
        self, path: StrPath | None = None, *, rate: str = "error_rate", axis: str | None = None
    ) -> str:
        """A ``tikzpicture`` of the curves that :func:`plot` draws, without bounds. It needs ``pgfplots``.

        Each curve is a plain table of the place, the rate, and how far its 95% interval reaches below and
        above it. Points with no errors have a table of their upper limits.

        Args:
            path: A file to write it to as well.
            rate, axis: As for :func:`plot`.
        """
        points = self._measured(rate)
        return _written(pgfplots.picture(curves(on_axis(points, axis or shared_axis(points))), rate), path)

    def _measured(self, rate: str) -> list[Result]:
        check_rate(self, rate)
        if points := list(filter(is_measured, self)):
            return points
        raise ValueError("there are no measured points to export")

    def to_pandas(self) -> Any:
        """A ``DataFrame`` with a row for each point: its attributes, rates, interval and your own counts."""
        import pandas

        names = [
            "label",
            *AXES,
            "channel",
            "n",
            *(n for n in COUNTS if n != "counts"),
            *RATES,
            "status",
            "task",
        ]
        rows = [[*(getattr(result, name) for name in names), *result.interval] for result in self]
        table = pandas.DataFrame(rows, columns=[*names, "interval_low", "interval_high"])
        if any(is_estimate := [result._is_estimate for result in self]):
            table["estimated"] = is_estimate
            for name in "reliable", "reason", "replicates", "decodes":
                table[name] = [getattr(result, name, None) for result in self]
        own = pandas.DataFrame([dict(result.counts) for result in self])
        return table.join(own.rename(columns={name: f"{name}_count" for name in table.columns}))


def _written(text: str, path: StrPath | None) -> str:
    if path is not None:
        with atomic_write(path) as file:
            file.write(text.encode())
    return text


def curves(results: Iterable[Result]) -> dict[str, list[Result]]:
    """The points of each curve, by a name of its own: curves that share a label are numbered."""
    results = list(results)
    # A user's decoder has another name where it is estimated. A label's only such curve is still one curve.
    names: dict[tuple[str, bool], set[str]] = {}
    for result in results:
        names.setdefault((result.label, result._is_estimate), set()).add(result._curve)
    groups: dict[tuple[str, str, str], list[Result]] = {}
    for result in results:
        counted, estimated = (names.get((result.label, each), set()) for each in (False, True))
        curve = min(counted) if len(counted) == len(estimated) == 1 else result._curve
        groups.setdefault((result.label, curve, result._axis), []).append(result)
    named: dict[str, list[Result]] = {}
    repeats: Counter[str] = Counter()
    for (label, _, _), points in groups.items():
        name = label
        while name in named:
            repeats[label] += 1
            name = f"{label} ({repeats[label] + 1})"
        named[name] = points
    return named
