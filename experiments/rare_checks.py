"""``simulate_rare`` beside independent answers: the tables of docs/results/rare-errors.md.

python experiments/rare_checks.py accuracy    beside formulas at 1e-12, with the time on one thread
python experiments/rare_checks.py coverage    how often the intervals of 100 seeds hold the truth
python experiments/rare_checks.py agreement   beside plain simulation near 1e-6

Each goes on from what experiments/results/ holds.
"""

import math
import sys
import warnings
from typing import Any, NamedTuple

import torch
from common import RESULTS, counts, estimate, kept, rate, table
from scipy.optimize import brentq
from scipy.stats import binom, norm

import torchpolar as tp

Q = norm.sf
SEEDS = 100


class Case(NamedTuple):
    source: Any
    decoder: Any
    answer: str
    truth: Any  # the word error rate, as a function of σ

    def sigma(self, error_rate=1e-12):
        found = brentq(
            lambda sigma: math.log(max(self.truth(sigma), 1e-300) / error_rate), 0.01, 3, rtol=1e-4
        )
        return float(f"{found:.3g}")


def lattice_under_sc(lattice):
    def truth(sigma):
        return tp.design.level_error_rates(lattice, sigma).sum()

    return Case(lattice, tp.MultistageDecoder(lattice), "Density evolution", truth)


def code_under_sc(code, check_node="minsum"):
    def truth(sigma):
        rates = tp.design.density_evolution(code.n, tp.BPSKAWGN(sigma), check_node=check_node)
        return rates[code.info_positions].sum()

    return Case(code, tp.SCDecoder(code, check_node=check_node), "Density evolution", truth)


def under_ml(source, decoder):
    spectrum = tp.design.spectrum(source, terms=2)
    return Case(source, decoder, "Union bound", lambda sigma: float(tp.design.union_bound(spectrum, sigma)))


def reed_muller():
    code = tp.polar_code(32, 16, method="reed-muller")
    return under_ml(code, tp.SCLDecoder(code, 16))


def closest_point(name):
    lattice = tp.load_lattice(name) if isinstance(name, str) else name
    return under_ml(lattice, tp.ExactDecoder(lattice))


def repetition():
    code = tp.PolarCode(64, [63])
    return Case(code, tp.SCDecoder(code), "Exact", lambda sigma: Q(8 / sigma))


def hard_decisions():
    """BCH(31, 16) under a decoder that corrects three errors and gives up on more."""
    code = tp.load_code("benchmark-bch-31-16")
    nearest = tp.OSDecoder(code, 3)

    def decoder(llr):
        word = nearest.codeword(llr.sign())
        return torch.where((word != (llr < 0)).sum(1, keepdim=True) <= 3, word, 1 - word)

    return Case(code, decoder, "Exact", lambda sigma: binom.sf(3, 31, Q(1 / sigma)))


