"""``torchpolar simulate``: the curves of a config, as tables, a results file and a plot."""

import functools
import logging
import math
import time
from collections.abc import Callable, Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

import torch

from torchpolar import _checks
from torchpolar.cli.arguments import Parser
from torchpolar.cli.build import channel_family, checkpoint_in, source_and_decoder, with_options
from torchpolar.cli.config import ConfigError, Section, output_path, read_config, read_flags
from torchpolar.cli.trained import NETWORK_HELP
from torchpolar.simulation import Result, Threshold, find_threshold, simulate, simulate_rare
from torchpolar.simulation.axes import AXES
from torchpolar.simulation.experiment import MAX_POINTS
from torchpolar.simulation.figures.images import check_plot_path, save_plot
from torchpolar.simulation.links import SOURCES
from torchpolar.simulation.sweep import check_arguments
from torchpolar.simulation.threshold import check_search

CURVE_KEYS = {
    "lattice": "a shipped name, a saved file, a basis file, or {n: ..., k: ..., sigma: ...}",
    "code": "a shipped name, a code or matrix file, {n: ..., k: ..., ebn0_db: ...}, a nested lattice code as "
    "{n: ..., rate: ..., error_rate: ...}, or {name: BICM, ...} or {name: multilevel_code, ...}",
    "decoder": "options such as {list_size: 8}, a class, or {checkpoint: PATH or a shipped name}",
    "channel": "a class, with any options but its noise level",
    "label": "the curve's name",
    "task_name": "vouches that runs with this name are one experiment",
    "vnr_db": "the points of a lattice: a list, or {start: ..., stop: ..., step: ...}",
    "ebn0_db": "the points of a binary code or a signal code",
    "esn0_db": "the points of a binary code",
    "snr_db": "the points of a signal code",
    "noise": "the points as the channel's sigma or p",
    "threshold": "search for the point that gives this word error rate",
    "axis": "the axis of that search, such as ebn0_db",
    "max_frames": "the most frames for a point",
    "max_errors": "the word errors that end a point, or null",
    "floor": "skip points beyond the first one below this error rate",
    "rare": "true, or {precision: ..., max_replicates: ...}, estimates the points as simulate_rare does",
    "seed": "runs with different seeds add",
    "device": "cpu or cuda",
    "dtype": "float32 or float64",
    "batch_size": "frames in each call of the decoder",
    "cluster": "a Dask scheduler's address",
}
RUN_KEYS = {
    "time_limit": "seconds for the whole run",
    "out": "the results file; by default runs/NAME.csv for NAME.yaml",
    "plot": "the image, or null; by default beside the results file",
}
_POINT_KEYS = (*AXES, "threshold")
_SWEEP_ONLY = ("max_frames", "floor", "time_limit")
_COUNTING_ONLY = ("max_frames", "max_errors", "floor")  # which other curves of the config may need


def main(argv: Sequence[str]) -> None:
    parser = Parser(
        "torchpolar simulate",
        "Measure error rates. Run it again to go on after an interruption, or with higher limits.",
        "Flags are YAML and override the config, as in --vnr-db '[1, 1.5]' --max-frames 1e7.",
    )
    parser.add_argument("config", nargs="?", metavar="CONFIG.yaml", help="the same keys, as YAML")
    parser.add_argument("--example", action="store_true", help="print a starter config")
    parser.add_argument("--network", metavar="MODULE.NAME", help=NETWORK_HELP)
    parser.add_keys(CURVE_KEYS | RUN_KEYS)
    given = vars(parser.parse_args(argv))
    path, network = given.pop("config"), given.pop("network")
    if given.pop("example"):
        print((files("torchpolar.cli") / "starter.yaml").read_text("utf-8"), end="")
        return
    if path is None and not given:
        parser.error("give a config; --example prints one")
    flags = read_flags(given)
    config = Section(flags.place) if path is None else read_config(path)
    config.check_keys([*CURVE_KEYS, *RUN_KEYS, "curves"])
    _run(config, flags, Path("runs", f"{Path(path or 'results').stem}.csv"), network)


