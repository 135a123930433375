"""The shipped designs on fresh seeds: the figures and tables of docs/results/lattices.md.

    python experiments/records.py
    python experiments/records.py record-64 record-256    # only simulate these
    python experiments/records.py costs                   # only time a frame of each design and list code

The counts are kept in experiments/results/records.csv and long_records.csv. Delete them to simulate afresh,
in about three hours. The costs are timed on each run, which takes about a minute. Keep the machine idle.
"""

import functools
import itertools
import math
import sys

import list_codes
from common import FIGURES, RESULTS, counts, rate, table
from list_costs import cost
from matplotlib.figure import Figure
from scipy import special

import torchpolar as tp

# Each design's curve. The last point is its claim.
POINTS = {
    "paper-1024": [1.25, 1.5, 1.75, 2.0, 2.25, 2.5],
    "sc-1024": [1.25, 1.5, 1.75, 2.0, 2.2, 2.4],
    "list32-1024": [0.7, 0.85, 1.0, 1.15, 1.3, 1.44],
    "record-1024": [0.7, 0.8, 0.9, 1.0, 1.18],
    "record-128": [1.0, 1.25, 1.5, 1.75, 2.05],
}
# The designs of search="positions": the errors that end each point. An error costs a run of the longest list.
RECORDS = {
    "record-64": {1.95: 200, 2.05: 200, 2.45: 100, 2.85: 100, 2.95: 100},
    "record-128-v2": {1.45: 100, 1.8: 100, 1.85: 100, 2.12: 50},
    "record-256": {1.12: 50, 1.35: 50, 1.57: 50},
    "record-512": {0.9: 50, 1.09: 50, 1.26: 50},
    "record-1024-v2": {0.73: 50, 0.88: 50, 1.02: 50},
    "record-2048": {0.66: 50, 0.79: 50, 0.91: 50, 0.94: 50},
}
# The designs with the longest lists: the word error rate that each is for, and the frames at each VNR.
LONG_RECORDS = {
    "record-1000": (1e-5, {1.0: 3_000_000, 1.04: 1_200_000}),
    "record-2048-v2": (1e-5, {0.8: 1_200_000, 0.82: 1_600_000, 0.85: 1_200_000}),
    "record-8192": (1e-4, {0.58: 200_000, 0.64: 100_000}),
}
# The published lattices, by their short names in the plot of the gaps.
NEAR_1024 = {
    "Polar, SC": "polar-sc-1024",
    "LDPC": "ldpc-lattice-1024",
    "LDLC": "ldlc-1000",
    "LDA": "lda-1000",
    "GLD": "gld-1000",
}
PUBLISHED = {"Polar code lattice": "polar-code-lattice-128", **NEAR_1024, "Long LDA": "lda-10000"}
TARGETS = (1e-3, 1e-4, 1e-5)


def run(label, lattice, decoder, vnr_db, max_errors):
    limits = {"max_errors": max_errors, "max_frames": 10**8}
    return tp.simulate(
        lattice, decoder, vnr_db=vnr_db, seed=3, label=label, out=RESULTS / "records.csv", **limits
    )


@functools.cache
def decoder_of(name):
    return tp.decoder_for(tp.load_lattice(name))


def kind_of(decoder):
    size = decoder.list_size
    return "SC" if size == 1 else f"{'adaptive ' * bool(decoder.adaptive)}list of {size}"


@functools.cache
def curve(name):
    """A design's simulated points."""
    decoder = decoder_of(name)
    label, lattice = f"{name}, {kind_of(decoder)}", decoder.lattice
    if name in LONG_RECORDS:
        options = {"seed": 25, "label": label, "out": RESULTS / "long_records.csv", "max_errors": None}
        return [
            tp.simulate(lattice, decoder, vnr_db=vnr_db, max_frames=frames, **options)[0]
            for vnr_db, frames in LONG_RECORDS[name][1].items()
        ]
    points = RECORDS.get(name) or dict.fromkeys(POINTS[name], 300 if decoder.list_size == 1 else 100)
    return [run(label, lattice, decoder, *point)[0] for point in points.items()]


