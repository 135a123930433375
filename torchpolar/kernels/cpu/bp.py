"""Belief propagation on the polar graph, with frames in the SIMD lanes. ``decoders/binary/bp.py`` defines it.

Each layer is one tile, since a message is last read by the butterfly that writes its reply. A node's messages
towards x are known if it is all free or all frozen, so the sweeps stay out of such nodes.
"""

from typing import NamedTuple

import numpy as np
import torch
from numba.cpython.unsafe.numbers import trailing_zeros
from torch import Tensor

from torchpolar.kernels.cpu.check_nodes import boxplus, minsum
from torchpolar.kernels.cpu.jit import Flag, empty, inline, kernel, routine, spread
from torchpolar.kernels.cpu.records import by_address
from torchpolar.kernels.cpu.simd import (
    LANES,
    Rows,
    Vec,
    fma,
    is_double,
    magnitude,
    pack,
    rows,
    shifted,
    splat,
)
from torchpolar.kernels.cpu.tanner import (
    Graph,
    Groups,
    new_graph,
    normalise_messages,
    sum_at_bits,
    update_checks,
)
from torchpolar.kernels.cpu.tiles import read_tile, write_tile
from torchpolar.kernels.cpu.vector_math import maximum, minimum
from torchpolar.kernels.ops import cpu_op, view
from torchpolar.kernels.plan import FREE, FROZEN, llr_limit

_Queue = tuple[int, int]  # its length, and a bit for each marked entry
_QUEUE = 44  # rows whose box-plus is done together
_TO_X, _TO_U = 0, 1


class _State(NamedTuple):
    kinds: np.ndarray  # as a plan's, but a bit in a parity is neither FREE nor FROZEN
    weights: np.ndarray  # [iterations, stages − 1, 2, n], or empty
    prior: np.ndarray  # [n]: of u
    layers: np.ndarray  # [stages + 2, n, 16]: messages towards u, up to the channel's. Then u's towards x
    spare: np.ndarray  # [3 · _QUEUE, 16]: the queue's two inputs and its results
    places: np.ndarray  # [_QUEUE]: the rows that they are for
    limit: float


@inline
def _layer(state: _State, layer: int) -> Rows:
    return rows(state.layers, layer * len(state.prior) * LANES)


@inline
def _saturated(values: Rows, i: int, limit: float) -> None:
    values[i] = maximum(minimum(values[i], limit), -limit)


@inline
def _check(
    a: Vec, b: Vec, row: int, spare: Rows, places: np.ndarray, queue: _Queue, exact: Flag
) -> tuple[Vec, _Queue]:
    """Min-sum. For box-plus, it queues the row, and marks it unless the two agree to within rounding."""
    length, marks = queue
    if exact is not None:
        spare[length], spare[_QUEUE + length], places[np.uint64(length)] = a, b, row
        near = pack(magnitude(magnitude(a) - magnitude(b)) < (38 if is_double(a) else 17.5)) != 0
        length, marks = length + 1, marks | near << length
    return minsum(a, b), (length, marks)


@routine
def _work_off(state: _State, marks: int, arriving: Rows, out: Rows, half: int) -> None:
    """Put box-plus in the place of min-sum in the marked rows of the queue."""
    spare, places, count = rows(state.spare, 0), state.places, 0
    while marks:
        i = trailing_zeros(marks)
        spare[count], spare[_QUEUE + count] = spare[i], spare[_QUEUE + i]
        places[np.uint64(count)] = places[np.uint64(i)]
        count, marks = count + 1, marks & (marks - 1)
    found = shifted(spare, 2 * _QUEUE)
    boxplus(spare, shifted(spare, _QUEUE), found, count)
    for i in range(count):
        out[places[i]] = fma(arriving[places[i]], places[i] & half != 0, found[i])


@routine
def _pass_stage(state: _State, stage: int, direction: int, iteration: int, skipped: int, exact: Flag) -> None:
    """All the butterflies between two layers. ``skipped`` has a bit for each kind of node to stay out of."""
    kinds, half, n, stages = state.kinds, 1 << stage, len(state.prior), len(state.layers) - 2
    below, above = _layer(state, stage if stage else stages + 1), _layer(state, stage + 1)
    layer = stage if direction == _TO_U else stage + 1
    arriving, opposing = (above, below) if direction == _TO_U else (below, above)
    out, spare, places, queue = _layer(state, layer), rows(state.spare, 0), state.places, (0, 0)
    for start in range(0, n, 2 * half):
        node = (n + start) >> (stage + 1)
        if (skipped >> kinds[np.uint64(node)]) & 1:
            continue
        left = direction == _TO_X or not (skipped >> kinds[np.uint64(2 * node)]) & 1
        right = direction == _TO_X or not (skipped >> kinds[np.uint64(2 * node + 1)]) & 1
        for i in range(start, start + half):
            a, b, other_a, other_b = arriving[i], arriving[half + i], opposing[i], opposing[half + i]
            if left:
                out[i], queue = _check(a, b + other_b, i, spare, places, queue, exact)
            if right:
                found, queue = _check(a, other_a, half + i, spare, places, queue, exact)
                out[half + i] = found + b
            if exact is not None and queue[0] >= _QUEUE - 1:
                _work_off(state, queue[1], arriving, out, half)
                queue = 0, 0
    if exact is not None:
        _work_off(state, queue[1], arriving, out, half)
    for i in range(n if len(state.weights) and 0 < layer < stages else 0):
        _saturated(out, i, state.limit)
        out[i] *= state.weights[iteration, layer - 1, direction, i]
        _saturated(out, i, state.limit)