def uneven_pam():
    """16 uncoded symbols from (0, 1, 3, 5), of which only the first two are close."""
    points = torch.tensor([0.0, 1.0, 3.0, 5.0])
    code = tp.SignalCode(lambda bits: points[(2 * bits[:, ::2] + bits[:, 1::2]).long()], 32)

    def decoder(y, sigma):
        index = torch.bucketize(y, torch.tensor([0.5, 2.0, 4.0]))
        return torch.stack([index // 2, index % 2], 2).flatten(1)

    return Case(code, decoder, "Exact", lambda sigma: 16 * (Q(0.5 / sigma) / 2 + Q(1 / sigma)))


def planted_floor(width):
    """SC on (1024, 512), but it also fails if the noise on ``width`` coordinates opposes the signal."""
    plain = code_under_sc(tp.polar_code(1024, 512, tp.BPSKAWGN(0.7)))
    sigma = plain.sigma(1e-14)
    limit = norm.isf(1e-12) * sigma * math.sqrt(width)

    def decoder(llr):
        word = plain.source(plain.decoder(llr))
        against = (1 - (1 - 2 * word[:, :width]) * llr[:, :width] * sigma**2 / 2).sum(1, keepdim=True)
        return torch.cat(
            [torch.where(against > limit, 1 - word[:, :width], word[:, :width]), word[:, width:]], 1
        )

    case = Case(
        plain.source, decoder, "Exact, plus SC", lambda s: plain.truth(s) + Q(limit / s / math.sqrt(width))
    )
    return case, sigma


CASES = {
    "Lattice of n=128, SC": lambda: lattice_under_sc(tp.design_lattice(128, 1e-4)),
    "5G (128, 64), SC": lambda: code_under_sc(tp.polar_code(128, 64, method="5g")),
    "5G (256, 128), box-plus SC": lambda: code_under_sc(tp.polar_code(256, 128, method="5g"), "exact"),
    "5G (1024, 512), SC": lambda: code_under_sc(tp.polar_code(1024, 512, method="5g")),
    "paper-1024, SC": lambda: lattice_under_sc(tp.load_lattice("paper-1024")),
    "sc-1024, SC": lambda: lattice_under_sc(tp.load_lattice("sc-1024")),
    "RM(2, 5), list of 16": reed_muller,
    "E8, closest point": lambda: closest_point("e8"),
    "Barnes–Wall of n=16, closest point": lambda: closest_point(tp.barnes_wall(16)),
    "Repetition code of n=64": repetition,
    "BCH(31, 16), hard decisions": hard_decisions,
    "Uneven PAM, uncoded": uneven_pam,
}
CHEAP = "Lattice of n=128, SC", "RM(2, 5), list of 16", "Repetition code of n=64", "Uneven PAM, uncoded"


def accuracy():
    def row(label, case, sigma):
        options = {"label": label, "out": RESULTS / "rare-accuracy.csv", "time_limit": 240, "seed": 1}
        (found,) = tp.simulate_rare(case.source, case.decoder, noise=sigma, **options)
        truth = case.truth(sigma)
        cost = f"{found.decodes:,}", f"{found.seconds:.0f} s"
        return label, case.answer, rate(truth), estimate(found), f"{found.error_rate / truth:.2f}", *cost

    def rows():
        for label, make in CASES.items():
            yield row(label, case := make(), case.sigma())
        for width in 4, 16:
            yield row(f"Planted floor on {width} of 1024", *planted_floor(width))

    table(["Case", "Answer by", "Answer", "Estimate (95%)", "Ratio", "Decodes", "Time"], rows())


def coverage():
    def measure(case):
        sigma = case.sigma()
        found = [
            tp.simulate_rare(case.source, case.decoder, noise=sigma, seed=seed)[0] for seed in range(SEEDS)
        ]
        reliable, truth = [each for each in found if each.reliable], float(case.truth(sigma))
        return {
            "reliable": len(reliable),
            "hold": sum(each.interval[0] <= truth <= each.interval[1] for each in reliable),
            "ratios": sorted(round(each.error_rate / truth, 2) for each in found),
        }

    def row(label):
        found = kept("rare-coverage.json", label, lambda: measure(CASES[label]()))
        ratios = found["ratios"]
        return (
            label,
            found["reliable"],
            found["hold"],
            f"{sum(ratios) / SEEDS:.2f} ({ratios[0]} to {ratios[-1]})",
        )

    table(["Case", "Reliable", "Hold the answer", "Mean ratio (range)"], map(row, CHEAP))


def agreement():
    polar, ldpc = tp.nr_code(64, 128), tp.load_code("benchmark-ccsds-128-64")
    network = tp.learning.load_decoder("recurrent-bch-63-51")
    cases = {
        "5G (128, 64) with its CRC, fixed list of 8": (polar, tp.SCLDecoder(polar, 8), 4.9, 100),
        "5G (128, 64) with its CRC, adaptive list of 8": (
            polar,
            tp.SCLDecoder(polar, 8, adaptive=True),
            5.0,
            100,
        ),
        "CCSDS (128, 64), BP": (ldpc, tp.TannerDecoder(ldpc), 5.6, 100),
        "recurrent-bch-63-51": (network.code, network, 7.0, 30),
    }

    def row(label, code, decoder, ebn0_db, errors):
        options = {"ebn0_db": ebn0_db, "label": label, "out": RESULTS / "rare-agreement.csv", "seed": 1}
        (found,) = tp.simulate_rare(code, decoder, precision=0.2 if decoder is network else 0.1, **options)
        (counted,) = tp.simulate(code, decoder, max_errors=errors, max_frames=10**9, **options)
        return label, ebn0_db, *counts(counted), estimate(found), f"{found.decodes:,}"

    header = ["Case", "Eb/N0 dB", "Errors / frames", "Counted (95%)", "Estimate (95%)", "Decodes"]
    table(header, (row(label, *case) for label, case in cases.items()))


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "the estimate at")  # the tables say so
    {"accuracy": accuracy, "coverage": coverage, "agreement": agreement}[sys.argv[1]]()
