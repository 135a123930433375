"""``ExactDecoder`` beside fplll on the same targets, for docs/results/checks.md.

It needs ``pip install fpylll``. fplll takes integers, so the bases and targets are scaled up and rounded.
Both sides reduce the basis by LLL before the clock starts.
experiments/results/closest.csv is a copy of the table.
"""

import time

import numpy as np
import torch
from common import table
from fpylll import CVP, GSO, LLL, Enumeration, IntegerMatrix

import torchpolar as tp

FRAMES, REPEATS = 500, 3


def timed(function):
    """The result, and the least processor time for a target in microseconds."""
    times = []
    for _ in range(REPEATS):
        began = time.process_time()
        found = function()
        times.append(time.process_time() - began)
    return found, f"{min(times) / FRAMES * 1e6:,.0f}"


def compare(basis, targets):
    matrix = LLL.reduction(IntegerMatrix.from_matrix(basis.tolist()))
    gram_schmidt, n = GSO.Mat(matrix), len(basis)
    gram_schmidt.update_gso()
    radius = sum(gram_schmidt.r()) / 3  # Babai's point lies inside it

    def enumerate_from(target):
        return Enumeration(gram_schmidt).enumerate(
            0, n, radius, 0, target=gram_schmidt.from_canonical(target)
        )

    decoder, y = tp.ExactDecoder(tp.Lattice(basis)), torch.from_numpy(targets).double()
    ours, in_a_batch = timed(lambda: decoder(y))
    _, one_by_one = timed(lambda: [decoder(frame) for frame in y])
    theirs, by_cvp = timed(lambda: [CVP.closest_vector(matrix, target) for target in targets.tolist()])
    _, by_enumeration = timed(lambda: [enumerate_from(target) for target in targets.tolist()])
    distances = [((targets - np.asarray(points)) ** 2).sum(1) for points in (ours, theirs)]
    return f"{np.equal(*distances).sum()} / {FRAMES}", in_a_batch, one_by_one, by_cvp, by_enumeration


def rows():
    rng = np.random.default_rng(0)
    leech = 4096 * (tp.load_lattice("leech").basis.numpy() * 8**0.5).round().astype(np.int64)
    noise = rng.normal(0, tp.Lattice(leech).sigma_at(2.0), (FRAMES, 24)).round().astype(np.int64)
    yield "Leech, noise at a VNR of 2 dB", *compare(leech, noise)
    yield "Leech, uniform targets", *compare(leech, rng.integers(8 * 4096, size=(FRAMES, 24)))
    for n in 8, 24, 32:
        basis, targets = rng.integers(-(10**4), 10**4, (n, n)), rng.integers(-(10**5), 10**5, (FRAMES, n))
        yield f"A random basis, n={n}", *compare(basis, targets)
    knapsack = 1024 * np.eye(24, dtype=np.int64)
    knapsack[:, 0] = 1024 * rng.integers(2**40, size=24)
    yield "A knapsack basis of 50 bits, n=24", *compare(knapsack, rng.integers(10**6, size=(FRAMES, 24)))


if __name__ == "__main__":
    torch.set_num_threads(1)
    columns = ["Ours, in a batch", "Ours, one a call", "`CVP.closest_vector`", "`Enumeration`"]
    table(["Lattice and targets", "Same distance", *columns], rows())
