import dataclasses
import io
import math
import pickle
import re

import matplotlib
import pytest
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from scipy import stats

import torchpolar as tp
from torchpolar.simulation import Result, Results, plot, published, published_curves, save_plot

NOISY = Result(label="A", vnr_db=1.5, frames=20_000, errors=50)
CLEAN = Result(label="A", vnr_db=2.0, frames=1000, errors=0)
SKIPPED = Result(label="A", vnr_db=2.5, status="skipped")
LOW, HIGH = stats.binomtest(50, 20_000).proportion_ci()
LIMIT = 1 - 0.025 ** (1 / 1000)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Estimated(Result):
    error_rate = 2e-12
    interval = 1e-12, 5e-12


ESTIMATED = Estimated(label="A", vnr_db=4.0)
MIXED = Results([NOISY, CLEAN, SKIPPED, ESTIMATED]) + published("ldlc-1000")


def bare(figure):
    """A plot with little to draw, since drawing is slow."""
    ax = plot([NOISY], ax=figure.subplots())
    ax.set_axis_off()
    return ax


def saved(figure, kind):
    figure.savefig(image := io.BytesIO(), format=kind)
    return image.getvalue()


def test_a_users_savefig_embeds_truetype_and_leaves_other_figures_alone():
    figure, other = Figure(), Figure()
    bare(figure.subfigures())
    other.text(0, 0, "A")
    pdf, eps = saved(pickle.loads(pickle.dumps(figure)), "pdf"), saved(figure, "eps")
    assert b"/FontFile2" in pdf
    assert b"/Type3" not in pdf
    assert b"/FontType 42 def" in eps
    assert matplotlib.rcParams["pdf.fonttype"] == 3
    assert b"/Type3" in saved(other, "pdf")


def test_pdf_pages_set_their_text_for_the_fonts_that_they_embed():
    ours, untouched = bare(Figure()).figure, bare(Figure()).figure
    del untouched.savefig
    files = []
    for figure in ours, untouched:
        with PdfPages(file := io.BytesIO(), metadata={"CreationDate": None}) as pages:
            pages.savefig(figure)
        files.append(file.getvalue())
    assert files[0] == files[1]


def test_a_column_is_three_and_a_half_inches_of_8_point_type(tmp_path):
    zigzag = Results.published("long " * 20, vnr_db=range(20), error_rate=[0.1, 1e-6] * 10)
    with matplotlib.rc_context({"pdf.compression": 0}):
        save_plot(zigzag, tmp_path / "a.pdf", width="column")
    pdf = (tmp_path / "a.pdf").read_bytes()
    width, height = map(float, re.search(rb"/MediaBox \[ 0 0 (\S+) (\S+)", pdf).groups())
    assert width == 3.5 * 72
    assert height > 2.75 * 72 + 3 * 8, "the legend would hide the curve, so it stands below"
    assert max(map(float, re.findall(rb"(\S+) Tf", pdf))) == 8
    assert b"/Type3" not in pdf


@pytest.mark.parametrize(("width", "message"), [("colum", "'column', 'page' or"), (88, "2 to 20 inches")])
def test_a_wrong_width_is_refused(tmp_path, width, message):
    with pytest.raises(ValueError, match=message):
        save_plot([NOISY], tmp_path / "a.pdf", width=width)


def test_a_latex_table_tells_counts_limits_estimates_and_published_rates_apart(tmp_path):
    assert (f"{LOW:.2e}", f"{HIGH:.2e}", f"{LIMIT:.2e}") == ("1.86e-03", "3.29e-03", "3.68e-03")
    assert MIXED.to_latex(tmp_path / "a.tex").replace(r" \times 10^", "e").splitlines() == [
        r"\begin{tabular}{rrrrr}",
        r"\toprule",
        r"VNR (dB) & Frames & Errors & Word error rate & 95\% interval \\",
        r"\midrule",
        r"\multicolumn{5}{l}{A} \\",
        r"$1.5$ & 20,000 & 50 & $2.50e{-3}$ & $[1.86e{-3},\ 3.29e{-3}]$ \\",
        r"$2$ & 1,000 & 0 & $< 3.68e{-3}$ & $[0,\ 3.68e{-3}]$ \\",
        r"$4$ & -- & -- & $\approx 2.00e{-12}$ & $[1.00e{-12},\ 5.00e{-12}]$ \\",
        r"\midrule",
        r"\multicolumn{5}{l}{LDLC, n=1000 (published)} \\",
        r"$1.31$ & -- & -- & $1.00e{-2}$ & -- \\",
        r"$1.66$ & -- & -- & $1.00e{-3}$ & -- \\",
        r"\bottomrule",
        r"\multicolumn{5}{l}{$\approx$ Estimated, not counted} \\",
        r"\end{tabular}",
    ]
    assert (tmp_path / "a.tex").read_text() == MIXED.to_latex()


