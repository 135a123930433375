"""For docs/results/checks.md: the bounds for (128, 64), the RCU bound's accuracy, and the times.

    python experiments/bounds.py

experiments/results/rcu-accuracy.csv is a copy of the table on the RCU bound.
"""

import time

import numpy as np
from common import table

from torchpolar import theory

FRAMES, CELLS = 6000, 2048


def chance_that_a_random_word_wins(y):
    """The share of the subsets of y whose sum is at most 0, counted on a grid."""
    counts = np.eye(1, CELLS + 1)[0]
    for size in np.round(abs(y) * CELLS / max(-y[y < 0].sum(), 1e-9)).clip(1, CELLS + 1).astype(int):
        counts[size:] += counts[: CELLS + 1 - size].copy()
    return counts.sum() / 2.0 ** len(y)


def sampled_rcu_bound(n, k, ebn0_db, rho):
    """The bound and its standard error. The outputs are drawn with Gallager's tilt, and weighted back."""
    sigma, random = np.sqrt(n / (2 * k)) * 10 ** (-ebn0_db / 20), np.random.default_rng(0)
    grid = np.linspace(1 - 9 * sigma, 1 + 9 * sigma, 20_000)
    true = np.exp(-((grid - 1) ** 2) / (2 * sigma**2))
    tilted = true * (1 + np.exp(-2 * grid / sigma**2 / (1 + rho))) ** rho
    true, tilted = true / true.sum(), tilted / tilted.sum()
    drawn = random.choice(len(grid), (FRAMES, n), p=tilted)
    chances = np.array([chance_that_a_random_word_wins(y) for y in grid[drawn]])
    samples = np.minimum((2.0**k - 1) * chances, 1) * (true / tilted)[drawn].prod(1)
    return samples.mean(), samples.std() / np.sqrt(FRAMES)


def accuracy():
    for n, k, ebn0_db, rho in [
        (16, 6, 4, 0.6),
        (63, 51, 5, 0.6),
        (128, 16, 4, 0.8),
        (128, 64, 2.5, 0.5),
        (128, 64, 4, 0.9),
        (128, 64, 8, 1),
        (128, 112, 5.5, 0.7),
        (256, 128, 3, 0.6),
    ]:
        mean, error = sampled_rcu_bound(n, k, ebn0_db, rho)
        found = theory.bpsk_rcu_bound(n, k, ebn0_db)
        yield [f"({n}, {k})", f"{ebn0_db:g}", f"{found:.2e}", f"{mean:.2e} ± {error / mean:.1%}"]


def times():
    points = np.linspace(0, 4, 40)
    qam = np.add.outer(np.arange(8), 1j * np.arange(8)).ravel() - 3.5 - 3.5j
    calls = {
        "`bpsk_normal_approximation`": lambda: theory.bpsk_normal_approximation(8192, 4096, points / 4),
        "`bpsk_meta_converse`": lambda: theory.bpsk_meta_converse(8192, 4096, points / 4),
        "`bpsk_rcu_bound`": lambda: theory.bpsk_rcu_bound(8192, 4096, points / 4),
        "`awgn_sphere_packing_bound`": lambda: theory.awgn_sphere_packing_bound(8192, 2, 11.6 + points / 4),
        "`bicm_capacity` of 64-QAM": lambda: theory.bicm_capacity(qam, 6 * points),
        "The same under fading": lambda: theory.bicm_capacity(qam, 6 * points, fading=True),
    }
    for name, call in calls.items():
        start = time.process_time()
        call()
        yield [name, f"{time.process_time() - start:.2f}"]


if __name__ == "__main__":
    bounds = theory.bpsk_meta_converse, theory.bpsk_normal_approximation, theory.bpsk_rcu_bound
    table(
        ["Eb/N0, dB", "Meta-converse", "Normal approximation", "RCU"],
        ([f"{at:g}", *(f"{bound(128, 64, at):.2e}" for bound in bounds)] for at in (2, 2.5, 3, 4)),
    )
    table(["Code", "Eb/N0, dB", "`bpsk_rcu_bound`", "Sampled"], accuracy())
    table(["Function", "Seconds for 40 points"], times())