@inline
def _begin(state: _State) -> int:
    """Clear the messages, and give the kinds of node to stay out of.

    A frozen node's messages are the limit only if no LLR is large enough to change them in rounding.
    """
    n, stages = len(state.prior), len(state.layers) - 2
    channel, most = _layer(state, stages), splat(0, state.spare)
    for i in range(n):
        most = maximum(most, magnitude(channel[i]))
        _layer(state, stages + 1)[i] = state.prior[i]
    small = not (
        len(state.weights) or pack(most > state.limit / n * (2.0**-56 if is_double(most) else 2.0**-27))
    )
    for stage in range(stages):
        for i in range(n):
            _layer(state, stage)[i] = state.limit if small and state.kinds[(n + i) >> stage] == FROZEN else 0
    return 1 << FREE | small << FROZEN


@inline
def _update_parities(state: _State, graph: Graph, exact: Flag, first: bool) -> None:
    n, beliefs, to_x = len(state.prior), rows(graph.beliefs, 0), _layer(state, len(state.layers) - 1)
    for edge in range(len(graph.bits) * first):
        rows(graph.messages, 0)[edge] = 0
    sum_at_bits(graph, _layer(state, 0))
    update_checks(graph, exact, 0)
    if exact is None:
        normalise_messages(graph)
    for i in range(n):
        to_x[i] = 0
    sum_at_bits(graph, to_x)
    for i in range(n):
        to_x[i] = beliefs[i] + state.prior[i]
        _saturated(to_x, i, state.limit)


@kernel
def _propagate(
    frames: np.ndarray,
    iterations: int,
    systematic: bool,
    exact: Flag,
    memory: _State,
    checks: Graph,
    out: np.ndarray,
) -> None:
    state, graph = by_address(memory), by_address(checks)
    n, stages, has_parities = len(memory.prior), len(memory.layers) - 2, len(checks.bits) > 0
    for first in range(0, len(frames), LANES):
        read_tile(frames, first, memory.layers[stages], memory.limit)
        skipped = _begin(state)
        for iteration in range(iterations):
            last = iteration == iterations - 1
            for stage in range(stages - 1):
                _pass_stage(state, stage, _TO_X, iteration, skipped, exact)
            if last and systematic:
                break
            for stage in range(stages - 1, -1 if last or has_parities else 0, -1):
                _pass_stage(state, stage, _TO_U, iteration, skipped & ~(last << FREE), exact)
            if has_parities:
                _update_parities(state, graph, exact, iteration == 0)
        found = _layer(state, 0)
        if systematic:  # the channel's LLRs plus the messages that reach them
            for i in range(n):
                found[i] = _layer(state, stages)[i]
            _pass_stage(state, stages - 1, _TO_X, 0, 0, exact)
        for i in range(n * (systematic or has_parities)):
            found[i] += _layer(state, stages if systematic else stages + 1)[i]
        write_tile(memory.layers[0], out, first)


@cpu_op(lambda llr, *_: llr.new_empty(llr.shape), framewise=1)
def bp_decode(
    llr: Tensor,
    weights: Tensor,
    kinds: Tensor,
    frozen: Tensor,
    bits: Tensor,
    groups: Groups,
    iterations: int,
    systematic: bool,
    exact: bool,
) -> Tensor:
    """The LLRs of u (or x, if systematic), from finite ones ``[frames, n]``. A frozen bit's is junk."""
    frames = view(llr)
    (count, n), dtype = frames.shape, frames.dtype
    limit, out = llr_limit(torch.finfo(llr.dtype).max, n), empty((count, n), dtype)
    tables = (
        view(kinds),
        view(weights).reshape(weights.shape if weights.numel() else (0,) * 4),
        view(frozen) * dtype.type(limit),
    )

    def job(start: int, stop: int) -> None:
        scratch = empty((n.bit_length() + 1, n, LANES), dtype), empty((3 * _QUEUE, LANES), dtype)
        memory = (
            _State(*tables, *scratch, np.empty(_QUEUE, np.int64), limit),
            new_graph(view(bits), groups, n, dtype),
        )
        _propagate(frames[start:stop], iterations, systematic, exact or None, *memory, out[start:stop])

    spread(job, count, work=n * iterations, step=LANES)
    return torch.from_numpy(out)
