"""An estimated point: its replicates combined, with an interval, and any reason to doubt them."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from scipy.special import stdtrit

from torchpolar.simulation.counts import Counts
from torchpolar.simulation.rare.replicates import IMPULSE, Part, Parts, Replicate, level_of
from torchpolar.simulation.rates import Rate
from torchpolar.simulation.results import Result

FEWEST_REPLICATES = 8
_FEWEST_ANCESTORS = 30
_FEWEST_EACH = 2  # ancestors a replicate. With fewer, most replicates are too low, and seem to agree
_WIDEST = 0.3  # relative standard error, past which the replicates are too skewed for an interval
_SIGNIFICANT = 2.5  # standard errors by which one start must find more of a kind, to replace the other
_SURER = 4  # times the ancestors of a kind, at which the start with impulses is the better for it
_MOST_UNSETTLED = 0.5  # of the estimate, in failures that the start which was left out has found
_CONTRADICTS = 3  # times the upper limit. By Markov's inequality, an unbiased mean is seldom that high
_ABSENT = Part(0, 0, 0, 0, 0)


@dataclass(frozen=True, kw_only=True)
class Estimate(Result):
    """A point of :func:`simulate_rare`. It is a :class:`Result` whose ``frames`` and ``errors`` are 0.

    Its rates are estimates, and NaN if no replicate gave any. Only ``error_rate`` has an ``interval``, and
    only that is judged.

    Attributes:
        reliable: Whether the estimate passed all checks. Do not quote one that did not.
        reason: Why it is not reliable, or else empty.
        precision: The relative standard error, widened for a small number of replicates.
        replicates: The independent runs behind it.
        ancestors: The effective number of independent failures that its failing frames descend from.
        decodes: The frames that were decoded for it. The points of one run share them evenly.
        level_error_rates: For a lattice, the error rate by the level that failed first.
        status: ``"precision"``, ``"max_replicates"``, ``"out_of_reach"`` if more replicates would not help,
            ``"time_limit"``, ``"interrupted"``, ``"skipped"``, or ``"stored"`` if it was read from a file.
    """

    _is_estimate: ClassVar[bool] = True

    reliable: bool = False
    reason: str = "no replicate has finished, and only whole ones count"
    precision: float = math.inf
    replicates: int = 0
    ancestors: float = 0.0
    decodes: int = 0
    level_error_rates: tuple[float, ...] = ()
    _interval: tuple[float, float] = field(default=(0.0, 1.0), repr=False)
    _is_hopeless: bool = field(default=False, repr=False)  # whatever the effort
    _is_contradicted: bool = field(default=False, repr=False)  # by replicates of another effort

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% interval of the word error rate. It means little unless the estimate is ``reliable``."""
        return self._interval

    @property
    def _needs_more_effort(self) -> bool:
        return 0 < self.ancestors < _FEWEST_EACH * self.replicates or self._is_contradicted

    def _shown(self, name: str) -> Rate:
        shown = super()._shown(name)
        return shown if self.reliable else Rate(shown.value, None, "doubted")


class _FromOneStart:
    """The ``Part`` of each replicate and kind, as ``parts[replicate, kind, field]``."""

    def __init__(self, found: list[Parts], kinds: list[str]) -> None:
        self.parts = np.array([[each.get(kind, _ABSENT) for kind in kinds] for each in found], float)
        rates, variances = self.parts[..., 0], self.parts[..., 1]
        self.rates = rates.mean(0)
        self.variances = np.maximum(rates.var(0), variances.mean(0)) / len(found)
        self.ancestors = self.rates**2 / self.variances.clip(min=np.finfo(float).tiny)

    def exceeds(self, other: "_FromOneStart") -> np.ndarray:
        """In which kinds this start clearly found more. A poor start nearly always finds too little."""
        return self.rates - other.rates > _SIGNIFICANT * np.sqrt(self.variances + other.variances)


def estimated(
    blank: Result, replicates: Sequence[Replicate], status: str, effort: float | None = None
) -> Estimate:
    """The estimate at ``blank``'s place, from the replicates of one effort. Others can only doubt it."""
    fields: dict[str, Any] = vars(blank) | vars(Counts(level_errors=(0,) * len(blank.level_errors)))
    fields |= {
        "status": status,
        "decodes": sum(each.decodes for each in replicates),
        "seconds": sum(each.seconds for each in replicates),
    }
    effort = effort or _best_effort(replicates)
    others = [each.highest_rate for each in replicates if each.effort != effort]
    replicates = [each for each in replicates if each.effort == effort]
    fields["replicates"] = len(replicates)
    kinds = sorted({kind for each in replicates for kind in (*each.from_louder, *each.from_impulses)})
    if kinds:
        fields |= _combined(blank, replicates, kinds)
        if others and (other_rate := sum(others) / len(others)) > _CONTRADICTS * fields["_interval"][1]:
            reason = (
                f"replicates of another effort found {other_rate:.0e}, by failures that these have missed"
            )
            fields |= {"reliable": False, "reason": reason, "_is_contradicted": True}
    elif replicates:
        reason = "the error rate is below 1e-60, or no noise makes errors common"
        fields |= {"reason": reason, "_is_hopeless": len(replicates) >= FEWEST_REPLICATES}
    return Estimate(**fields)


