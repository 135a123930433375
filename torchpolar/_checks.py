"""The library's limits, and checks of arguments that name the value and the cause."""

import difflib
import math
import numbers
from collections.abc import Collection
from typing import Any, TypeVar

import numpy as np

MAX_LENGTH = 2**24
MAX_DENSE_LENGTH = 2**13  # for anything that needs an n × n matrix while it is built
MAX_LEVELS = 15  # the kernels keep a point modulo 2**levels in 16 bits
MAX_LIST_SIZE = 2**20
MAX_FILE_BYTES = 2**30

_Kind = TypeVar("_Kind")


def _scalar(value: Any) -> Any:
    """Unwrap NumPy scalars and zero-dimensional arrays and tensors."""
    return value.item() if getattr(value, "ndim", None) == 0 else value


def integer(name: str, value: Any, low: int = 0, high: int | None = None) -> int:
    """``value`` as an int in ``[low, high]``. Whole floats such as ``1e6`` count."""
    value = _scalar(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if not isinstance(value, numbers.Integral) and not float(value).is_integer():
        raise ValueError(f"{name} must be an integer, got {value!r}")
    whole = int(value)  # type: ignore[call-overload]
    if whole < low or (high is not None and whole > high):
        span = f"at least {low}" if high is None else f"between {low} and {high}"
        raise ValueError(f"{name} must be {span}, got {whole}")
    return whole


def real(name: str, value: Any) -> float:
    """``value`` as a finite float."""
    value = _scalar(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, got {value}")
    return float(value)


def positive(name: str, value: Any) -> float:
    """``value`` as a finite float above zero."""
    number = real(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be positive, got {value}")
    return number


def decibels(name: str, value: Any) -> float:
    """``value`` as a float whose power of ten stays in range."""
    number = real(name, value)
    if abs(number) > 300:
        raise ValueError(f"{name} must be between -300 and 300, got {number:g}")
    return number


def probability(name: str, value: Any) -> float:
    """``value`` as a float in ``[0, 1]``."""
    number = real(name, value)
    if not 0 <= number <= 1:
        raise ValueError(f"{name} must be a probability between 0 and 1, got {value}")
    return number


def length(n: Any, name: str = "n") -> int:
    """``n`` as a block length: a power of two within the limit."""
    size = integer(name, n, 1)
    if size > MAX_LENGTH:
        raise ValueError(f"{name} must be at most the limit of {MAX_LENGTH} (2^24), got {size}")
    if size & (size - 1):
        below = 1 << (size.bit_length() - 1)
        raise ValueError(f"{name} must be a power of two, got {size} (nearest: {below}, {2 * below})")
    return size


def dense_length(n: int, purpose: str) -> None:
    """Refuse a length at which ``purpose`` would need too large a matrix."""
    if n > MAX_DENSE_LENGTH:
        raise ValueError(f"{purpose} needs a dense matrix and is limited to n ≤ {MAX_DENSE_LENGTH}, got {n}")


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """``value``, which must be one of ``options``."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")
    return value


def suggest(word: str, known: Collection[str]) -> str:
    """The end of a message about an unknown name."""
    close = difflib.get_close_matches(word, known, 1)
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(known)}"


def instance(name: str, value: Any, kind: type[_Kind]) -> _Kind:
    """``value``, which must be a ``kind``."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be a {kind.__name__}, got {type(value).__name__}")
    return value


def array(name: str, value: Any) -> np.ndarray:
    """A tensor, array or any iterable of numbers as a NumPy array."""
    if hasattr(value, "detach"):
        value = value.detach().cpu()
        return (value.double() if value.is_floating_point() else value).numpy()
    try:
        result = np.asarray(value if isinstance(value, np.ndarray) else list(value))
    except (TypeError, ValueError):
        result = None
    if result is None or result.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be a sequence or array of numbers, got {value!r:.80}")
    return result


def positions(name: str, value: Any, n: int) -> np.ndarray:
    """``value`` as distinct int64 positions in ``[0, n)``, in the order given."""
    given = array(name, value)
    if given.ndim != 1:
        raise ValueError(f"{name} must be one-dimensional, got shape {given.shape}")
    if given.dtype == bool or (given.size == n > 2 and np.isin(given, (0, 1)).all()):
        raise ValueError(f"{name} looks like a mask, but must list positions: pass numpy.flatnonzero(mask)")
    fractional = given[given != np.round(given)]
    if fractional.size:
        raise ValueError(f"{name} must hold integers, got {fractional[0]}")
    outside = given[(given < 0) | (given >= n)]
    if outside.size:
        hint = ": if they count from 1, subtract 1" if given.max() == n and given.min() > 0 else ""
        raise ValueError(f"{name} must lie between 0 and n - 1 = {n - 1}, got {outside[0]}{hint}")
    result = given.astype(np.int64)
    repeated = np.flatnonzero(np.bincount(result) > 1)
    if repeated.size:
        raise ValueError(f"{name} must be distinct, but position {repeated[0]} is repeated")
    return result


def flag(name: str, value: Any) -> bool:
    """``value`` as a bool. Text such as ``"false"`` is refused, since it would count as true."""
    value = _scalar(value)
    if value not in (True, False):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)
