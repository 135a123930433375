"""Results as LaTeX tables, and labels as LaTeX text."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

from torchpolar.simulation.axes import AXES, EBN0, ESN0, NOISE
from torchpolar.simulation.rates import SHORT_TITLES, title_of
from torchpolar.simulation.tables import Notation, printable, rate_cells

_ESCAPES = {
    **{sign: f"\\{sign}" for sign in "{}&#%_"},
    **{"$": r"$\$$", "×": r"$\times$", "±": r"$\pm$"},  # as text, these may come from a Type 3 font
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": "$<$", ">": "$>$", "|": "$|$", "−": "$-$", "≈": r"$\approx$", "∞": r"$\infty$"},
    **{"≤": r"$\leq$", "≥": r"$\geq$", "Λ": r"$\Lambda$", "λ": r"$\lambda$"},  # Unicode spells it "lamda"
}
# The letters that have a command. The others look like Latin ones.
_GREEK = "αβγδεζηθικμνξπρστυφχψωΓΔΘΞΠΣΥΦΨΩ"
_AXIS_TITLES = {EBN0.key: "$E_b/N_0$ (dB)", ESN0.key: "$E_s/N_0$ (dB)", NOISE.key: r"Noise ($\sigma$ or $p$)"}


def escape(text: str) -> str:
    """LaTeX that prints the text as it is."""
    return "".join(_greek(sign) if sign in _GREEK else _ESCAPES.get(sign, sign) for sign in printable(text))


def _greek(letter: str) -> str:
    name = unicodedata.name(letter).split()[-1]
    return f"$\\{name.capitalize() if letter.isupper() else name.lower()}$"


def axis_title(key: str) -> str:
    return _AXIS_TITLES.get(key, AXES[key].title)


def _scientific(value: float) -> str:
    return re.sub(r"e\+?(-?)0?(\d+)", r" \\times 10^{\1\2}", f"{value:.2e}") if value else "0"


_NOTATION = Notation(_scientific, "${}$", "$< {}$", r"$\approx {}$", "$[{},\\ {}]$")
_NOTES = {"estimated": r"$\approx$ Estimated, not counted", "doubted": "? An estimate that is not reliable"}


def tabulars(curves: Mapping[str, Sequence[Any]], rate: str) -> str:
    """A ``tabular`` for each axis, in which the curves follow each other under their labels."""
    by_axis: dict[str, dict[str, Sequence[Any]]] = {}
    for label, points in curves.items():
        by_axis.setdefault(points[0]._axis, {})[label] = points
    return "\n".join(_tabular(each, axis, rate) for axis, each in by_axis.items())


def _tabular(curves: Mapping[str, Sequence[Any]], axis: str, rate: str) -> str:
    title = SHORT_TITLES.get(rate, escape(title_of(rate)))
    rows = {
        label: [
            {axis_title(axis): f"${getattr(point, axis):.6g}$", **rate_cells(point, rate, title, _NOTATION)}
            for point in points
        ]
        for label, points in curves.items()
    }
    used = {name for each in rows.values() for row in each for name in row}
    names = [name for name in (axis_title(axis), "Frames", "Errors", title, "95% interval") if name in used]
    header = " & ".join(names).replace("95%", r"95\%")
    if rate != "error_rate":
        header = header.replace("& Errors &", "& Word errors &")
    lines = [rf"\begin{{tabular}}{{{'r' * len(names)}}}", r"\toprule", rf"{header} \\"]
    for label, each in rows.items():
        lines += [r"\midrule", rf"\multicolumn{{{len(names)}}}{{l}}{{{escape(label)}}} \\"]
        lines += [" & ".join(row.get(name, "--") for name in names) + r" \\" for row in each]
    lines.append(r"\bottomrule")
    origins = {point._shown(rate).origin for points in curves.values() for point in points}
    lines += [
        rf"\multicolumn{{{len(names)}}}{{l}}{{{_NOTES[each]}}} \\" for each in _NOTES if each in origins
    ]
    return "\n".join([*lines, r"\end{tabular}", ""])
