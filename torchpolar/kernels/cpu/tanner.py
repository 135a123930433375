"""Belief propagation on a Tanner graph. ``decoders/tensor/tanner.py`` defines it.

Frames are in the SIMD lanes. One that stops hands its lane to the next, so each lane counts its iterations.
"""

import math
import typing
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpolar.kernels.cpu.check_nodes import with_sign_of_product
from torchpolar.kernels.cpu.jit import Flag, empty, inline, kernel, routine, spread
from torchpolar.kernels.cpu.records import by_address
from torchpolar.kernels.cpu.simd import (
    LANES,
    Rows,
    Vec,
    fma,
    gather,
    is_double,
    magnitude,
    pack,
    rows,
    shifted,
    splat,
    unpack,
    where,
)
from torchpolar.kernels.cpu.vector_math import exp, expm1, log, log1p, maximum, minimum
from torchpolar.kernels.ops import cpu_op, view
from torchpolar.kernels.plan import LARGE_LLR, TANNER_RANGE

_LEAST, _MOST = TANNER_RANGE
_ERASED = math.exp(0.1 - _MOST)  # a product of tanh below this gives a message of 0
_NEGLIGIBLE = -60.0  # a floor for exponents
_FLOOR = 1e-18  # keeps such a product from going subnormal
_MAX32, _MAX64 = float(np.finfo(np.float32).max), float(np.finfo(np.float64).max)

Groups = typing.Sequence[int]  # torch 2.6 takes no list[int] in the signature of an operator


class Graph(NamedTuple):
    bits: np.ndarray  # each edge's bit
    groups: np.ndarray  # [groups, 2]: the degree and the number of checks
    messages: np.ndarray  # [edges, 16]: from the checks
    beliefs: np.ndarray  # [n + 1, 16]
    spare: np.ndarray  # [5 · the largest degree, 16]


def new_graph(bits: np.ndarray, groups: Groups, n: int, dtype: np.dtype) -> Graph:
    lengths = len(bits), n + 1, 5 * max(groups[::2], default=0)
    messages, beliefs, spare = (empty((length, LANES), dtype) for length in lengths)
    beliefs[n] = np.finfo(dtype).max / 4  # the bit that fills a group is known to be 0
    return Graph(bits, np.array(groups, np.int64).reshape(-1, 2), messages, beliefs, spare)


@inline
def _two_least(incoming: Rows, degree: int) -> tuple[Vec, Vec]:
    least, second = splat(np.inf, incoming), splat(np.inf, incoming)
    for j in range(degree):
        second = minimum(second, maximum(least, magnitude(incoming[j])))
        least = minimum(least, magnitude(incoming[j]))
    most = (_MAX64 if is_double(least) else _MAX32) / 2**20
    return minimum(least, most), minimum(second, most)


@inline
def _least_of_others(incoming: Rows, sizes: Rows, degree: int) -> None:
    least, second = _two_least(incoming, degree)
    for j in range(degree):
        sizes[j] = where(magnitude(incoming[j]) == least, second, least)


@routine
def _mend_large_boxplus(incoming: Rows, sizes: Rows, degree: int) -> None:
    """Where all the others are large, put −log Σ e^−x in the place of what the product of tanh gave."""
    least, second = _two_least(incoming, degree)
    if not pack(second > LARGE_LLR):
        return
    terms, without_least = shifted(sizes, degree), splat(-1, sizes)
    for j in range(degree):
        terms[j] = exp(maximum(minimum(second - magnitude(incoming[j]), 0), _NEGLIGIBLE))
        without_least += terms[j]
    for_least, ratio = second - log(maximum(without_least, 1)), exp(maximum(least - second, _NEGLIGIBLE))
    for j in range(degree):
        is_least = magnitude(incoming[j]) < second
        large = where(is_least, for_least, least - log1p(maximum(without_least - terms[j], 0) * ratio))
        sizes[j] = where(where(is_least, second, least) > LARGE_LLR, large, sizes[j])


@routine
def _boxplus_of_others(incoming: Rows, sizes: Rows, degree: int) -> None:
    """log(1 + 2P / (1 − P)), for P the product of the others' tanh. 1 − P is kept apart, to be precise."""
    short, before, short_before = (
        shifted(sizes, degree),
        shifted(sizes, 2 * degree),
        shifted(sizes, 3 * degree),
    )
    for j in range(degree):
        grown = expm1(minimum(maximum(magnitude(incoming[j]), _LEAST), _MOST))
        short[j] = 2 / (grown + 2)
        sizes[j] = grown * short[j] * 0.5
    product, shortfall = splat(1, sizes), splat(0, sizes)
    for j in range(degree):
        before[j], short_before[j] = product, shortfall
        product, shortfall = maximum(product * sizes[j], _FLOOR), fma(product, short[j], shortfall)
    product, shortfall = splat(1, sizes), splat(0, sizes)
    for j in range(degree - 1, -1, -1):
        others, tanh = before[j] * product, sizes[j]
        sizes[j] = where(others > _ERASED, others + others, 0) / fma(before[j], shortfall, short_before[j])
        product, shortfall = maximum(product * tanh, _FLOOR), fma(product, short[j], shortfall)
    for j in range(degree):
        sizes[j] = log1p(sizes[j])


