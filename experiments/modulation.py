"""The figures and the table of coded QAM in docs/results/shaping.md.

    python experiments/modulation.py

It runs configs/modulation.yaml and configs/modulation-fading.yaml, which take about ten minutes each on one
core, and resume from results/.
"""

import itertools
import math
from pathlib import Path

from common import FIGURES, RESULTS, counts, table

import torchpolar as tp
from torchpolar.cli import main
from torchpolar.simulation.results import curves

TARGET, RATE = 1e-3, 2
CONFIGS = Path(__file__).parents[1] / "configs"


def row(label, points, limit):
    """The SNR for the target, from a straight line through the log error rates on either side of it."""
    above, below = next(pair for pair in itertools.pairwise(points) if pair[1].error_rate < TARGET)
    share = math.log(above.error_rate / TARGET) / math.log(above.error_rate / below.error_rate)
    snr_db = above.snr_db + share * (below.snr_db - above.snr_db)
    around = "<br>".join(f"{point.snr_db:g} dB: {', '.join(counts(point))}" for point in (above, below))
    return label, f"{snr_db:.2f}", f"{snr_db - limit(above.n):.2f}", around


def report(name, limit, fading):
    out = RESULTS / f"{name}.csv"
    command = ["simulate", str(CONFIGS / f"{name}.yaml"), f"--out={out}", f"--plot={FIGURES / name}.png"]
    if status := main(command):
        raise SystemExit(status)
    rows = (row(*curve, limit) for curve in curves(tp.simulation.read_results(out)).items())
    table(["Scheme", "SNR, dB", "Gap, dB", "Errors / frames, and the rate (95%), on either side"], rows)
    for capacity in tp.theory.constellation_capacity_snr_db, tp.theory.bicm_capacity_snr_db:
        print(f"{capacity.__name__} of 64-QAM: {capacity(tp.QAM(64), RATE, fading=fading):.2f} dB")
    print("The limits:", *(f"{limit(n):.2f} dB at n={n}" for n in (256, 1024)))


if __name__ == "__main__":
    report("modulation", lambda n: tp.theory.awgn_normal_approximation_snr_db(n, RATE, TARGET), fading=False)
    report("modulation-fading", lambda n: tp.theory.rayleigh_capacity_snr_db(RATE), fading=True)
