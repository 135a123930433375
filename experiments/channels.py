"""For docs/results/binary-codes.md: what a design for the channel gains, and the time of BCJR.

    python experiments/channels.py

experiments/results/channel-designs.csv is a copy of the error rates.
"""

import functools
import time

import torch
from common import counts, table

import torchpolar as tp

SEED = 2112
MILD, SEVERE = [0.8, 0.6], [0.407, 0.815, 0.407]
CASES = [  # the channel's name and family, σ, n and k
    ("Fast fading", tp.BPSKRayleigh, 0.46, 256, 128),
    ("Taps 0.8, 0.6", functools.partial(tp.BPSKISI, taps=MILD), 0.501, 64, 32),
    ("Taps 0.8, 0.6", functools.partial(tp.BPSKISI, taps=MILD), 0.6, 1024, 512),
    ("Taps 0.407, 0.815, 0.407", functools.partial(tp.BPSKISI, taps=SEVERE), 0.42, 256, 128),
    ("Taps 0.407, 0.815, 0.407", functools.partial(tp.BPSKISI, taps=SEVERE), 0.42, 200, 100),
]


def row(name, family, sigma, n, k):
    cells = []
    for code in tp.polar_code(n, k, method="5g"), tp.polar_code(n, k, family(sigma)):
        (result,) = tp.simulate(
            code, tp.SCDecoder(code), noise=sigma, channel=family, seed=SEED, max_errors=300
        )
        cells.append(", ".join(counts(result)))
    return [name, sigma, f"({n}, {k})", *cells]


def microseconds(taps):
    channel = tp.BPSKISI(0.5, [1.0] * taps)
    y = channel(torch.zeros(1024, 1024))
    channel.llr(y)
    start = time.process_time()
    channel.llr(y)
    return f"{(time.process_time() - start) / len(y) * 1e6:.0f}"


if __name__ == "__main__":
    torch.set_num_threads(1)
    table(
        ["Channel", "σ", "Code", "5G's positions", "Designed for the channel"], (row(*case) for case in CASES)
    )
    table(["Taps", "µs a frame at n=1024"], ([taps, microseconds(taps)] for taps in (2, 3, 5, 8)))
