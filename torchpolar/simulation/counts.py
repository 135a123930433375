"""What is counted in a simulation. Counts add by name, and each has a column of the results file."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from itertools import zip_longest
from typing import Any

import numpy as np


@dataclass(frozen=True, kw_only=True)
class Counted:
    """The fields that ``Counts`` and ``Result`` share. A new count is one more line here."""

    frames: int = 0
    errors: int = 0
    symbol_errors: int = 0
    level_errors: tuple[int, ...] = ()
    seconds: float = field(default=0.0, compare=False)
    # A count whose default is None may be unknown: older rows lack it, and not every link has it.
    code_bit_errors: int | None = field(default=None, compare=False)
    ml_errors: int | None = field(default=None, compare=False)


COUNTS = tuple(count.name for count in fields(Counted))


class Counts(Counted):
    """What was seen in some frames."""

    @classmethod
    def of(cls, counted: Counted) -> "Counts":
        return cls(**{name: getattr(counted, name) for name in COUNTS})

    @classmethod
    def summing(cls, columns: Mapping[str, np.ndarray], **others: Any) -> "Counts":
        """The totals of what some frames add to each count. A column with two dimensions gives a tuple."""
        totals: dict[str, Any] = {
            name: column.sum(0).tolist() for name, column in columns.items() if name in COUNTS
        }
        totals |= {name: tuple(total) for name, total in totals.items() if isinstance(total, list)}
        return cls(**others, **totals)

    def __add__(self, other: "Counts") -> "Counts":
        return self._plus(other, 1) if self.frames or not other.frames else other

    def __sub__(self, other: "Counts") -> "Counts":
        return self._plus(other, -1)

    def _plus(self, other: "Counts", sign: int) -> "Counts":
        if not other.frames:
            return self
        return Counts(**{name: _sum(getattr(self, name), getattr(other, name), sign) for name in COUNTS})

    def possible(self, symbols: int) -> bool:
        """Whether frames of this many symbols can give these counts."""
        return (
            0 <= self.errors <= self.frames
            and 0 <= self.symbol_errors <= self.errors * symbols
            and self.errors <= max(self.symbol_errors, self.code_bit_errors or 0)
            and 0 <= (self.ml_errors or 0) <= self.errors
            and all(count >= 0 for count in self.level_errors)
            and (not self.level_errors or sum(self.level_errors) == self.errors)
        )


def _sum(a: Any, b: Any, sign: int) -> Any:
    if a is None or b is None:
        return None
    if isinstance(a, tuple):
        return tuple(x + sign * y for x, y in zip_longest(a, b, fillvalue=0))
    total = a + sign * b
    return max(0.0, total) if isinstance(total, float) else total  # two runs time the same frames differently
