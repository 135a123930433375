"""Belief propagation on the factor graph of the polar transform."""

import numpy as np
import torch
from torch import Tensor

from torchpolar import _checks
from torchpolar.codes import BinaryCode
from torchpolar.codes.immutable import cpu_plan_of, tables_of
from torchpolar.codes.mapping import mothers
from torchpolar.codes.matrices import TannerGraph, tanner_graph
from torchpolar.decoders.binary.soft_output import SoftOutputDecoder
from torchpolar.decoders.binary.soft_sc import CHECK_NODES
from torchpolar.decoders.options import MAX_ITERATIONS
from torchpolar.decoders.tensor.nodes import saturate
from torchpolar.decoders.tensor.tanner import check_messages, sum_at_bits, with_known_zero


def parity_graphs(code: BinaryCode) -> tuple[TannerGraph, ...]:
    """For each mother code, the checks on u that its CRC or pre-transform adds."""
    graphs = []
    for plan in mothers(cpu_plan_of(code)):
        checks = plan.parities.numpy().copy()
        checks[np.arange(len(checks)), plan.dynamic_positions.numpy()] = 1
        graphs.append(tanner_graph(checks))
    return tuple(graphs)


class BPDecoder(SoftOutputDecoder):
    """``decoder(llr)``: the message ``[..., k]``, with the conventions of ``SCDecoder``.

    The graph has log n stages of butterflies between u and x. An iteration sweeps from u to x and back,
    and all iterations are always run. ``decoder.soft(llr)`` gives the message's LLRs, with gradients.
    Each parity of a CRC or PAC code is one more check on u, which is updated after each sweep.

    Args:
        check_node: ``"exact"`` for box-plus, or ``"minsum"``.

    >>> from torchpolar import PolarCode
    >>> decoder = BPDecoder(PolarCode(4, [3]), iterations=1)
    >>> decoder.soft(torch.tensor([-2.0, 0.5, 1.0, -3.0])).tolist()
    [-3.5]
    """

    _TABLES = (parity_graphs,)

    def __init__(self, code: BinaryCode, iterations: int = 20, *, check_node: str = "exact") -> None:
        super().__init__(code)
        self.iterations = _checks.integer("iterations", iterations, 1, MAX_ITERATIONS)
        self.check_node = _checks.choice("check_node", check_node, CHECK_NODES)

    def _read(self, index: int, llr: Tensor) -> Tensor:
        plan, graph = self._mother(index), tables_of(self.code, parity_graphs)[index]
        stages = plan.n.bit_length() - 1
        frozen = llr.new_zeros(plan.n).index_fill(0, plan.frozen_positions, torch.inf)
        frozen = saturate(frozen.index_fill(0, plan.dynamic_positions, 0))
        # Entry s holds the messages at the layer after s stages: u is layer 0 and x the last.
        to_x = [frozen.expand_as(llr)] * (stages + 1)
        to_u = [torch.zeros_like(llr)] * stages + [llr]
        from_parities = llr.new_zeros(len(graph.bits), llr.shape[0])
        for iteration in range(self.iterations):
            for s in range(stages - 1):
                to_x[s + 1] = self._weigh(self._cross(to_x[s], to_u[s + 1], s), iteration, s + 1, 0)
            for s in reversed(range(stages)):
                to_u[s] = self._weigh(self._cross(to_u[s + 1], to_x[s], s), iteration, s, 1)
            if graph.groups:
                beliefs = sum_at_bits(graph, with_known_zero(to_u[0].T), from_parities)
                incoming = beliefs.index_select(0, graph.bits) - from_parities
                from_parities = check_messages(graph, incoming, self.check_node == "exact")
                to_x[0] = saturate(
                    frozen + sum_at_bits(graph, torch.zeros_like(beliefs), from_parities)[:-1].T
                )
        if plan.systematic and stages:
            return (llr + self._cross(to_x[-2], llr, stages - 1))[:, plan.read_positions]
        return (to_u[0] + to_x[0] if graph.groups else to_u[0])[:, plan.read_positions]

    def _cross(self, arriving: Tensor, opposing: Tensor, stage: int) -> Tensor:
        """Pass messages through the butterflies (a, b) ↔ (a ⊕ b, b). The rule is the same both ways."""
        a, b = arriving.reshape(-1, 2, 2**stage).unbind(1)
        other_a, other_b = opposing.reshape(-1, 2, 2**stage).unbind(1)
        check = CHECK_NODES[self.check_node]
        return torch.stack([check(a, b + other_b), check(a, other_a) + b], 1).reshape(arriving.shape)

    def _weigh(self, messages: Tensor, iteration: int, layer: int, direction: int) -> Tensor:
        return messages

    def extra_repr(self) -> str:
        return f"iterations={self.iterations}, check_node={self.check_node!r}"
