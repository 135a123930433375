"""``torchpolar plot``: redraws, merges, overlays and exports results files."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchpolar.cli.arguments import Parser
from torchpolar.cli.build import source_in
from torchpolar.cli.config import read_flags
from torchpolar.design import Spectrum, spectrum
from torchpolar.simulation import Results, published, published_curves, read_results, save_plot
from torchpolar.simulation.axes import AXES
from torchpolar.simulation.counts import RATES
from torchpolar.simulation.figures.images import check_plot_path, check_width


def _parser() -> Parser:
    parser = Parser("torchpolar plot", "Print and draw results files. Counts of one task add across seeds.")
    parser.add_argument("files", nargs="*", type=Path, metavar="RESULTS.csv", help="the results files")
    parser.add_argument(
        "-o",
        "--out",
        type=Path,
        help="the image; by default the first file's name with .png, unless you export",
    )
    parser.add_argument(
        "--width", type=_width, help="size it for print: an IEEE paper's 'column' or 'page', or inches"
    )
    parser.add_argument("--latex", type=Path, metavar="FILE.tex", help="write a table of counts and rates")
    parser.add_argument("--pgfplots", type=Path, metavar="FILE.tex", help="write the curves for pgfplots")
    parser.add_argument(
        "--published",
        action="append",
        default=[],
        metavar="NAME",
        help="add a published curve, such as gld-1000. It may be repeated",
    )
    parser.add_argument("--list-published", action="store_true", help="name those curves and their sources")
    parser.add_argument("--no-sphere-bound", action="store_true", help="leave the bounds out")
    parser.add_argument(
        "--rate", default="error_rate", help=f"{', '.join(RATES)}, or the name of a count of your own"
    )
    parser.add_argument("--axis", choices=AXES, help="by default, what the points were given as")
    parser.add_argument(
        "--union-bound",
        action="append",
        default=[],
        metavar="SOURCE",
        help="draw the union estimate of a lattice or code: a shipped name, a file, or {...} as in a config. "
        "It may be repeated",
    )
    parser.add_argument("--terms", type=int, help="the norms or weights in each union estimate; by default 1")
    parser.add_argument("--effort", type=float, help="scales the search for them; by default 1")
    return parser


def _width(text: str) -> str | float:
    try:
        return float(text)
    except ValueError:
        return text


def main(argv: Sequence[str]) -> None:
    parser = _parser()
    arguments = parser.parse_args(argv)
    if arguments.list_published:
        print("\n".join(f"{name:28}{about}" for name, about in published_curves().items()))
        return
    if not arguments.files and not arguments.published:
        parser.error("give a results file, or --published NAME")
    search = {key: value for key in ("terms", "effort") if (value := getattr(arguments, key)) is not None}
    if search and not arguments.union_bound:
        parser.error(f"--{next(iter(search))} needs --union-bound")
    results = read_results(*arguments.files)
    if arguments.files and not results:
        raise ValueError(f"there are no counts in {', '.join(map(str, arguments.files))}")
    names = list(dict.fromkeys(arguments.published))
    everything = results + tuple(point for name in names for point in published(name))
    image = _image_path(arguments)
    print(everything, end="\n\n")
    for name in names:
        print(published_curves()[name], end="\n\n")
    options = {"rate": arguments.rate, "axis": arguments.axis}
    if image:
        spectra = {name: _spectrum_of(name, everything, search) for name in arguments.union_bound}
        drawing = {"width": arguments.width, "sphere_bound": not arguments.no_sphere_bound}
        save_plot(results, image, overlay=names, union_bound=spectra, **drawing, **options)
        print(f"Plot: {image}")
    if arguments.latex:
        everything.to_latex(arguments.latex, **options)
        print(f"Table: {arguments.latex}")
    if arguments.pgfplots:
        everything.to_pgfplots(arguments.pgfplots, **options)
        print(f"Curves: {arguments.pgfplots}")


def _image_path(arguments: Namespace) -> Path | None:
    """The image to draw, if any. No output may replace a results file or another output."""
    image, exports = arguments.out, [path for path in (arguments.latex, arguments.pgfplots) if path]
    if not image and not exports:
        image = Path(arguments.files[0] if arguments.files else arguments.published[0]).with_suffix(".png")
    if image:
        if image.suffix.lower() in (".tex", ".tikz"):
            raise ValueError(f"-o names an image: use --latex {image} for a table, or --pgfplots for curves")
        check_plot_path(image)
        check_width(arguments.width)
    elif arguments.width is not None or arguments.union_bound:
        raise ValueError("--width and --union-bound are for an image: name one with -o")
    taken = {path.resolve() for path in arguments.files}
    for path in filter(None, [image, *exports]):
        if path.resolve() in taken:
            raise ValueError(f"{path} is named twice, so it would be overwritten")
        taken.add(path.resolve())
    return image


def _spectrum_of(text: str, results: Results, search: dict[str, Any]) -> Spectrum:
    """The results say whether the text names a lattice or a code."""
    key = "lattice" if any(point.k is None and point.ebn0_db is None for point in results) else "code"
    found = spectrum(source_in(read_flags({key: text}, typed_as="--union-bound")), **search)
    print(f"{text}: {found.summary()}\n{found}", end="\n\n")
    return found
