"""Results as a pgfplots picture that holds its own data."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import cycle
from typing import Any

from torchpolar.simulation.figures.latex import axis_title, escape
from torchpolar.simulation.rates import Origin, Rate, legend_entry, series, title_of
from torchpolar.simulation.tables import aligned

_COLOURS = "blue", "red", "green!50!black", "orange", "violet", "teal", "brown"
_MARKS = "*", "square*", "diamond*", "pentagon*", "triangle*"
_LINES = {
    "counted": "solid",
    "published": "dashed",
    "estimated": "dotted, mark options={solid, fill=white}",
    "doubted": "only marks, mark=x",
}
_BARS = "error bars/.cd, y dir=both, y explicit, error bar style=solid"
_LIMITS = r"only marks, mark=text, text mark={$\downarrow$}, text mark style=top"


def picture(curves: Mapping[str, Sequence[Any]], rate: str) -> str:
    """A ``tikzpicture`` of curves that share an axis."""
    points = [point for curve in curves.values() for point in curve]
    axis = points[0]._axis
    is_log = all(point._shown(rate).value >= 0 for point in points)  # a user's count may be negative
    lines = [
        r"\begin{tikzpicture}",
        r"\begin{axis}[",
        f"  xlabel={{{axis_title(axis)}}}, ylabel={{{escape(title_of(rate))}}},",
        f"  ymode={'log' if is_log else 'normal'}, grid=major, mark size=1.5pt, mark options=solid,",
        r"  width=\linewidth, height=0.8\linewidth, font=\footnotesize,",
        "  legend cell align=left, legend style={at={(0.5, -0.2)}, anchor=north, draw=none},",
        "]",
    ]
    for (label, curve), colour, mark in zip(curves.items(), cycle(_COLOURS), cycle(_MARKS)):
        for origin, each in series(curve, rate).items():
            plots = list(_plots(each, origin, axis, colour, mark, is_log))
            for index, (options, table) in enumerate(plots):
                lines.append(rf"\addplot[{'forget plot, ' if index else ''}{options}] {table};")
            if plots:
                lines.append(rf"\addlegendentry{{{escape(legend_entry(label, origin))}}}")
    return "\n".join([*lines, r"\end{axis}", r"\end{tikzpicture}", ""])


def _plots(
    points: list[tuple[float, Rate]], origin: Origin, axis: str, colour: str, mark: str, is_log: bool
) -> Iterator[tuple[str, str]]:
    """The options and the table of the line, and of the upper limits of the points without errors."""
    style = f"color={colour}, mark={mark}, {_LINES[origin]}"
    seen = [(x, rate) for x, rate in points if rate.value > 0 or not is_log]
    if any(rate.interval for _, rate in seen):
        rows = [[x, rate.value, *rate.bars] for x, rate in seen]
        columns = "y error minus=minus, y error plus=plus"
        yield f"{style}, {_BARS}", f"table[{columns}] {_table([axis, 'rate', 'minus', 'plus'], rows)}"
    elif seen:
        yield style, f"table {_table([axis, 'rate'], [[x, rate.value] for x, rate in seen])}"
    if limits := [[x, rate.upper_limit] for x, rate in points if rate.upper_limit]:
        yield f"color={colour}, {_LIMITS}", f"table {_table([axis, 'upper_limit'], limits)}"


def _table(header: list[str], rows: list[list[float]]) -> str:
    cells = [[f"{x:.10g}", *(f"{rate:.5e}" for rate in rates)] for x, *rates in rows]
    return f"{{\n{aligned([header, *cells])}\n}}"