def claim(name):
    """The lowest VNR at which a design has been seen to meet its target."""
    if name in LONG_RECORDS:
        return min(point.vnr_db for point in curve(name) if point.error_rate <= LONG_RECORDS[name][0])
    if name in RECORDS:
        return crossing(curve(name), sum(decoder_of(name).lattice.notes["level_error_rates"]))
    return curve(name)[-1].vnr_db


def cost_of(name):
    return cost(name, decoder_of(name), claim(name))


def costs():
    for name in *LONG_RECORDS, *RECORDS, *POINTS:
        yield f'`"{name}"`', f"{claim(name):.2f}", cost_of(name)
    yield from list_codes.costs()


def shipped():
    for name in POINTS:
        decoder, last = decoder_of(name), curve(name)[-1]
        yield f'`"{name}"`', decoder.lattice.k, kind_of(decoder), last.vnr_db, *counts(last), cost_of(name)


def crossing(points, target):
    """The VNR at a word error rate, with Q⁻¹ of the rate linear between the two points around it.

    Past either end of the curve, it goes no further than a factor of 1.5 in the rate.
    """
    if not points[-1].error_rate / 1.5 <= target <= points[0].error_rate * 1.5:
        raise ValueError(f"{points[0].label} has no points around {target}")
    pairs = list(itertools.pairwise(points))
    low, high = next((pair for pair in pairs if pair[1].error_rate <= target), pairs[-1])
    start, wanted, end = special.ndtri([low.error_rate, target, high.error_rate])
    return low.vnr_db + (wanted - start) / (end - start) * (high.vnr_db - low.vnr_db)


def gap(n, vnr_db, target):
    return vnr_db - float(tp.theory.sphere_bound_vnr_db(n, target))


def records():
    for name in RECORDS:
        decoder, found = decoder_of(name), {target: crossing(curve(name), target) for target in TARGETS}
        cells = [f"{at:.2f} ({gap(decoder.lattice.n, at, target):.2f})" for target, at in found.items()]
        yield f'`"{name}"`', decoder.lattice.k, decoder.list_size, *cells, cost_of(name)


def long_records():
    for name, (target, _) in LONG_RECORDS.items():
        decoder, at = decoder_of(name), claim(name)
        cell = f"{at:.2f} ({gap(decoder.lattice.n, at, target):.2f})"
        yield f'`"{name}"`', decoder.lattice.k, decoder.list_size, rate(target), cell, cost_of(name)


def all_points(names):
    for name in names:
        yield from ((f'`"{name}"`', point.vnr_db, *counts(point), point.ml_errors) for point in curve(name))


def joint_or_apart():
    """Does it pay to carry candidates from level to level?"""
    for name, vnr_db in ("list32-1024", 1.1), ("record-128", 1.6):
        lattice = tp.load_lattice(name)
        apart = tp.MultistageDecoder(
            lattice, level_decoders=[tp.SCLDecoder(code, 32) for code in lattice.codes]
        )
        for kind, decoder in ("apart", apart), ("joint", tp.MultistageDecoder(lattice, list_size=32)):
            (point,) = run(f"{name}, list of 32, {kind}", lattice, decoder, vnr_db, 300)
            yield name, vnr_db, kind, *counts(point)


def bch():
    """Codes that were not made for this decoder."""
    lattice = tp.ConstructionD(tp.nested_codes([tp.extended_bch_generator(128, d) for d in (32, 6)]))
    for size in 1, 32, 128:
        decoder = tp.MultistageDecoder(lattice, list_size=size)
        (point,) = run(f"Extended BCH, list of {size}", lattice, decoder, 2.5, 100)
        yield lattice.k, size, point.vnr_db, *counts(point)


def draw_published(ax, name, style):
    points = tp.simulation.published(name)
    vnr_db, rates = [point.vnr_db for point in points], [point.error_rate for point in points]
    label = points[0].label.removesuffix(" (published)")
    ax.plot(vnr_db, rates, style, color="0.45", linewidth=1, label=label)