@routine
def update_checks(graph: Graph, exact: Flag, fresh: int) -> None:
    """Replace the messages, given the beliefs. In the lanes of the mask ``fresh``, the old ones are 0."""
    messages, beliefs, incoming = rows(graph.messages, 0), rows(graph.beliefs, 0), rows(graph.spare, 0)
    bits, first = graph.bits, 0
    for group in range(len(graph.groups)):
        degree, checks = graph.groups[group, 0], graph.groups[group, 1]
        sizes = shifted(incoming, degree)
        for check in range(first, first + checks):
            signs = splat(1, sizes)
            for j in range(degree):
                edge = np.uint64(check + j * checks)
                incoming[j] = beliefs[bits[edge]] - where(unpack(np.uint16(fresh)), 0, messages[edge])
                signs = with_sign_of_product(splat(1, sizes), signs, incoming[j])
            if exact is None:
                _least_of_others(incoming, sizes, degree)
            else:
                _boxplus_of_others(incoming, sizes, degree)
                _mend_large_boxplus(incoming, sizes, degree)
            for j in range(degree):
                messages[check + j * checks] = with_sign_of_product(sizes[j], signs, incoming[j])
        first += degree * checks


@routine
def normalise_messages(graph: Graph) -> None:
    """Divide the messages of each check of degree d by √(d − 1)."""
    messages, first = rows(graph.messages, 0), 0
    for group in range(len(graph.groups)):
        degree, checks = graph.groups[group, 0], graph.groups[group, 1]
        factor = splat(1 / math.sqrt(degree - 1), messages)
        for edge in range(first, first + degree * checks):
            messages[edge] *= factor
        first += degree * checks


@routine
def sum_at_bits(graph: Graph, prior: Rows) -> None:
    """Make each belief its prior plus its messages. The known bit's stays."""
    messages, beliefs, bits, n = (
        rows(graph.messages, 0),
        rows(graph.beliefs, 0),
        graph.bits,
        len(graph.beliefs) - 1,
    )
    known = beliefs[n]
    for i in range(n):
        beliefs[i] = prior[i]
    for edge in range(len(bits)):
        beliefs[bits[edge]] += messages[edge]
    beliefs[n] = known


@inline
def _unsatisfied(graph: Graph) -> int:
    beliefs, bits, first, failed = rows(graph.beliefs, 0), graph.bits, 0, 0
    for group in range(len(graph.groups)):
        degree, checks = graph.groups[group, 0], graph.groups[group, 1]
        for check in range(first, first + checks):
            odd = 0
            for j in range(degree):
                odd ^= pack(beliefs[bits[np.uint64(check + j * checks)]] < 0)
            failed |= odd
        first += degree * checks
    return failed


@kernel
def _propagate(
    frames: np.ndarray,
    weights: np.ndarray,
    iterations: int,
    early_stop: bool,
    exact: Flag,
    memory: Graph,
    prior: np.ndarray,
    lanes: np.ndarray,
    out: np.ndarray,
) -> None:
    """``lanes`` has each lane's iteration, and then its frame."""
    graph, beliefs, edges = by_address(memory), memory.beliefs, len(memory.bits)
    messages, taken, busy, fresh = rows(memory.messages, 0), 0, 0, 0xFFFF
    while True:
        for lane in range(LANES):
            if (fresh >> lane) & 1:
                busy = busy | 1 << lane if taken < len(frames) else busy & ~(1 << lane)
                lanes[0, lane], lanes[1, lane] = 0, taken
                for i in range(len(prior)):
                    prior[i, lane] = beliefs[i, lane] = frames[taken, i] if taken < len(frames) else 1
                taken += taken < len(frames)
        if not busy:
            return
        update_checks(graph, exact, fresh | ~busy)
        for edge in range(edges * (len(weights) > 0)):
            messages[edge] *= gather(rows(weights, edge), 0, rows(lanes, 0)[0] * edges)
        sum_at_bits(graph, rows(prior, 0))
        rows(lanes, 0)[0] += where(unpack(np.uint16(busy)), splat(1, lanes), 0)
        fresh = busy & (pack(rows(lanes, 0)[0] == iterations) | (~_unsatisfied(graph) if early_stop else 0))
        for lane in range(LANES):
            if (fresh >> lane) & 1:
                for i in range(len(prior)):
                    out[lanes[1, lane], i] = beliefs[i, lane]


@cpu_op(lambda llr, *_: llr.new_empty(llr.shape), framewise=1)
def tanner_decode(
    llr: Tensor,
    weights: Tensor,
    bits: Tensor,
    groups: Groups,
    iterations: int,
    early_stop: bool,
    exact: bool,
) -> Tensor:
    """The LLRs of the code bits, from finite ones ``[frames, n]``."""
    frames = view(llr)
    count, n = frames.shape
    options, out = (
        (view(weights).reshape(-1), iterations, early_stop, exact or None),
        empty((count, n), frames.dtype),
    )

    def job(start: int, stop: int) -> None:
        graph, prior = new_graph(view(bits), groups, n, frames.dtype), empty((n, LANES), frames.dtype)
        _propagate(frames[start:stop], *options, graph, prior, empty((2, LANES), np.int32), out[start:stop])

    spread(job, count, work=4 * bits.shape[0] + n, step=LANES)
    return torch.from_numpy(out)
