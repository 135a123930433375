"""Error-rate curves, with their intervals and their bounds."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from torchpolar.simulation import rates
from torchpolar.simulation.axes import AXES
from torchpolar.simulation.figures.fonts import embed_truetype
from torchpolar.simulation.figures.literature import published
from torchpolar.simulation.links import LINKS
from torchpolar.simulation.links.bounds import Bound, union_line
from torchpolar.simulation.results import Result, curves
from torchpolar.simulation.tables import printable
from torchpolar.theory.spectrum import Spectrum, check_spectrum

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = "osD^PX*"
_LINES: dict[rates.Origin, dict[str, Any]] = {
    "counted": {"linestyle": "-"},
    "published": {"linestyle": "--"},
    "estimated": {"linestyle": ":", "markerfacecolor": "white", "zorder": 2.1},  # above its bars
    "doubted": {"linestyle": "none", "marker": "x"},
}
_SEVERAL_RATES = "Error rate"
_GREYS = "0.15", "0.55", "0.35", "0.7"  # of the bounds that share a style of line


def plot(
    results: Iterable[Result],
    *,
    ax: "Axes | None" = None,
    sphere_bound: bool = True,
    rate: str = "error_rate",
    axis: str | None = None,
    union_bound: Spectrum | Mapping[str, Spectrum] | None = None,
    overlay: str | Iterable[str] = (),
) -> "Axes":
    """Draw error rates, one curve for each lattice or code, decoder and channel.

    Rates of words get their 95% intervals. Wrong bits come in bursts, so rates of bits get none, and nor
    do your own counts. A published curve without counts is dashed, and estimates have hollow markers on a
    dotted line, or lone crosses if they are not reliable. A point with no errors is a downward arrow from
    its upper limit, and a skipped one is left out. Call it again with the same ``ax`` to add curves.

    The figure's ``savefig`` then embeds TrueType fonts in a PDF or EPS file. Matplotlib's settings stay as
    they are, and still decide for a ``PdfPages``.

    Args:
        results: From :func:`simulate` or :func:`read_results`.
        ax: The axes to draw on, or None for a new pyplot figure.
        sphere_bound: Whether to draw the bounds that fit each curve's kind, length and channel.
        rate: ``"error_rate"``, ``"symbol_error_rate"``, ``"code_bit_error_rate"`` or ``"ml_error_rate"``.
            The name of a count of your own gives its mean over the frames.
        axis: What to plot against, such as ``"esn0_db"``. The default is what the points were given as,
            or one of those that all of them have.
        union_bound: A spectrum from ``tp.design.spectrum``, or several by name. One that is named as a curve
            takes its colour. Unless a spectrum is complete, the legend calls its line an estimate.
        overlay: The names of :func:`published` curves to draw as well. They add no bounds.
    """
    results = list(results)
    others = [
        point for name in ([overlay] if isinstance(overlay, str) else overlay) for point in published(name)
    ]
    points = _checked_points(results + others, rate, axis, ax)
    spectra = _named_spectra(union_bound)
    if spectra and rate not in rates.WORD_RATES:
        raise ValueError(f"a union bound is for word error rates, so it cannot stand beside {rate}")
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    embed_truetype(ax)
    measured = list(filter(rates.is_measured, points))
    own = list(filter(rates.is_measured, points[: len(results)]))
    shown = [point._shown(rate) for point in measured]
    ax.set(
        yscale="log"
        if all(each.value >= 0 for each in shown)
        else "linear",  # a user's count may be negative
        xlabel=AXES[points[0]._axis].title if points else ax.get_xlabel(),
    )
    suffix = _name_rate(ax, rate)
    ax.set_axisbelow(True)
    ax.grid(True, which="major", color="0.87")
    ax.grid(True, which="minor", axis="y", color="0.96")
    for label, curve in curves(measured).items():
        _draw_curve(ax, label + suffix, curve, rate)
    if rate in rates.TITLES and any(each.value or each.upper_limit for each in shown):
        # The data alone set the range: a bound falls far below any of it.
        lowest = ax.dataLim.minposy / 3
        ax.set_ylim(lowest, min(ax.dataLim.ymax * 3, 1.5))
        for bound in _bounds(own, lowest) if sphere_bound and rate in rates.WORD_RATES else ():
            _draw_bound(ax, bound, lowest)
    for name, spectrum in spectra.items():
        _draw_union(ax, name, spectrum, {point.channel for point in own})
    if measured or spectra:
        ax.legend(fontsize="small")
    return ax


def _checked_points(points: list[Result], rate: str, axis: str | None, ax: "Axes | None") -> list[Result]:
    for point in points:
        if not isinstance(point, Result):
            raise TypeError(
                f"results must hold Result objects, as from read_results(path), got {point!r:.60}"
            )
    drawn = next(
        (each.key for each in AXES.values() if ax is not None and ax.get_xlabel() == each.title), None
    )
    if drawn and axis not in (None, drawn):
        raise ValueError(f"ax already has curves against {drawn}, so it cannot take some against {axis}")
    points = rates.on_axis(points, axis or rates.shared_axis(points, drawn))
    rates.check_rate(points, rate)
    return points


def _name_rate(ax: "Axes", rate: str) -> str:
    """Title the y axis. Where it holds several rates, each label says which: give the new labels' ending."""
    title = ax.get_ylabel()
    other = next((name for name in rates.TITLES if name != rate and rates.TITLES[name] == title), None)
    if other is None and title != _SEVERAL_RATES:
        ax.set_ylabel(_plain(rates.title_of(rate)))
        return ""
    for line in ax.lines:
        if other and line.get_gid() == "curve":
            line.set_label(f"{line.get_label()}: {rates.SHORT_TITLES[other]}")
    ax.set_ylabel(_SEVERAL_RATES)
    return f": {rates.SHORT_TITLES.get(rate, rates.title_of(rate))}"


