"""The neural polar decoder's figures in docs/results/learned-decoders.md.

python experiments/learned_polar.py [echo] [lattice]

Weights that runs/ lacks are trained first. Counts go on from experiments/results.
"""

import functools
import math
import sys
import time
from pathlib import Path

import numpy as np
import torch
from common import RESULTS, counts, table

import torchpolar as tp
from torchpolar.learning import NeuralPolarDecoder

RUNS = Path(__file__).parents[1] / "runs"
SIMULATION = {"out": RESULTS / "learned-polar.csv", "seed": 22}
FREE = tp.PolarCode(64, range(64))
BATCH, DESIGN_FRAMES = 64, 10_000
SIGMA, TAPS = 0.501, (0.8, 0.6)


def trained(name, build, samples, steps):
    """A decoder that has seen nothing but ``samples(count)``."""
    torch.manual_seed(1)
    decoder, path = build(), RUNS / f"neural-polar-{name}.pt"
    if not path.exists():
        optimizer, start = torch.optim.Adam(decoder.parameters(), 5e-3), time.process_time()
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
        for _ in range(steps):
            optimizer.zero_grad()
            decoder.loss(*samples(BATCH)).mean().backward()
            torch.nn.utils.clip_grad_norm_(decoder.parameters(), 1.0)
            optimizer.step()
            schedule.step()
        weights = sum(parameter.numel() for parameter in decoder.parameters())
        print(f"Trained {weights:,} weights in {time.process_time() - start:.0f} s of CPU time\n")
        RUNS.mkdir(exist_ok=True)
        torch.save(decoder.state_dict(), path)
    decoder.load_state_dict(torch.load(path, weights_only=True))
    torch.manual_seed(2)  # the samples for a design are then the same, whether or not it was trained now
    return decoder.eval()


def echo():
    class Unknown(torch.nn.Module):
        """The echo channel for a receiver that has no model of it, and gets y itself."""

        bit_energy = 1.0

        def __init__(self, sigma):
            super().__init__()
            self.sigma, self.channel = sigma, tp.BPSKISI(sigma, TAPS)

        def forward(self, bits, generator=None):
            return self.channel(bits, generator)

        def llr(self, y):
            return y

    def samples(count):
        word = torch.randint(2, (count, 64)).float()
        return Unknown(SIGMA)(word), word

    network = trained("echo", lambda: NeuralPolarDecoder(FREE, neighbours_first=True), samples, 2000)
    own, usual = network.design(32, *samples(DESIGN_FRAMES)), tp.polar_code(64, 32, method="5g")
    known = functools.partial(tp.BPSKISI, taps=TAPS)
    tailored = tp.polar_code(64, 32, known(SIGMA))
    receivers = [
        ("SC that ignores the echo", "5G's", tp.SCDecoder(usual), Unknown, 300),
        ("BCJR, then SC", "5G's", tp.SCDecoder(usual, check_node="exact"), known, 300),
        ("BCJR, then SC", "Constructed for BCJR", tp.SCDecoder(tailored, check_node="exact"), known, 300),
        ("BCJR, then a list of 8", "5G's", tp.SCLDecoder(usual), known, 300),
        ("BCJR, then a list of 8", "Constructed for BCJR", tp.SCLDecoder(tailored), known, 300),
        ("Neural, SC", "Its own", network.for_source(own), Unknown, 300),
        ("Neural, list of 4", "Its own", network.for_source(own, 4), Unknown, 100),
    ]

    def rows():
        for name, positions, decoder, channel, errors in receivers:
            options = {"channel": channel, "max_errors": errors, "label": f"echo, {name}, {positions}"}
            yield (
                name,
                positions,
                *counts(tp.simulate(decoder.code, decoder, noise=SIGMA, **options, **SIMULATION)[0]),
            )

    table(["Receiver", "Positions", "Errors / frames", "Word error rate (95% interval)"], rows())


def lattice():
    def samples_of(source, low_db, high_db, count):
        sigma = usual.sigma_at(float(torch.empty(()).uniform_(low_db, high_db)))
        x = source.sample(count)
        return tp.CorrelatedNoise(sigma)(x), sigma, x

    usual, integers = tp.polar_lattice(64, (16, 57), 0.3), tp.ConstructionD([FREE, FREE])
    same = trained(
        "lattice",
        lambda: NeuralPolarDecoder(usual, layers=4),
        functools.partial(samples_of, usual, 2, 5),
        1200,
    )
    free = trained(
        "integers",
        lambda: NeuralPolarDecoder(integers, layers=4, neighbours_first=True),
        functools.partial(samples_of, integers, 0, 4),
        1200,
    )
    designed = free.design(usual.k, *samples_of(integers, 2, 2, DESIGN_FRAMES))
    receivers = [
        ("Gaussian demapper, SC", tp.MultistageDecoder(usual, check_node="exact"), 3),
        ("Gaussian demapper, list of 8", tp.MultistageDecoder(usual, list_size=8), 3),
        ("Neural, SC", same, 3),
        ("Neural, SC, on its own lattice", free.for_source(designed), 1),
    ]
    header = ["Receiver", "VNR", "Errors / frames", "Word error rate (95% interval)", "VNR for 1e-2"]
    table(header, (row for receiver in receivers for row in crossing(*receiver)))


def crossing(label, decoder, vnr_db):
    """The two points, 0.5 dB apart, on either side of a word error rate of 1e-2."""

    def at(vnr_db):
        options = {"channel": tp.CorrelatedNoise, "max_errors": 200, "max_frames": 30_000, **SIMULATION}
        return tp.simulate(decoder.lattice, decoder, vnr_db=vnr_db, label=f"correlated, {label}", **options)[
            0
        ]

    before = after = at(vnr_db)
    while before.error_rate < 1e-2:
        before, after = at(before.vnr_db - 0.5), before
    while after.error_rate >= 1e-2:
        before, after = after, at(after.vnr_db + 0.5)
    logarithms = [math.log(point.error_rate) for point in (after, before)]
    found = np.interp(math.log(1e-2), logarithms, [after.vnr_db, before.vnr_db])
    yield label, f"{before.vnr_db:g} dB", *counts(before), f"{found:.1f} dB"
    yield "", f"{after.vnr_db:g} dB", *counts(after), ""


if __name__ == "__main__":
    torch.set_num_threads(1)
    for name in sys.argv[1:] or ("echo", "lattice"):
        {"echo": echo, "lattice": lattice}[name]()