def _run(config: Section, flags: Section, default_out: Path, network: str | None) -> None:
    run = config.overlaid(flags)
    with run.blame():
        out = output_path("out", run.get("out", str(default_out)))
        image = output_path("plot", run.get("plot", out and str(out.with_suffix(".png"))))
        limit = (
            math.inf if run.get("time_limit") is None else _checks.positive("time_limit", run["time_limit"])
        )
    if image:
        with run.blame("plot"):
            check_plot_path(image)
            if out and image.resolve() == out.resolve():
                raise ValueError(f"the plot would overwrite the results file {out}")
    # Everything is built and checked first, so that a mistake in the last curve does not wait for the others.
    curves = [(curve, _call(curve, out, network)) for curve in _curves(config, flags)]
    if network is not None and not any(checkpoint_in(curve.get("decoder")) for curve, _ in curves):
        raise ValueError("--network needs a decoder such as {checkpoint: PATH}, whose weights it gets")
    deadline = time.monotonic() + limit
    results: list[Result] = []
    for curve, call in curves:
        time_left = {"time_limit": max(deadline - time.monotonic(), 1e-9)} if limit < math.inf else {}
        with curve.blame():
            outcome = call(**time_left)
        print(outcome, end="\n\n", flush=True)
        results += outcome.results if isinstance(outcome, Threshold) else outcome
    if out:
        print(f"Counts: {out}")
    if image:
        save_plot(results, image)
        print(f"Plot:   {image}")


def _curves(config: Section, flags: Section) -> list[Section]:
    """Each curve's keys: flags over its own, over those at the top of the config."""
    entries = config.get("curves", [Section(config.place)])
    if not isinstance(entries, list) or not entries or not all(isinstance(e, Section) for e in entries):
        raise ConfigError(
            f"{config.places['curves']}: curves must be a list of mappings, such as '- label: SC'"
        )
    curves = []
    for entry in entries:
        entry.check_keys(CURVE_KEYS)
        curve = config.overlaid(entry)
        for layer in (entry, flags):
            earlier, curve = curve.get("decoder"), curve.overlaid(layer)
            if layer is flags and "decoder" in flags:
                curve["decoder"] = with_options(earlier, flags["decoder"])
            for rivals in (_POINT_KEYS, SOURCES):
                if any(layer.get(key) is not None for key in rivals):
                    for key in set(rivals) - layer.keys():
                        curve.pop(key, None)
        curves.append(curve)
    return curves


def _call(curve: Section, out: Path | None, network: str | None) -> Callable[..., Any]:
    """The library call that a curve's keys stand for."""
    source, decoder = source_and_decoder(curve, network)
    # An empty key means its default, except that max_errors: null lifts the limit.
    options = {key: curve[key] for key in CURVE_KEYS if curve.get(key) is not None}
    options |= {"out": out} | ({"max_errors": curve["max_errors"]} if "max_errors" in curve else {})
    for key in (*SOURCES, "decoder"):
        options.pop(key, None)
    for key, convert in ({"channel": channel_family, "dtype": _dtype} | dict.fromkeys(AXES, _points)).items():
        if key in options:
            with curve.blame(key):
                options[key] = convert(options[key])
    if "cluster" in options:  # it logs a traceback for a lost scheduler, which is reported in one line anyway
        logging.getLogger("distributed.client").disabled = True
    threshold = options.pop("threshold", None)
    run: Callable[..., Any] = simulate
    if (rare := options.pop("rare", False)) is not False:
        with curve.blame("rare"):
            options = {key: options[key] for key in options if key not in _COUNTING_ONLY}
            options |= _rare_options(rare)
            if threshold is not None:
                raise ValueError("rare does not apply to a threshold search")
        run = simulate_rare
    trial: dict[str, Any] = (
        options | {"out": None} | ({"cluster": None, "device": "cpu"} if "cluster" in options else {})
    )
    with curve.blame():
        if threshold is None and "axis" in options:
            raise ValueError("axis is for a threshold search: give the points on the axis that you want")
        if threshold is None:
            check_arguments(source, decoder, run, **trial)
            return functools.partial(run, source, decoder, **options)
        for key in (*AXES, *_SWEEP_ONLY):
            if curve.get(key) is not None:
                raise ValueError(f"{key} does not apply to a threshold search")
        check_search(source, decoder, threshold, **trial)
    return functools.partial(find_threshold, source, decoder, threshold, **options)


def _rare_options(value: Any) -> dict[str, Any]:
    if isinstance(value, Section):
        value.check_keys(("precision", "max_replicates"))
        return dict(value)
    if value is not True:
        raise ValueError(f"rare must be true, false or such as {{precision: 0.1}}, got {value!r}")
    return {}


def _dtype(name: Any) -> torch.dtype:
    return getattr(torch, _checks.choice("dtype", name, ("float32", "float64")))


def _points(value: Any) -> Any:
    """``{start, stop, step}`` as a list that includes ``stop``. Anything else is left as it is."""
    if not isinstance(value, Section):
        return value
    value.check_keys(("start", "stop", "step"))
    start, stop, step = (_checks.real(key, value.get(key)) for key in ("start", "stop", "step"))
    steps = (stop - start) / step if step else math.inf
    if not 0 <= steps < MAX_POINTS:
        raise ValueError(f"a step of {step} does not lead from {start} to {stop} within {MAX_POINTS} points")
    return [round(start + index * step, 12) for index in range(math.floor(steps + 1e-9) + 1)]
