"""The paper's curves and numbers: docs/figures/paper.png and the tables of docs/results/lattices.md.

    python experiments/paper.py

The counts are kept in experiments/results/paper.csv. Delete it to simulate afresh, in about ten minutes.
"""

import numpy as np
from common import FIGURES, RESULTS, counts, rate, table
from matplotlib.figure import Figure
from scipy import optimize, stats

import torchpolar as tp

SHORT, LONG, BARNES_WALL = "Polar lattice, n=1024", "Polar lattice, n=8192", "Barnes–Wall, n=1024"


def run(label, lattice, vnr_db, check_node="minsum", **limits):
    decoder = tp.MultistageDecoder(lattice, check_node=check_node)
    return list(
        tp.simulate(lattice, decoder, vnr_db=vnr_db, seed=2, label=label, out=RESULTS / "paper.csv", **limits)
    )


def predicted(lattice, vnr_db, check_node="minsum"):
    rates = tp.design.level_error_rates(lattice, lattice.sigma_at(vnr_db), check_node=check_node)
    return 1 - (1 - rates).prod(-1)


def curve_table(lattice, results, check_node="minsum"):
    print(results[0].label, "\n")
    rows = (
        [
            r.vnr_db,
            *counts(r),
            rate(predicted(lattice, r.vnr_db, check_node)),
            ", ".join(map(str, r.level_errors)),
        ]
        for r in results
    )
    table(["VNR dB", "Errors / frames", "Word error rate (95%)", "Predicted", "First failure by level"], rows)


def draw(curves):
    figure = Figure(figsize=(8, 5), layout="constrained")
    ax = figure.subplots()
    tp.simulation.plot([result for _, results in curves for result in results], ax=ax)
    for index, (lattice, results) in enumerate(curves):
        vnr_db = np.linspace(results[0].vnr_db, results[-1].vnr_db, 15)
        label = None if index else "Predicted by density evolution"
        ax.plot(vnr_db, predicted(lattice, vnr_db), color="k", linewidth=0.6, label=label, zorder=3)
    authors = [(point.vnr_db, point.error_rate) for point in tp.simulation.published("polar-sc-1024")]
    ax.plot(*zip(*authors, strict=True), "x", color="C3", label="The authors' curve, n=1024")
    ax.legend(fontsize="small")
    figure.savefig(FIGURES / "paper.png", dpi=130)


def numbers(lattice, long, design_point):
    theory, sigma = tp.theory, lattice.design_sigma
    bottom = optimize.brentq(lambda s: theory.uncoded_error_rate(1024, s) - 1e-5, 0.05, 0.2)
    levels = tp.design.level_error_rates(lattice, sigma)
    yield "σ at which Z^1024 fails with probability 1e-5", 0.08719, f"{bottom:.5f}"
    yield "C(Z/2Z) at σ=0.1744", "0.9830", f"{theory.partition_capacity(0.1744):.5f}"
    yield "C(Z/2Z) at σ=0.3488", 0.4775, f"{theory.partition_capacity(0.3488):.5f}"
    yield "VNR of the design", "2.12 dB", f"{lattice.vnr_db(sigma):.3f} dB"
    names = "Level 0, rate 0.22", "Level 1, rate 0.9", "The uncoded level"
    for name, claim, errors, due in zip(
        names, ("2e-5", "2e-5", "1e-5"), design_point.level_errors, levels, strict=True
    ):
        low, high = stats.binomtest(errors, design_point.frames).proportion_ci()
        found = f"{rate(errors / design_point.frames)} ({rate(low)} to {rate(high)}), predicted {rate(due)}"
        yield f"{name}: error rate at 2.12 dB", claim, found
    yield "Word error rate at 2.12 dB", "5e-5", counts(design_point)[1]
    at = optimize.brentq(lambda vnr_db: predicted(lattice, vnr_db) - 1e-2, 1, 2, xtol=1e-3)
    yield "The closing gap, which is at 1e-2", "1.45 dB", f"{at:.2f} dB, predicted"
    yield "n=8192, rates 0.33 + 0.956", "no σ given", f"{long.vnr_db(0.3488):.2f} dB at σ=0.3488"
    least = " and ".join(f"{theory.sphere_bound_vnr_db(1024, p):.2f} dB at {p:.0e}" for p in (1e-5, 1e-8))
    yield "The least gap at this dimension", "about 1 dB", f"sphere bound: {least.replace('e-0', 'e-')}"
    k = tp.barnes_wall(1024).k
    yield (
        "BW1024: levels, and the first one's rate",
        "6, 0.01",
        f"{len(k)} coded and 1 uncoded, {k[0] / 1024:.4f}",
    )


if __name__ == "__main__":
    short, long, barnes_wall = (
        tp.load_lattice("paper-1024"),
        tp.load_lattice("paper-8192"),
        tp.barnes_wall(1024),
    )
    main = run(SHORT, short, [1.0, 1.25, 1.5, 1.75, 1.9, 2.12], max_errors=1000, max_frames=10**7)
    main += run(SHORT, short, [2.3, 2.5], max_errors=None, max_frames=2 * 10**7)
    exact = run(f"{SHORT}, box-plus", short, [1.0, 1.5, 1.9, 2.12], "exact", max_errors=400, max_frames=10**7)
    curves = [
        (short, main),
        (long, run(LONG, long, [0.9, 1.0, 1.12, 1.3, 1.5, 1.75, 2.0], max_errors=100, max_frames=4 * 10**6)),
        (
            barnes_wall,
            run(BARNES_WALL, barnes_wall, [5.5, 6.0, 6.5, 7.0, 7.25, 7.5], max_errors=100, max_frames=10**7),
        ),
    ]
    for curve in curves:
        curve_table(*curve)
    curve_table(short, exact, "exact")
    by_vnr = {result.vnr_db: result for result in main}
    table(["Quantity", "The paper", "torchpolar"], numbers(short, long, by_vnr[2.12]))
    point = by_vnr[2.3]
    due = tp.theory.uncoded_error_rate(1024, point.noise, 4) * point.frames
    print(f"Uncoded failures at 2.3 dB: {point.level_errors[-1]}, where the Q-function gives {due:.1f}.")
    draw(curves)
