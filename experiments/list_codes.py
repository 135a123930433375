"""The codes of design_code at rate 1/2, beside the normal approximation, for docs/results/binary-codes.md.

    python experiments/list_codes.py

The counts are kept in experiments/results/list_codes.csv. Delete it to simulate afresh, in half an hour.
"""

from common import RESULTS, counts, table
from list_costs import cost

import torchpolar as tp

TARGET = 1e-4
SEED = 26
# For each n, the longest list, and the frames at each Eb/N0.
CODES = {
    128: (2048, {3.05: 1_000_000}),
    256: (8192, {2.38: 600_000}),
    512: (32768, {1.87: 350_000}),
    1024: (65536, {1.52: 180_059, 1.58: 300_000}),
}


def designed(n):
    """The code is kept, since another processor's rounding could tip one of the search's comparisons."""
    path = RESULTS / f"list_code_{n}.json"
    if not path.exists():
        tp.design_code(n, n // 2, list_size=CODES[n][0], error_rate=TARGET).save(path)
    return tp.load_code(path)


def curve(n):
    code, (size, points) = designed(n), CODES[n]
    options = {"label": f"code-{n}, adaptive list of {size}", "out": RESULTS / "list_codes.csv", "seed": SEED}
    return [
        tp.simulate(
            code, tp.decoder_for(code), ebn0_db=ebn0_db, max_frames=frames, max_errors=None, **options
        )[0]
        for ebn0_db, frames in points.items()
    ]


def cost_of(n):
    """At the code's last point."""
    return cost(f"code-{n}", tp.decoder_for(designed(n)), max(CODES[n][1]))


def costs():
    for n, (_, points) in CODES.items():
        yield f"`design_code({n}, {n // 2})`", max(points), cost_of(n)


def gap(point):
    """The Eb/N0 above the normal approximation's for the same word error rate, with its 95% interval."""
    ideal = tp.theory.bpsk_normal_approximation_ebn0_db(
        point.n, point.n // 2, [point.error_rate, *point.interval]
    )
    found, low, high = point.ebn0_db - ideal
    return f"{found:.2f} ({low:.2f} to {high:.2f})"


def rows():
    for n, (size, _) in CODES.items():
        for point in curve(n):
            yield n, size, point.ebn0_db, *counts(point), point.ml_errors, gap(point), cost_of(n)


if __name__ == "__main__":
    rates = ["Errors / frames", "Word error rate (95%)", "ML errors"]
    table(["n", "Longest list", "Eb/N0 dB", *rates, "Gap dB (95%)", "Cost a frame"], rows())
