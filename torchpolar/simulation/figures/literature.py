"""The published curves that come with the package, from ``literature.json``."""

import dataclasses
import functools
import json
import math
from importlib import resources
from typing import Any

from torchpolar import _checks
from torchpolar.simulation.axes import AXES
from torchpolar.simulation.results import Result, Results


@functools.cache
def catalogue() -> dict[str, Any]:
    """The file's ``curves`` by name, their ``sources``, and the digests of the benchmark's ``matrices``."""
    return json.loads((resources.files("torchpolar.simulation.figures") / "literature.json").read_bytes())


def published_curves() -> dict[str, str]:
    """The names that :func:`published` takes, each with its rate, its source and how it was read.

    >>> [name for name in published_curves() if name.startswith("lda")]
    ['lda-1000', 'lda-10000']
    """
    return {name: _description(curve) for name, curve in catalogue()["curves"].items()}


def published(name: str, *, label: str | None = None) -> Results:
    """A published curve that comes with the package, to print or plot beside your own.

    It has only the rate that its source gives. Most curves of the learned-decoder benchmark have a
    ``code_bit_error_rate``, and so no ``error_rate``.

    Args:
        name: One of :func:`published_curves`.
        label: Replaces the curve's label, for example by one with your citation.

    >>> [(point.vnr_db, point.error_rate) for point in published("ldlc-1000")]
    [(1.31, 0.01), (1.66, 0.001)]
    """
    curves = catalogue()["curves"]
    if _checks.instance("the name of a published curve", name, str) not in curves:
        close = _checks.suggest(name.lower(), curves)
        hint = close if close.endswith("?") else "published_curves() or --list-published names them"
        raise ValueError(f"there is no published curve {name!r}; {hint}")
    curve = curves[name]
    label = f"{curve['label']} (published)" if label is None else label
    axis = next(key for key in AXES if key in curve)
    if "frames" in curve:
        points = Results(
            Result(label=label, status="published", frames=frames, errors=errors, **{axis: place})
            for place, frames, errors in zip(curve[axis], curve["frames"], curve["errors"], strict=True)
        )
    elif "minus_ln_ber" in curve:
        rates = [math.exp(-figure) for figure in curve["minus_ln_ber"]]
        points = Results.published(label, **{axis: curve[axis]}, code_bit_error_rate=rates)
    else:
        points = Results.published(label, **{axis: curve[axis]}, error_rate=curve["error_rate"])
    k = curve.get("k")  # which a lattice lacks
    channel = "AWGN" if k is None else "BPSKAWGN"
    return Results(dataclasses.replace(point, n=curve["n"], k=k, channel=channel) for point in points)


def _description(curve: dict[str, Any]) -> str:
    rate = "bit error rate over the code bits" if "minus_ln_ber" in curve else "word error rate"
    source = catalogue()["sources"][curve["source"]]
    return f"{curve['label']}: {rate}. Source: {source['source']}; {source['read']}."
