"""The points of one curve as a table, in text or in HTML, and the cells that LaTeX tables share."""

import html
import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torchpolar.simulation.axes import AXES
from torchpolar.simulation.rates import Rate

_CONTROL = re.compile("[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


class Notation(NamedTuple):
    """How a table writes a number, and the patterns that its cells put numbers in."""

    number: Callable[[float], str]
    rate: str
    upper_limit: str
    estimate: str
    interval: str


_TEXT = Notation("{:.2e}".format, "{}", "< {}", "≈ {}", "{} to {}")


def printable(text: str) -> str:
    """Text from a file, with escapes in place of the characters that could steer a terminal."""
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)


def as_text(title: str, points: Sequence[Any]) -> str:
    return "\n".join([printable(title), aligned(_rows(points)), *_doubts(points)])


def as_html(title: str, points: Sequence[Any]) -> str:
    header, *rows = _rows(points)
    tagged = [("th", header), *(("td", row) for row in rows)]
    lines = ("".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) for tag, row in tagged)
    body = "".join(f"<tr>{line}</tr>" for line in lines)
    doubts = "".join(f"<p>{html.escape(doubt)}</p>" for doubt in _doubts(points))
    return f"<table><caption>{html.escape(title)}</caption>{body}</table>{doubts}"


def aligned(rows: list[list[str]]) -> str:
    """Rows of cells as lines, with each column aligned on the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)).rstrip() for row in rows)


def _rows(points: Sequence[Any]) -> list[list[str]]:
    """The header and a row for each ``Result``. A column stands if any of them has a figure for it."""
    figures = [_figures(point) for point in points]
    names = list(dict.fromkeys(name for each in figures for name in each))
    axis = AXES[points[0]._axis]
    rows = [[axis.title, *(printable(name).strip() for name in names), "Status"]]
    for point, each in zip(points, figures, strict=True):
        cells = (each.get(name, "-") for name in names)
        rows.append([f"{getattr(point, axis.key):.6g}", *cells, point.status])
    return rows


def _doubts(points: Sequence[Any]) -> list[str]:
    """A line for each estimate that is not reliable."""
    doubted = [
        point for point in points if point._shown("error_rate").origin == "doubted" and point.replicates
    ]
    return [f"? Not reliable at {getattr(point, point._axis):.6g}: {point.reason}" for point in doubted]


def rate_cells(result: Any, rate: str, title: str, notation: Notation = _TEXT) -> dict[str, str]:
    """A point's counts, one of its rates under ``title``, and its interval, as far as it has them."""
    cells = {"Frames": f"{result.frames:,}", "Errors": f"{result.errors:,}"} if result.frames else {}
    shown = result._shown(rate)
    if shown.upper_limit:
        cells[title] = notation.upper_limit.format(notation.number(shown.upper_limit))
    elif not math.isnan(shown.value):
        cells[title] = _rate_cell(shown, notation)
    if shown.interval:
        cells["95% interval"] = notation.interval.format(*map(notation.number, shown.interval))
    return cells


def _rate_cell(rate: Rate, notation: Notation) -> str:
    patterns = {"estimated": notation.estimate, "doubted": f"{notation.estimate}?"}
    return patterns.get(rate.origin, notation.rate).format(notation.number(rate.value))


def _figures(result: Any) -> dict[str, str]:
    cells = rate_cells(result, "error_rate", "Word error rate")
    others = {"symbol_error_rate": "SER" if result.level_errors else "BER", "code_bit_error_rate": "Code BER"}
    if not result.frames:
        others["ml_error_rate"] = "ML bound"
    for rate, title in others.items():
        if not math.isnan((shown := result._shown(rate)).value):
            cells[title] = _rate_cell(shown, _TEXT)
    if result._is_estimate:
        return cells | {"Replicates": f"{result.replicates:,}", "Decodes": f"{result.decodes:,}"}
    if not result.frames:
        return cells
    if len(result.level_errors) > 1:
        cells["By level"] = " ".join(map(str, result.level_errors))
    elif result.ml_errors is not None:
        cells["ML errors"] = f"{result.ml_errors:,}"
    for name, total in result.counts.items():  # the space keeps a user's name from replacing one of ours
        cells[f" {name}"] = f"{total:,}" if isinstance(total, int) else f"{total:.6g}"
        cells[f" {name}/frame"] = f"{total / result.frames:.4g}"
    if result.seconds:
        cells["Frames/s"] = f"{result.frames / result.seconds:,.0f}"
    return cells
