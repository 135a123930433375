"""What one independent run finds at one point, and its text in a results file."""

import json
import math
import re
from contextlib import suppress
from typing import Any, NamedTuple

EFFORTS = 0.4, 1, 2, 4
IMPULSE = " impulse"  # ends the kind of a frame that its one largest noise value is enough to fail
_KIND = re.compile(rf"\d\d? -?\d{{1,4}}({IMPULSE})?")


class Part(NamedTuple):
    """What one kind of failure adds to the means over a frame. A count that the link lacks is None."""

    errors: float
    variance: float
    """Of ``errors``, from how few frames of the start its frames descend from."""
    symbol_errors: float
    code_bit_errors: float | None
    ml_errors: float | None


Parts = dict[str, Part]  # by kind


class Replicate(NamedTuple):
    """Two unbiased estimates of one point, from a start with louder noise and from one with impulses."""

    effort: float
    """One of ``EFFORTS``. It multiplies the failing frames, and from 1 up their moves too."""
    number: int
    decodes: int
    from_louder: Parts
    from_impulses: Parts
    is_erratic: bool
    """Whether the decoder's answer to a frame changed with the other frames of its batch."""
    has_fractions: bool = False
    """Whether some answers were NaN or not rounded."""
    seconds: float = 0.0

    @property
    def key(self) -> tuple[float, int]:
        return self.effort, self.number

    @property
    def highest_rate(self) -> float:
        return max(
            sum(part.errors for part in parts.values()) for parts in (self.from_louder, self.from_impulses)
        )

    def as_text(self) -> str:
        fields = {name: value for name, value in self._asdict().items() if name != "seconds"}
        return json.dumps(fields, separators=(",", ":"))

    @classmethod
    def from_text(cls, text: str, seconds: float) -> "Replicate":
        with suppress(ValueError, TypeError, AttributeError, OverflowError, RecursionError):
            read = cls(**json.loads(text), seconds=seconds)
            if read.effort in EFFORTS and all(
                type(each) is int and each >= 0 for each in (read.number, read.decodes)
            ):
                return read._replace(
                    from_louder=_parts(read.from_louder), from_impulses=_parts(read.from_impulses)
                )
        raise ValueError(f"replicate must hold what simulate_rare wrote there, got {text!r:.80}")


def level_of(kind: str) -> int:
    return int(kind.split()[0])


def _parts(read: Any) -> Parts:
    parts = {kind: Part(*values) for kind, values in read.items()}
    for kind, part in parts.items():
        sums = [*part[:3], part.code_bit_errors or 0, part.ml_errors or 0]
        if not _KIND.fullmatch(kind) or not all(each >= 0 and math.isfinite(each) for each in sums):
            raise ValueError(kind)
    return parts
