"""The learned lattice decoders of docs/results/learned-decoders.md.

python experiments/learned.py [impulsive] [correlated] [bp] [small] [costs]

A checkpoint that runs/ lacks is trained first, from its config. Counts go on from experiments/results.
"""

import functools
import math
import subprocess
import sys
import time
from pathlib import Path

import torch
from common import FIGURES, RESULTS

import torchpolar as tp

ROOT = Path(__file__).resolve().parents[1]
MIXTURE = {"probability": 0.2, "ratio": 30}
SIGMA_FACTORS = (0.05, 0.2, 0.35, 0.5, 0.7, 1, 1.5, 2)


def trained(name: str) -> tp.MultistageDecoder:
    path = ROOT / "runs" / f"train-{name}" / "last.ckpt"
    if not path.exists():
        command = ["train", f"configs/train-{name}.yaml", "--simulate.vnr_db", "null"]
        subprocess.run([sys.executable, "-m", "torchpolar", *command], check=True, cwd=ROOT)
    return tp.learning.load_decoder(path)


def sc(lattice: tp.ConstructionD, **options) -> tp.MultistageDecoder:
    return tp.MultistageDecoder(lattice, check_node="exact", **options)


def bp(lattice: tp.ConstructionD, iterations: int) -> tp.MultistageDecoder:
    return sc(lattice, level_decoders=[tp.BPDecoder(code, iterations) for code in lattice.codes])


def compare(name: str, lattice: tp.ConstructionD, decoders: dict, **options) -> list:
    """Every decoder on the same frames, which training never saw."""
    out, curves = RESULTS / f"learned-{name}.csv", []
    for label, decoder in decoders.items():
        curves.append(tp.simulate(lattice, decoder, label=label, out=out, seed=1, **options))
        print(curves[-1], end="\n\n", flush=True)
    return curves


class ScaledSigma(torch.nn.Module):
    """Gaussian SC that is told a multiple of σ."""

    def __init__(self, lattice: tp.ConstructionD, factor: float) -> None:
        super().__init__()
        self.inner, self.factor = sc(lattice), factor

    def forward(self, y: torch.Tensor, sigma: float) -> torch.Tensor:
        return self.inner(y, self.factor * sigma)


def impulsive() -> None:
    learned, channel = trained("demapper"), functools.partial(tp.ImpulsiveNoise, **MIXTURE)
    lattice, errors = learned.lattice, {}
    for factor in SIGMA_FACTORS:  # on other frames than the comparison's
        options = {"vnr_db": 4, "channel": channel, "max_errors": None, "max_frames": 50_000, "seed": 2}
        errors[factor] = tp.simulate(lattice, ScaledSigma(lattice, factor), **options)[0].errors
    best = min(errors, key=errors.get)
    print(f"Word errors in 50,000 frames at 4 dB, by the factor on σ: {errors}\n")
    decoders = {
        f"Gaussian demapper, σ × {best}": ScaledSigma(lattice, best),
        "True density": sc(lattice, demapper=tp.ImpulsiveDemapper(**MIXTURE)),
        "Learned demapper": learned,
    }
    curves = compare("impulsive", lattice, decoders, vnr_db=[3, 3.5, 4], channel=channel, max_errors=200)
    for gaussian, true, ours in zip(*curves, strict=True):
        ratio = gaussian.error_rate / true.error_rate
        closed = math.log(gaussian.error_rate / ours.error_rate) / math.log(ratio)
        least = math.log(gaussian.interval[0] / ours.interval[1]) / math.log(
            gaussian.interval[0] / true.interval[0]
        )
        print(f"{true.vnr_db} dB: a gap of {ratio:.1f} times, {closed:.0%} closed, {least:.0%} at the least")


def correlated() -> None:
    learned = trained("correlated")
    decoders = {"Gaussian demapper": sc(learned.lattice), "Learned demapper, context 2": learned}
    options = {"vnr_db": [1, 2, 3], "channel": tp.CorrelatedNoise, "max_frames": 100_000}
    compare("correlated", learned.lattice, decoders, max_errors=200, **options)


def weighted_bp() -> None:
    learned = trained("weighted-bp")
    lattice = learned.lattice
    decoders = {"BP, 3 iterations": bp(lattice, 3), "Weighted BP, 3 iterations": learned, "SC": sc(lattice)}
    compare("bp", lattice, decoders, vnr_db=[2, 2.5, 3], max_errors=500)


def small_decoders() -> dict:
    lattice = tp.barnes_wall(32)
    return {
        "Maximum likelihood": tp.ExactDecoder(lattice),
        "List of 8": tp.MultistageDecoder(lattice, list_size=8),
        "SC": sc(lattice),
        "BP, 5 iterations": bp(lattice, 5),
        "Weighted BP, 5 iterations": trained("bw32-weighted-bp"),
        "Neural SC": trained("bw32-neural-sc"),
        "Learned demapper, SC": trained("bw32-demapper"),
        "Direct network": trained("bw32-direct"),
    }


def small() -> None:
    options = {"vnr_db": [1.5, 2, 2.5, 3], "max_errors": 300, "max_frames": 400_000}
    curves = compare("small", tp.barnes_wall(32), small_decoders(), **options)
    points = [point for curve in curves for point in curve]
    tp.simulation.save_plot(points, FIGURES / "learned-small.png", sphere_bound=False)


def costs() -> None:
    """CPU time on one thread: the best of five batches of 4,096 frames at 3 dB."""
    torch.set_num_threads(1)
    lattice, generator = tp.barnes_wall(32), torch.Generator().manual_seed(0)
    sigma = lattice.sigma_at(3)
    y = tp.AWGN(sigma)(lattice.sample(4096, generator), generator)
    for label, decoder in small_decoders().items():
        seconds = []
        for _ in range(5):
            start = time.thread_time()
            decoder(y, sigma)
            seconds.append(time.thread_time() - start)
        weights = sum(parameter.numel() for parameter in decoder.parameters())
        print(f"{label:28}{1e6 * min(seconds) / len(y):8.2f} µs a frame{weights:10,} weights")


if __name__ == "__main__":
    jobs = {
        "impulsive": impulsive,
        "correlated": correlated,
        "bp": weighted_bp,
        "small": small,
        "costs": costs,
    }
    for job in sys.argv[1:] or jobs:
        jobs[job]()