def _named_spectra(given: Any) -> dict[str, Spectrum]:
    if given is None:
        return {}
    if (
        isinstance(given, Mapping)
        and all(isinstance(name, str) for name in given)
        and type(given) is not Spectrum
    ):
        return {name: check_spectrum(f"union_bound[{name!r}]", each) for name, each in given.items()}
    spectrum = check_spectrum("union_bound", given)
    return {f"n={spectrum.n}" if spectrum.k is None else f"({spectrum.n}, {spectrum.k})": spectrum}


def _bounds(points: list[Result], lowest: float) -> list[Bound]:
    """None is known for a user's link."""
    kinds = {(p.n, p._symbols, p.channel): p for p in points if p.n and not p.link}
    examples = [kinds[kind] for kind in sorted(kinds)]
    return [bound for p in examples for link in LINKS for bound in link._bounds(AXES[p._axis], p, lowest)]


def _plain(text: str) -> str:
    """Matplotlib reads $...$ as mathematics, and hides a label that starts with an underscore."""
    return ("\u200b" if text.startswith("_") else "") + printable(text).replace("$", r"\$")


def _draw_curve(ax: "Axes", label: str, curve: list[Result], rate: str) -> None:
    """Its counted, estimated and published points get a line each, in one colour."""
    marker = _MARKERS[sum(line.get_gid() == "curve" for line in ax.lines) % len(_MARKERS)]
    colour = None
    for origin, points in rates.series(curve, rate).items():
        seen = [(x, each) for x, each in points if each.value > 0 or ax.get_yscale() == "linear"]
        style: dict[str, Any] = {"marker": marker} | _LINES[origin]
        (line,) = ax.plot(
            [x for x, _ in seen],
            [each.value for _, each in seen],
            color=colour,
            markersize=4,
            label=_plain(rates.legend_entry(label, origin)),
            gid="curve",
            **style,
        )
        colour = line.get_color()
        if bars := [(x, each.value, *each.bars) for x, each in seen if each.interval]:
            places, values, below, above = np.array(bars).T
            ax.errorbar(places, values, (below, above), fmt="none", color=colour, capsize=2)
        if limits := [(x, each.upper_limit) for x, each in points if each.upper_limit]:
            places, values = np.array(limits).T
            ax.errorbar(places, values, values / 2, uplims=True, fmt="_", markersize=9, color=colour)


def _draw_bound(ax: "Axes", bound: Bound, lowest: float) -> None:
    """Draw the bound from the top of the plot to its foot, in place of any earlier one."""
    name, x, rate, style = bound
    alike = [line for line in ax.lines if line.get_gid() == "bound" and line.get_linestyle() == style]
    earlier = next((line for line in alike if line.get_label() == name), None)
    grey = earlier.get_color() if earlier else _GREYS[len(alike) % len(_GREYS)]
    if earlier:
        earlier.remove()
    shown = (rate >= 0.99 * lowest) & ((rate <= min(ax.get_ylim()[1], 0.5)) | (x >= ax.dataLim.xmin))
    ax.plot(x[shown], rate[shown], style, color=grey, linewidth=1, label=name, gid="bound")


def _draw_union(ax: "Axes", name: str, spectrum: Spectrum, channels: set[str]) -> None:
    """Draw a union bound across the curves, and leave the plot's range as it is."""
    axis = next((each for each in AXES.values() if each.title == ax.get_xlabel()), None)
    if axis is None:
        raise ValueError("a union bound is drawn beside results: give some, or an ax that has them")
    kind, x, rate, style = union_line(spectrum, axis, channels, ax.get_xlim())
    colour = next((line.get_color() for line in ax.lines if line.get_label() == _plain(name)), None)
    limits = ax.dataLim.frozen()
    label = _plain(f"{kind}, {name}")
    ax.plot(x, rate, style, color=colour, linewidth=1.5, label=label, scalex=False, scaley=False)
    ax.dataLim.set(limits)
