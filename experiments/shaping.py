"""The tables and the figure of docs/results/shaping.md: gains, compression, and nested codes on two channels.

Name the parts to run, as in ``python experiments/shaping.py gains``. The codes take about 40 minutes on one
core and resume from results/shaping.csv. Fading takes about 4, and resumes from results/fading.csv. No
design used the seed of these runs. results/quantizer-gains.csv and results/quantizer-errors.csv are copies of
what the parts gains, classical and compression printed.
"""

import functools
import math
import sys
import time
import warnings

import numpy as np
import torch
from common import FIGURES, RESULTS, counts, table
from matplotlib.figure import Figure

import torchpolar as tp

SEED = 1221
TARGET = 1e-3

# (n, rate): SNRs
FADING = {(128, 1): [10.0, 11.0, 12.0], (256, 2): [16.8, 17.3], (1024, 2): [16.0, 16.3]}

# n: list sizes
QUANTIZERS = {
    8: [1, 32],
    16: [1, 32],
    64: [1, 32, 256],
    256: [1, 32, 256],
    768: [1, 32],
    1000: [1, 32, 256],
    1024: [1, 32, 256],
    8192: [1, 32, 256],
}

# The name, the published second moment G, and the frames. K12's is from arXiv:2312.00481.
CLASSICAL = [
    ("d4", 13 / (120 * math.sqrt(2)), 2**20),
    ("e8", 929 / 12960, 2**19),
    ("k12", 0.070096, 2**18),
    ("leech", 0.065771, 2**16),
]

# n: the VNRs in dB at which the coding lattice fails about 4, 1.3 and 0.5 times in a thousand
VNRS = {1024: [0.69, 0.79, 0.86], 1000: [0.69, 0.79, 0.86], 128: [1.38, 1.6, 1.8]}
ERRORS = {1024: 30, 1000: 30, 128: 50}  # at each point
SHORTENED = 1000  # measured at 2 bits, with no cube
# For n=1024 at 2 bits: the errors at 0.15, 0.25 and 0.35 dB above the normal approximation.
HEADLINE = (1024, 2), {12.51: 50, 12.61: 50, 12.71: 100}


def quantizer(n, list_size):
    return tp.LatticeQuantizer(tp.quantizer_lattice(n, list_size=list_size), list_size=list_size)


