"""Plots as image files, for the screen or at the size at which a paper prints them."""

import io
import textwrap
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchpolar import _checks
from torchpolar._files import StrPath, atomic_write
from torchpolar.simulation.plotting import plot
from torchpolar.simulation.results import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

WIDTHS = {"column": 3.5, "page": 7.16}  # of an IEEE paper, in inches
_SCREEN_SIZE = 7, 5
_NARROWEST, _WIDEST = 2, 20  # inches
_PRINT_POINTS = 8  # the size of type in IEEE's captions
_PRINT_STYLE: dict[Any, Any] = {"font.size": _PRINT_POINTS, "lines.linewidth": 1}
_LETTERS_AN_INCH = 13  # at that size, with room for a legend's lines
_MARGIN = 3  # pixels around a legend, for the markers beside it


def save_plot(
    results: Iterable[Result], path: StrPath, *, width: str | float | None = None, **options: Any
) -> None:
    """Draw results to an image file, with no display and no pyplot state.

    A legend that would hide the curves goes below them.

    Args:
        results: As for :func:`plot`.
        path: Ends in .pdf, .eps, .svg, .png or .jpg. PDF and EPS files embed TrueType fonts.
        width: The width in print, at which the type is 8 points: ``"column"`` or ``"page"`` of an IEEE
            paper, or inches. The default is a picture for the screen.
        options: Those of :func:`plot`, except ``ax``.
    """
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    kind, inches, image = check_plot_path(path), check_width(width), io.BytesIO()
    size = (inches, min(0.8 * inches, 0.5 * inches + 1)) if inches else _SCREEN_SIZE
    with rc_context(_PRINT_STYLE if inches else {}):
        figure = Figure(figsize=size, layout="constrained")
        ax = plot(results, ax=figure.subplots(), **options)
        if ax.get_legend():
            _place_legend(figure, ax, _PRINT_POINTS if inches else "small")
        figure.savefig(image, format=kind, dpi=600 if inches else 150)
    with atomic_write(path) as file:
        file.write(image.getvalue())


def check_plot_path(path: StrPath) -> str:
    """The image format that a file's name asks for."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg"):
        raise ValueError(f"a plot's name must end in .png, .pdf, .svg, .eps or .jpg, got {str(path)!r}")
    return suffix[1:]


def check_width(width: str | float | None) -> float | None:
    """The width in inches."""
    if width is None:
        return None
    if isinstance(width, str):
        if width not in WIDTHS:
            raise ValueError(f"width must be 'column', 'page' or a number of inches, got {width!r}")
        return WIDTHS[width]
    inches = _checks.real("width", width)
    if not _NARROWEST <= inches <= _WIDEST:
        raise ValueError(f"width must be from {_NARROWEST} to {_WIDEST} inches, got {width}")
    return inches


def _place_legend(figure: "Figure", ax: "Axes", fontsize: float | str) -> None:
    """Keep the legend inside the plot if it hides nothing, and otherwise make the figure taller for it."""
    from matplotlib.layout_engine import ConstrainedLayoutEngine

    lines, labels = ax.get_legend_handles_labels()
    letters = int(_LETTERS_AN_INCH * figure.get_figwidth())
    labels = [textwrap.fill(label, letters) for label in labels]
    style: dict[str, Any] = {"fontsize": fontsize, "labelspacing": 0.3, "framealpha": 1}  # EPS has no alpha
    legend = ax.legend(lines, labels, **style)
    legend.set_in_layout(False)
    ConstrainedLayoutEngine().execute(figure)
    box = legend.get_window_extent()
    fits = box.width < ax.bbox.width and box.height < ax.bbox.height
    paths = (line.get_transform().transform_path(line.get_path()) for line in ax.lines)
    if fits and not any(path.intersects_bbox(box.padded(_MARGIN), filled=False) for path in paths):
        return
    legend.remove()
    columns = max(1, int(figure.bbox.width / box.width / 1.1))  # a tenth is for the gaps between them
    below = figure.legend(lines, labels, loc="outside lower center", ncols=columns, frameon=False, **style)
    figure.set_figheight(figure.get_figheight() + below.get_window_extent().height / figure.dpi)