def draw():
    figure = Figure(figsize=(11, 5), layout="constrained")
    long, short = figure.subplots(1, 2, width_ratios=[2, 1])
    points = [point for name in (*LONG_RECORDS, *RECORDS, *POINTS) for point in curve(name)]
    tp.simulation.plot([point for point in points if point.n == 128], ax=short)
    draw_published(short, "polar-code-lattice-128", "s")
    tp.simulation.plot([point for point in points if point.n in (1000, 1024)], ax=long)
    for name, marker in zip(NEAR_1024.values(), "x+1v*", strict=True):
        draw_published(long, name, f":{marker}")
    long.set(title="n = 1000 and 1024, with published lattices in grey", xlim=(0.25, 3.6), ylim=(5e-7, 0.1))
    short.set(title="n = 128", xlim=(0.75, 2.75), ylim=(2e-6, 0.1))
    long.legend(fontsize="x-small", loc="upper right")
    short.legend(fontsize="x-small", loc="upper right")
    figure.savefig(FIGURES / "records.png", dpi=120)


def draw_gaps():
    figure = Figure(figsize=(8, 5), layout="constrained")
    ax, colours = figure.subplots(), dict(zip(TARGETS, ("C0", "C2", "C3"), strict=True))
    for target, colour in colours.items():
        gaps = [(n := curve(name)[0].n, gap(n, crossing(curve(name), target), target)) for name in RECORDS]
        ax.plot(*zip(*gaps, strict=True), "o-", color=colour, label=f"Ours, at {rate(target)}")
    for name, (target, _) in LONG_RECORDS.items():
        ax.plot(n := curve(name)[0].n, gap(n, claim(name), target), "*", color=colours[target], markersize=12)
    ax.plot([], [], "*", color="0.3", markersize=12, label="Ours, with the longest lists")
    for name, key in PUBLISHED.items():
        lowest = tp.simulation.published(key)[-1]
        n, vnr_db, target = lowest.n, lowest.vnr_db, lowest.error_rate
        place, nearest = (n, gap(n, vnr_db, target)), min(TARGETS, key=lambda t: abs(math.log(t / target)))
        ax.plot(*place, "s", color=colours[nearest], fillstyle="none")
        ax.annotate(f"{name}, {rate(target)}", place, (7, -3), textcoords="offset points", fontsize="small")
    ax.plot([], [], "s", color="0.3", fillstyle="none", label="Published")
    ax.set_xscale("log", base=2)
    ax.set_xticks(lengths := [2**power for power in range(6, 14)], map(str, lengths))
    ax.set(xlabel="n", ylabel="Gap to the sphere bound (dB)", xlim=(54, 30000), ylim=(0, None))
    ax.grid(True, alpha=0.4)
    ax.legend(title="Word error rate", loc="upper left")
    figure.savefig(FIGURES / "gaps.png", dpi=120)


def main():
    rates = ["Errors / frames", "Word error rate (95%)"]
    table(["Design", "k", "Longest list", "Target", "VNR dB", "Cost a frame"], long_records())
    table(["Design", "VNR dB", *rates, "ML errors"], all_points(LONG_RECORDS))
    table(["Design", "k", "Longest list", *map(rate, TARGETS), "Cost a frame"], records())
    table(["Design", "VNR dB", *rates, "ML errors"], all_points(RECORDS))
    table(["Design", "k", "Decoder", "VNR dB", *rates, "Cost a frame"], shipped())
    table(["Lattice", "VNR dB", "Levels", *rates], joint_or_apart())
    table(["k", "List", "VNR dB", *rates], bch())
    draw()
    draw_gaps()


if __name__ == "__main__":
    if sys.argv[1:] == ["costs"]:
        table(["Design or code", "VNR or Eb/N0 dB", "Cost a frame"], costs())
    elif sys.argv[1:]:
        for chosen in sys.argv[1:]:
            print(tp.simulation.Results(curve(chosen)), flush=True)
    else:
        main()