def gains():
    def cell(n, list_size):
        values = 2**23 if (n, list_size) == (1024, 32) else 2**20 if list_size > 32 else 2**22
        made = quantizer(n, list_size)
        made(torch.zeros(n))
        began = time.process_time()
        gain = made.granular_gain(values // n, torch.Generator().manual_seed(SEED))
        cost = (time.process_time() - began) / gain.frames
        return f"{gain.db:.4f} ± {gain.standard_error:.4f} ({gain.frames:,} frames, {1e6 * cost:,.1f} µs)"

    rows = (
        [
            n,
            *(cell(n, size) if size in sizes else "" for size in (1, 32, 256)),
            f"{tp.theory.sphere_granular_gain(n):.3f}",
        ]
        for n, sizes in QUANTIZERS.items()
    )
    table(["n", "SC", "List 32", "List 256", "A ball"], rows)


def classical():
    def row(name, moment, frames):
        made = tp.LatticeQuantizer(tp.load_lattice(name))
        gain = made.granular_gain(frames, torch.Generator().manual_seed(SEED))
        published = -10 * math.log10(12 * moment)
        return name, f"{gain.db:.4f} ± {gain.standard_error:.4f}", f"{frames:,}", f"{published:.4f}"

    table(["Lattice", "Measured", "Frames", "Published"], (row(*each) for each in CLASSICAL))


def learned(seed):
    """A quantiser whose basis is learned from a random start."""
    torch.manual_seed(seed)
    lattice = tp.Lattice(torch.nn.Parameter(torch.randn(8, 8)))
    learner = tp.LatticeQuantizer(lattice)
    for learning_rate in torch.linspace(3, 0, 400):
        with torch.no_grad():  # short rows and a volume of 1 keep the steps in proportion
            lattice.basis.copy_(lattice.reduced_basis() / lattice.volume ** (1 / 8))
        x = learner.sample_dither(1024)
        moment = (learner(x) - x).square().mean() / lattice.volume ** (2 / 8)
        (gradient,) = torch.autograd.grad(moment.log(), lattice.basis)
        with torch.no_grad():
            lattice.basis -= learning_rate * gradient
    return learner


def learning():
    def row(seed):
        gain = learned(seed).granular_gain(2**19, torch.Generator().manual_seed(SEED + seed))
        margin = 1.96 * gain.standard_error
        return seed, f"{gain.db:.4f} ({gain.db - margin:.4f} to {gain.db + margin:.4f})", f"{gain.frames:,}"

    table(["Start", "Gain in dB (95%)", "Frames"], map(row, range(10)))


def compression():
    def cell(made, rate):
        n = made.lattice.n
        x = torch.randn(
            2**20 // n, n, generator=torch.Generator().manual_seed(SEED), dtype=torch.float64
        ).float()
        errors = (made.decompress(made.compress(x, rate)) - x).double().square().mean(1)
        return f"{errors.mean():.6f} ± {errors.std() / math.sqrt(len(errors)):.6f}"

    settings = [(64, 32), (256, 32), (1024, 1), (1024, 32), (8192, 32)]
    rows = ([n, size, *(cell(quantizer(n, size), rate) for rate in (2, 3, 4))] for n, size in settings)
    table(["n", "List", "2 bits", "3 bits", "4 bits"], rows)


def with_cube(code):
    """The same coding lattice in the cube whose rate is nearest.

    A cube that is too small to be nested keeps the parities of the coding lattice's top level.
    """
    n, coding = code.n, code.coding
    shift = round(code.rate + coding.log2_volume / n)
    free = coding.codes[shift].info_positions if shift < len(coding.k) else range(n)
    cube = tp.LatticeQuantizer(tp.ConstructionD([tp.PolarCode(n, free)]), scale=2**shift)
    return tp.NestedLatticeCode(coding, cube, notes=code.notes)


def curve(code, shaping):
    """Points around the target, from 1 + SNR = 4^rate · VNR · (the shaping's loss against a Gaussian)."""
    loss_db = 10 * math.log10(math.pi * math.e / 6) - code.shaping_gain_db
    snrs = [4**code.rate * 10 ** ((vnr_db + loss_db) / 10) - 1 for vnr_db in VNRS[code.n]]
    points = {round(10 * math.log10(snr), 2): ERRORS[code.n] for snr in snrs}
    options = {
        "label": f"n={code.n}, rate {code.rate:.4g}, {shaping}",
        "seed": SEED,
        "out": RESULTS / "shaping.csv",
    }
    return [
        tp.simulate(code, tp.NestedDecoder(code), snr_db=snr_db, max_errors=errors, **options)[0]
        for snr_db, errors in (HEADLINE[1] if (code.n, code.rate) == HEADLINE[0] else points).items()
    ]


def crossing(results):
    """The SNR at the target, on the least-squares line through the log error rates.

    Also the half-width of its 95% interval, by the delta method. A log error rate has variance 1 / errors.
    """
    snrs, logs, errors = np.array([(p.snr_db, math.log(p.error_rate / TARGET), p.errors) for p in results]).T
    (slope, offset), covariance = np.polyfit(snrs, logs, 1, w=np.sqrt(errors), cov="unscaled")
    at = np.array([-offset / slope, 1])
    return at[0], 1.96 * math.sqrt(at @ covariance @ at) / abs(slope)


def codes():
    shown = []

    def rows(n):
        for rate in (2, 1, 3, 4) if n != SHORTENED else (2,):
            nested = tp.nested_code(n, rate, error_rate=TARGET)
            shapings = {"lattice": nested} | ({"cube": with_cube(nested)} if n != SHORTENED else {})
            for shaping, code in shapings.items():
                results = curve(code, shaping)
                shown.extend([(code.rate, results)] if (n, rate) == HEADLINE[0] else [])
                limit = tp.theory.awgn_normal_approximation_snr_db(n, code.rate, TARGET)
                snr_db, margin = crossing(results)
                points = "<br>".join(
                    f"{point.snr_db:.2f} dB: {', '.join(counts(point))}" for point in results
                )
                yield (
                    code.rate,
                    n,
                    f"{code.rate:.4g}",
                    shaping,
                    f"{snr_db:.2f}",
                    f"{snr_db - limit:.2f} ± {margin:.2f}",
                    points,
                )

    header = [
        "n",
        "Rate",
        "Shaping",
        "SNR for 1e-3, dB",
        "Gap, dB",
        "Errors / frames, and word error rate (95%)",
    ]
    table(header, (row[1:] for n in VNRS for row in sorted(rows(n))))
    figure = Figure(figsize=(10, 4), layout="constrained")
    for (rate, results), ax in zip(shown, figure.subplots(1, 2, sharey=True), strict=True):
        tp.simulation.plot(results, ax=ax)
        capacity = tp.theory.awgn_capacity_snr_db(rate)
        ax.set_xlim(capacity - 0.1, capacity + 2.7)
    figure.savefig(FIGURES / "shaping.png", dpi=110)


def fading():
    """A short list shapes these codes. That costs a little power, and saves most of the time."""
    channel = functools.partial(tp.RayleighFading, block=2)
    options = {"channel": channel, "seed": SEED, "out": RESULTS / "fading.csv"}
    options |= {"max_errors": 30, "max_frames": 200_000}
    warnings.filterwarnings("ignore", "this code was made for AWGN")

    def row(n, rate, made_for, snrs):
        code = tp.nested_code(n, rate, error_rate=TARGET, shaping_list_size=16, channel=made_for)
        name = "Fading" if made_for else "AWGN"
        label = f"n={n}, rate {rate}, made for {name}"
        results = tp.simulate(code, tp.NestedDecoder(code), snr_db=snrs, label=label, **options)
        points = "<br>".join(f"{point.snr_db:.1f} dB: {', '.join(counts(point))}" for point in results)
        return n, rate, name, f"{tp.theory.rayleigh_capacity_snr_db(rate):.2f}", points

    header = ["n", "Rate", "Made for", "Capacity, dB", "Errors / frames, and word error rate (95%)"]
    table(
        header,
        (
            row(n, rate, made_for, points)
            for (n, rate), snrs in FADING.items()
            for made_for, points in ((None, snrs[-1:]), (channel, snrs))
        ),
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (gains, classical, learning, compression, codes, fading)}
    for name in sys.argv[1:] or parts:
        parts[name]()