@pytest.mark.parametrize("export", [Results.to_latex, Results.to_pgfplots])
def test_exports_escape_labels_and_refuse_what_they_lack(export):
    text = export(Results([dataclasses.replace(NOISY, label="a_b & 5% {σ<Δ}\\")]))
    assert r"{a\_b \& 5\% \{$\sigma$$<$$\Delta$\}\textbackslash{}}" in text
    with pytest.raises(ValueError, match="no measured points"):
        export(Results([SKIPPED]))
    with pytest.raises(ValueError, match="has no ebn0_db"):
        export(MIXED, axis="ebn0_db")
    with pytest.raises(ValueError, match="has no error_rate: choose the rate code_bit_error_rate"):
        export(published("bch-63-45-ecct"))


def test_pgfplots_gets_bars_that_span_the_interval_and_no_rate_of_zero():
    text = MIXED.to_pgfplots()
    plots = re.findall(r"\\addplot\[(.*)\] table.*\{\n(.*)\n([^}]*)\};", text)
    bars = ["vnr_db", "rate", "minus", "plus"]
    expected = [
        ("solid, error bars", bars, [1.5, 0.0025, 0.0025 - LOW, HIGH - 0.0025]),
        ("only marks", ["vnr_db", "upper_limit"], [2, LIMIT]),
        ("dotted", bars, [4, 2e-12, 1e-12, 3e-12]),
        ("dashed", ["vnr_db", "rate"], [1.31, 1e-2, 1.66, 1e-3]),
    ]
    for (options, header, rows), (style, names, numbers) in zip(plots, expected, strict=True):
        assert style in options
        assert header.split() == names
        assert list(map(float, rows.split())) == pytest.approx(numbers, rel=1e-5, abs=0)
    assert ["forget plot" in options for options, _, _ in plots] == [False, True, False, False]
    assert re.findall(r"legendentry\{(.*)\}", text) == ["A", "A, estimated", "LDLC, n=1000 (published)"]


def test_plots_and_printed_tables_mark_an_estimate():
    ax = plot([NOISY, ESTIMATED], ax=Figure().subplots())
    lines = {line.get_label(): line for line in ax.lines}
    assert lines["A, estimated"].get_xydata().tolist() == [[4, 2e-12]]
    assert lines["A, estimated"].get_color() == lines["A"].get_color()
    bar = ax.containers[1].lines[2][0].get_segments()[0]
    assert bar[:, 1] == pytest.approx([1e-12, 5e-12], abs=0)
    assert "≈ 2.00e-12  1.00e-12 to 5.00e-12" in str(MIXED)


def test_an_overlay_is_dashed_and_brings_no_bound():
    ours = dataclasses.replace(NOISY, n=16, channel="AWGN")
    ax = plot([ours], ax=Figure().subplots(), overlay="gld-1000")
    lines = {line.get_label(): line for line in ax.lines if not line.get_label().startswith("_")}
    assert list(lines) == ["A", "GLD, n=1000 (published)", "Sphere bound, n=16"]
    assert lines["GLD, n=1000 (published)"].get_xydata().tolist()[-1] == [1.29, 1e-5]
    assert lines["GLD, n=1000 (published)"].get_linestyle() == "--"


def test_a_published_bit_error_rate_never_stands_for_words():
    ecct = published("bch-63-45-ecct", label="[3]")
    assert [-math.log(point.code_bit_error_rate) for point in ecct] == pytest.approx([5.6, 7.79, 10.93])
    with pytest.raises(ValueError, match=r"'\[3\]' has no error_rate"):
        plot(ecct, ax=Figure().subplots())
    ax = plot([], ax=Figure().subplots(), overlay="bch-63-45-recurrent-ecct")
    plot(ecct, ax=ax, rate="code_bit_error_rate")
    entries = [entry.rpartition(": ")[2] for entry in ax.get_legend_handles_labels()[1]]
    assert (ax.get_ylabel(), entries) == ("Error rate", ["Word error rate", "Code BER"])


def test_every_published_curve_falls_and_no_lattice_beats_the_sphere_bound():
    for name, about in published_curves().items():
        curve = published(name)
        rate = "error_rate" if "word error rate" in about else "code_bit_error_rate"
        rates = [getattr(point, rate) for point in curve]
        assert rates == sorted(set(rates), reverse=True), name
        assert all(0 < rate < 1 for rate in rates), name
        assert all(p.error_rate > tp.theory.sphere_bound(p.n, p.vnr_db) for p in curve if p.vnr_db), name


@pytest.mark.parametrize(
    ("name", "hint"), [("GLD1000", "did you mean 'gld-1000'"), ("?", "published_curves")]
)
def test_an_unknown_name_gets_a_hint(name, hint):
    with pytest.raises(ValueError, match=hint):
        published(name)
