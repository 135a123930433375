"""For docs/results/checks.md: construction methods, rules, predictions and times.

    python experiments/designer.py

experiments/results/designer-predictions.csv is a copy of the last table.
"""

import functools
import time
from collections.abc import Callable
from typing import Any

import torch

import torchpolar as tp

PAPER = 1024, (225, 922), 0.3488


def timed(job: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, str]:
    start = time.process_time()
    result = job(*arguments, **options)
    return result, f"{time.process_time() - start:.3g} s"


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def methods() -> None:
    row("Method", "Word error rate", "Time", "Time, one code of n=2^20")
    tp.polar_lattice(*PAPER)  # loads the kernel
    for method in ("tal-vardy", "density-evolution", "gaussian", "bhattacharyya", "reed-muller", "5g"):
        lattice, seconds = timed(tp.polar_lattice, *PAPER, method=method)
        long_code = functools.partial(tp.polar_code, 2**20, 2**19, tp.BPSKAWGN(0.9), method=method)
        rate = tp.design.report(lattice).error_rate
        row(method, f"{rate:.2e}", seconds, "" if method == "5g" else timed(long_code)[1])


def rules() -> None:
    row("Options", "k", "σ", "VNR dB", "Time")
    for options in ({}, {"levels": 2}, {"rule": "equal-error"}, {"rule": "capacity"}):
        lattice, seconds = timed(tp.design_lattice, 1024, 1e-5, **options)
        sigma = lattice.design_sigma
        row(options, lattice.k, f"{sigma:.4f}", f"{lattice.vnr_db(sigma):.3f}", seconds)


def predictions() -> None:
    row("n", "Target", "k", "Errors / frames", "95% interval", "Target / simulated")
    for n, target in ((8, 1e-1), (8, 1e-2), (32, 1e-1), (32, 1e-2), (128, 1e-4), (1024, 1e-2), (1024, 1e-4)):
        lattice = tp.design_lattice(n, target)
        vnr_db, decoder = lattice.vnr_db(lattice.design_sigma), tp.MultistageDecoder(lattice)
        (point,) = tp.simulate(lattice, decoder, vnr_db=vnr_db, max_frames=10**8, max_errors=400, seed=1)
        counts, interval = f"{point.errors:,} / {point.frames:,}", "{:.2e} to {:.2e}".format(*point.interval)
        row(n, f"{target:.0e}", lattice.k, counts, interval, f"{target / point.error_rate:.2f}")


if __name__ == "__main__":
    torch.set_num_threads(1)
    for table in (methods, rules, predictions):
        table()
        print()
