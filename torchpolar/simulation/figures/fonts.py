"""TrueType fonts in PDF and EPS files, where Matplotlib's default is Type 3, which IEEE rejects."""

import functools
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TRUETYPE = 42


def embed_truetype(ax: "Axes") -> None:
    """Make ``savefig`` of the figure that holds ``ax`` embed TrueType.

    Matplotlib takes the kind of font from its global settings while it saves, and a figure has no option for
    it. So this one figure gets a ``savefig`` that changes the settings for the length of the call.
    """
    figure = ax.figure.canvas.figure  # ax.figure may be a subfigure
    vars(figure).setdefault("savefig", functools.partial(_savefig, figure))


def _savefig(figure: "Figure", fname: Any, **options: Any) -> None:
    from matplotlib import rc_context
    from matplotlib.backends.backend_pdf import PdfPages

    # PdfPages writes its fonts when it closes. Text that was set for another kind of font would be garbled.
    keeps_fonts = isinstance(fname, PdfPages)
    with rc_context({} if keeps_fonts else {"pdf.fonttype": _TRUETYPE, "ps.fonttype": _TRUETYPE}):
        type(figure).savefig(figure, fname, **options)
