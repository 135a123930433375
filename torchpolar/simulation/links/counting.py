"""Finds the frames that a decoder got wrong, and the level at which each failed first."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpolar.kernels.checked import CheckedKernel
from torchpolar.kernels.cpu.counting import NOT_INTEGER, list_failures
from torchpolar.kernels.cuda import operators
from torchpolar.simulation.counts import RATES
from torchpolar.simulation.links.frames import Failures, taken


def find_failures(sent: Tensor, decoded: Tensor, levels: int) -> tuple[Failures, np.ndarray]:
    """The wrong frames with their wrong symbols, and the level at which each failed first."""
    frame, symbols, level = failure_rows(sent, decoded, levels).T
    failures = {"frame": frame, "errors": symbols > 0, "symbol_errors": symbols}
    return failures | {"not_integer": level == NOT_INTEGER}, level.clip(0)


def warn_of_fractions() -> None:
    warnings.warn(
        "the decoder returned NaN or values that are not integers or lattice points, and those frames "
        "count as errors; round a soft estimate, or set straight_through",
        stacklevel=1,
    )


def rows_of(frames: np.ndarray, *batches: Any) -> list[Any]:
    """Some frames of each tensor, as float64 arrays. Anything else is handed on as it is."""
    if batches[0].device.type != "cpu":
        batches, frames = tuple(taken(frames, *batches)), np.arange(len(frames))
    return [_array(part)[frames].astype(np.float64) if isinstance(part, Tensor) else part for part in batches]


def _array(values: Tensor) -> np.ndarray:
    return (values.float() if values.dtype == torch.bfloat16 else values).numpy(force=True)


def as_tensor(decoded: Any) -> Tensor:
    """A decoder's output, which must be one real tensor or array."""
    if isinstance(decoded, np.ndarray):
        decoded = torch.from_numpy(decoded.copy())
    if not isinstance(decoded, Tensor) or decoded.is_complex():
        kind = decoded.dtype if isinstance(decoded, Tensor) else type(decoded).__name__
        raise TypeError(f"the decoder must return one real tensor, got {kind}")
    return decoded


def checked_counts(given: Any, frames: int) -> dict[str, np.ndarray]:
    """A user's counts for a batch, as int64 or float64."""
    if not isinstance(given, Mapping):
        raise TypeError(f"counts must return a dictionary of tensors, got {type(given).__name__}")
    found = {}
    for name, values in given.items():
        if not isinstance(name, str) or not name.strip() or not name.isprintable() or name in RATES:
            raise ValueError(f"a count's name must be one line of text, and not that of a rate, got {name!r}")
        column = _array(values) if isinstance(values, Tensor) else values
        if not isinstance(column, np.ndarray) or column.dtype.kind not in "biuf":
            kind = getattr(column, "dtype", type(column).__name__)
            raise TypeError(f"the count {name!r} must be a real tensor, got {kind}")
        if column.shape != (frames,):
            raise ValueError(
                f"the count {name!r} must have shape [{frames}], one value for each frame, "
                f"got {list(column.shape)}"
            )
        found[name] = column.astype(np.float64 if column.dtype.kind == "f" else np.int64)
    return found


def failure_rows(sent: Tensor, decoded: Tensor, levels: int) -> np.ndarray:
    """One row for each wrong frame: its index, its wrong symbols and the level that failed first."""
    sent, decoded = _comparable(sent, decoded)
    if sent.device.type != "cpu":
        compared = compare(sent, decoded, levels).cpu().numpy()  # the batch's one synchronisation
        frames = np.flatnonzero(compared[:, 0])
        return np.column_stack([frames, compared[frames]])
    failures = np.empty((len(sent), 3), np.int64)
    found = list_failures(sent.contiguous().numpy(), decoded.contiguous().numpy(), levels, failures)
    return failures[:found].copy()


def _compare(sent: Tensor, decoded: Tensor, levels: int) -> Tensor:
    """``[frames, 2]``: each frame's wrong symbols and first failed level, with no synchronisation.

    Levels below l are right when the error is a multiple of 2**l in every coordinate.
    """
    error = decoded - sent
    level = torch.zeros(len(sent), dtype=torch.int64, device=sent.device)
    for index in range(1, levels + 1):
        level += _all_integers(error * 0.5**index)
    level = torch.where(_all_integers(decoded), level, NOT_INTEGER)
    return torch.stack([(decoded != sent).sum(-1), level], -1)


def _all_integers(values: Tensor) -> Tensor:
    return (values - values.floor()).sum(-1) == 0  # no term is negative, and NaN reaches the sum


def _trials() -> Iterator[tuple[Tensor, Tensor, int]]:
    errors = (
        torch.tensor([0, 1, -2, 6, 4, -8, 2.0**40, 0.5, torch.nan, torch.inf]).repeat(2).diag().repeat(1, 2)
    )
    for dtype in torch.float32, torch.float64:
        sent = torch.arange(800, dtype=dtype).reshape(20, 40) % 7
        yield sent, sent + errors, 3


compare = CheckedKernel("error counting", _compare, operators.compare, _trials)


def check_shape(sent: Tensor, decoded: Tensor) -> None:
    if decoded.shape != sent.shape:
        raise ValueError(
            f"the decoder must return shape {list(sent.shape)}, one word for each frame, "
            f"got {list(decoded.shape)}"
        )


def _comparable(sent: Tensor, decoded: Tensor) -> tuple[Tensor, Tensor]:
    """Both in a dtype that holds either exactly, so that no rounding turns a wrong word right."""
    check_shape(sent, decoded)
    dtype = torch.promote_types(sent.dtype, decoded.dtype)
    return sent.to(dtype), decoded.detach().to(sent.device, dtype)
