"""Searches through a polar code's decoding tree, for codes and for each level of a lattice.

Both kinds take integer LLRs ``[frames, n]`` and a starting cost for each frame, and give cheap codewords.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch

from torchpolar.decoders.backends import BACKENDS
from torchpolar.decoders.options import useful_list_size
from torchpolar.design.spectra.progress import Budget, Found
from torchpolar.kernels.cpu.light_words import BEYOND, FRAME, NEVER, WORK, search, start_walk
from torchpolar.kernels.plan import CodePlan

LONGEST = 2**20  # a walk holds 8 n log₂ n bytes

_BATCH_VALUES = 2**17
_SLICE_WORK = 2**24  # between two chances to be interrupted
_CALL_WORK = 50_000
_LIST_VALUES, _LONGEST_LIST = 2**24, 2**15
_LIST_WORK = 64  # for each path and position


class Words(NamedTuple):
    bits: np.ndarray
    """uint8 ``[words, n]``."""
    frames: np.ndarray
    """The frame that each word is for."""
    costs: np.ndarray
    """Its frame's cost, plus |LLR| for each sign that it contradicts."""


class DepthFirst:
    """Every word within the radius, unless the budget runs out."""

    def __init__(self, radius: float, budget: Budget) -> None:
        self.radius, self.budget = radius, budget
        self.beyond = math.inf  # nothing that was passed over costs less

    def passes_over(self, cost: float) -> None:
        self.beyond = min(self.beyond, cost)

    def words(self, plan: CodePlan, llr: np.ndarray, costs: np.ndarray) -> Iterator[Words]:
        walk, batch = start_walk(plan), max(_BATCH_VALUES // plan.n, 1)
        self.budget.left -= _CALL_WORK + walk.taps.size // 8 + walk.llrs.size
        llr = np.ascontiguousarray(llr)  # another layout would compile the kernel again
        while walk.state[FRAME] < len(llr):
            if self.budget.left <= 0:
                self.passes_over(0)
                return
            bits, labels = np.empty((batch, plan.n), np.uint8), np.empty((batch, 2), np.int64)
            work = math.ceil(min(_SLICE_WORK, self.budget.left))
            count = search(walk, llr, costs, int(self.radius), work, bits, labels)
            self.budget.left -= int(walk.state[WORK])
            if count:
                yield Words(bits[:count], *labels[:count].T)
        if walk.state[BEYOND] < NEVER:
            self.passes_over(int(walk.state[BEYOND]))


class Listed(DepthFirst):
    """The words of a list decoder. It finds some however far away they are, and proves nothing."""

    def __init__(self, work: float) -> None:
        super().__init__(math.inf, Budget(work))
        self.beyond, self._values = 0, min(work / _LIST_WORK, _LIST_VALUES)

    def words(self, plan: CodePlan, llr: np.ndarray, costs: np.ndarray) -> Iterator[Words]:
        size = min(max(int(self._values // plan.n), 2), _LONGEST_LIST)
        size = useful_list_size(size, plan.k + (len(llr) - 1).bit_length())
        every_bit = plan._replace(systematic=True, read_positions=torch.arange(plan.n, device="cpu"))
        starts, metrics = (torch.from_numpy(each).float()[None] for each in (llr, costs))
        decode = BACKENDS["numba"].scl
        assert decode is not None
        found = decode(every_bit, starts, False, metrics, max(size, len(llr)), size)
        is_path = found.metrics[0] < NEVER / 2
        bits, frames = found.bits[0, is_path].byte().numpy(), found.origins[0, is_path].numpy()
        exact_costs = [
            costs[frame] + abs(llr[frame][word != (llr[frame] < 0)]).sum()
            for word, frame in zip(bits, frames, strict=True)
        ]
        yield Words(bits, frames, np.array(exact_costs, np.int64))


Count = Callable[[DepthFirst], Found]


def deepened(count: Count, found: Found, terms: int, budget: Budget) -> Found:
    """Widen the radius, each time to the least cost that was passed over, until the terms are proven."""
    while not found.settles(terms) and budget.left > 0:
        # Many terms allow longer steps. Each missing term adds at least 1, so no step goes too far.
        known = sum(key < found.proven_below for key in found.counts)
        radius = found.proven_below + min(known // 4, terms - known - 1)
        found = found.joined(count(DepthFirst(radius, budget)))
    return found


def with_list(count: Count, found: Found, terms: int, work: float) -> Found:
    """For terms that cannot be proven: a list says how far away they are, and a search gathers words."""
    if found.radius_for(terms) > found.proven_below:
        found = found.joined(count(Listed(work)))
    radius = min(found.radius_for(terms), max(found.counts, default=0))
    if radius > found.proven_below:
        found = found.joined(count(DepthFirst(radius, Budget(work))))
    return found
