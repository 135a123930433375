"""Checks what a user asks to simulate, once. The rest of the engine takes the ``Experiment`` as it is."""

import math
import re
import time
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, TypedDict

import torch
from torch import Tensor, nn

from torchpolar import _checks, _tensors
from torchpolar._modules import has_our_class
from torchpolar.simulation.axes import AXES, NOISE
from torchpolar.simulation.engine.runner import Runner, device_of, tensors_of
from torchpolar.simulation.identity.digests import check_initialised, twelve_digits
from torchpolar.simulation.links import Link, Point, link_for
from torchpolar.simulation.points import Points, channel_name, default_family
from torchpolar.simulation.results import Result

MAX_LABEL_LENGTH = 500
MAX_POINTS = 10_000


class Options(TypedDict, total=False):
    """The options that :func:`simulate` documents and :func:`find_threshold` shares."""

    channel: Callable[[float], Any] | None
    counts: Callable[[Tensor, Tensor], Mapping[str, Tensor]] | None
    label: str | None
    task_name: str | None
    device: str | torch.device | None
    dtype: torch.dtype | None
    batch_size: int | None
    cluster: Any
    progress: bool


class Experiment(NamedTuple):
    """A link, a decoder and a family of channels: one curve."""

    runner: Runner
    points: Points
    label: str
    is_rare: bool = False  # whether its error rates are estimated

    def point(self, axis: str, value: float) -> tuple[Point, Result]:
        """What the workers need for one noise level, and its result with no frames and no task yet."""
        value = float(twelve_digits(_checks.real(axis, value))) + 0.0  # 0.1 + 0.2 is the same point as 0.3
        link, point = self.runner.link, self.points.at(axis, value)
        position: dict[str, Any] = self.points.position(axis, value, point)
        shown = [each.key for each in (*link._axes, NOISE) if each.key in position]
        blank = Result(
            label=self.label,
            **position,
            channel=channel_name(point.channel),
            link="" if has_our_class(link) else type(link).__name__,
            n=link.n,
            k=None if link._levels else link.k,
            level_errors=(0,) * link._levels,
            status="skipped",
            _symbols=link.k,
            _given=shown[0] if axis == NOISE.key else axis,
        )
        return point, blank


def checked_experiment(
    source: Any, decoder: Any, seed: int, options: Options, arguments: Iterable[str] = ()
) -> Experiment:
    """``arguments`` are the caller's own, for which an unknown option might have been meant."""
    link = link_for(source)
    if unknown := sorted(options.keys() - Options.__annotations__.keys()):
        foreign = AXES.keys() - {axis.key for axis in (*link._axes, NOISE)}
        known = [*(name for name in arguments if name not in foreign), *Options.__annotations__]
        raise TypeError(f"unknown option {unknown[0]!r}; {_checks.suggest(unknown[0], known)}")
    link._check_decoder(decoder)
    for module in source, decoder:
        if isinstance(module, nn.Module):
            check_initialised(module)
    batch_size, task_name, counts = options.get("batch_size"), options.get("task_name"), options.get("counts")
    if counts is not None and not callable(counts):
        raise TypeError(f"counts must be a function (sent, decoded) -> {{name: tensor}}, got {counts!r:.80}")
    runner = Runner(
        link,
        decoder,
        _device(options.get("device"), device_of(decoder) or device_of(source)),
        _dtype(options.get("dtype"), decoder, source),
        None if batch_size is None else _checks.integer("batch_size", batch_size, 1, 2**30 // link.n),
        None if task_name is None else _one_line("task_name", task_name),
        counts,
    )
    seed = _checks.integer("seed", seed, 0, 2**64 - 1)
    points = Points(link, options.get("channel"), seed, runner.dtype, runner.device, runner.task_name)
    label = options.get("label")
    label = _default_label(link, decoder, points.example.channel) if label is None else label
    return Experiment(runner, points, _one_line("label", label))


def checked_points(**axes: Any) -> tuple[str, list[Any]]:
    """The one axis that was given, and its values."""
    given = [name for name, values in axes.items() if values is not None]
    if len(given) != 1:
        raise ValueError(f"give the points as one of {', '.join(axes)}, got {' and '.join(given) or 'none'}")
    (axis,) = given
    values = axes[axis]
    if isinstance(values, str) or not isinstance(values, Iterable) or getattr(values, "ndim", 1) == 0:
        return axis, [values]
    values = [value for value, _ in zip(values, range(MAX_POINTS + 1), strict=False)]
    if not 0 < len(values) <= MAX_POINTS:
        raise ValueError(f"{axis} must hold 1 to {MAX_POINTS} points, got {'more' if values else 'none'}")
    return axis, values


def deadline_after(time_limit: float | None) -> float:
    return math.inf if time_limit is None else time.monotonic() + _checks.positive("time_limit", time_limit)


def _default_label(link: Link, decoder: Any, channel: Any) -> str:
    parts = [link._name()]
    if callable(decoder):
        parts.append(getattr(decoder, "__name__", type(decoder).__name__))
    if (list_size := getattr(decoder, "list_size", 1)) != 1:
        parts.append(f"list {list_size}")
    if type(channel) is not default_family(link):
        parts.append(type(channel).__name__)
    return ", ".join(parts)


def _one_line(name: str, text: Any) -> str:
    if not isinstance(text, str):
        raise TypeError(f"{name} must be text, got {text!r}")
    text = unicodedata.normalize("NFC", text.strip())
    if not 0 < len(text) <= MAX_LABEL_LENGTH or re.search("[\0-\x1f\ud800-\udfff]", text):
        raise ValueError(f"{name} must be one line of 1 to {MAX_LABEL_LENGTH} characters, got {text!r:.80}")
    return text


def _device(device: str | torch.device | None, default: torch.device | None) -> torch.device:
    given = (default or "cpu") if device is None else device
    try:
        chosen = torch.device(given)
    except (RuntimeError, TypeError):
        chosen = None
    if chosen is not None:
        _tensors.check_float64(chosen, "a simulation")
    if chosen is None or chosen.type not in ("cpu", "cuda"):
        raise ValueError(f"device must be 'cpu', 'cuda' or such as 'cuda:1', got {given!r}")
    return chosen


def _dtype(dtype: torch.dtype | None, decoder: Any, source: nn.Module) -> torch.dtype:
    if dtype is None:
        floats = {
            tensor.dtype
            for tensor in (*tensors_of(decoder), *source.parameters())
            if tensor.is_floating_point()
        }
        return torch.float64 if floats == {torch.float64} else torch.float32
    if dtype not in (torch.float32, torch.float64):
        raise ValueError(f"dtype must be torch.float32 or torch.float64, got {dtype!r}")
    return dtype