def _best_effort(replicates: Sequence[Replicate]) -> float:
    """The highest, but a lower one while that has too few replicates and the lower has enough."""
    counts = Counter(each.effort for each in replicates)
    return max(counts, key=lambda effort: (counts[effort] >= FEWEST_REPLICATES, effort), default=1)


def _combined(blank: Result, replicates: Sequence[Replicate], kinds: list[str]) -> dict[str, Any]:
    """Each kind of failure comes from the start that suits it, unless the other clearly found more."""
    louder = _FromOneStart([each.from_louder for each in replicates], kinds)
    impulses = _FromOneStart([each.from_impulses for each in replicates], kinds)
    is_impulse = np.array([kind.endswith(IMPULSE) for kind in kinds]) & (impulses.rates > 0)
    suits_impulses = is_impulse | (impulses.ancestors > _SURER * louder.ancestors)
    takes_impulses = np.where(suits_impulses, ~louder.exceeds(impulses), impulses.exceeds(louder))
    parts = np.where(takes_impulses[:, None], impulses.parts, louder.parts)
    # Impulses may miss some failures of a kind. Those may be all that louder noise found, or only its excess.
    louder_more = np.where(impulses.exceeds(louder), louder.rates, (louder.rates - impulses.rates).clip(0))
    maybe_missed = louder_more[takes_impulses & ~is_impulse].sum()
    unsettled = maybe_missed + (impulses.rates - louder.rates).clip(0)[~takes_impulses].sum()

    count, each_rate, mean = len(replicates), parts[..., 0].sum(1), Part(*parts.sum(1).mean(0).tolist())
    rate = mean.errors
    ancestors = count * rate**2 / mean.variance if mean.variance else 0.0
    spread = float(each_rate.std(ddof=1)) / rate / math.sqrt(count) if count > 1 and rate else math.inf
    # Both measure the same error. The replicates may agree by chance, and the ancestors hide no such luck.
    error = max(spread, 1 / math.sqrt(ancestors)) if ancestors else math.inf
    reach = float(stdtrit(max(count - 1, 1), 0.975)) * error  # of the interval, in the logarithm

    is_erratic = 2 * sum(each.is_erratic for each in replicates) >= count
    reason = _doubt(is_erratic, count, ancestors, spread, unsettled > _MOST_UNSETTLED * rate)
    levels = np.bincount([level_of(kind) for kind in kinds], parts[..., 0].mean(0), len(blank.level_errors))
    return {
        "reliable": not reason,
        "reason": reason,
        "precision": reach / 1.96,
        "ancestors": ancestors,
        "level_error_rates": tuple(levels.tolist()) if blank.level_errors else (),
        "_interval": (
            rate * math.exp(-reach),
            min(float(rate * math.exp(min(reach, 700)) + maybe_missed), 1.0),
        ),
        "_is_hopeless": is_erratic and count >= FEWEST_REPLICATES,
        "_rates": {
            "error_rate": min(rate, 1.0),
            **_known("symbol_error_rate", mean.symbol_errors, blank._symbols),
            **_known("code_bit_error_rate", mean.code_bit_errors, blank.n),
            **_known("ml_error_rate", mean.ml_errors, 1),
        },
    }


def _doubt(is_erratic: bool, count: int, ancestors: float, spread: float, is_unsettled: bool) -> str:
    if is_erratic:
        return "the decoder's answer to a frame is random, or depends on the other frames of its batch"
    if count < FEWEST_REPLICATES:
        return f"it has {count} of the {FEWEST_REPLICATES} replicates that an interval needs"
    if ancestors < (needed := max(_FEWEST_ANCESTORS, _FEWEST_EACH * count)):
        return (
            f"the failing frames descend from about {ancestors:.0f} ancestors, where {needed} are "
            "needed: the way of failing that matters here is rare at the start"
        )
    if spread > _WIDEST:
        return f"the replicates disagree, and leave a standard error of {spread:.0%}"
    if is_unsettled:
        return "the start with impulses and the start with louder noise find different failures"
    return ""


def _known(name: str, mean: float | None, each: int) -> dict[str, float]:
    return {} if mean is None or math.isnan(mean) or not each else {name: mean / each}
