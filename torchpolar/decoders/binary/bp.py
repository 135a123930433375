"""Belief propagation on the factor graph of the polar transform."""

import torch
from torch import Tensor

from torchpolar import _checks
from torchpolar.codes import PolarCode
from torchpolar.codes.immutable import plan_of
from torchpolar.decoders.binary.soft_output import SoftOutputDecoder
from torchpolar.decoders.binary.soft_sc import CHECK_NODES
from torchpolar.decoders.tensor.nodes import saturate

MAX_ITERATIONS = 10_000


class BPDecoder(SoftOutputDecoder):
    """``decoder(llr)``: the message ``[..., k]``, with the conventions of ``SCDecoder``.

    The graph has log n stages of butterflies between u and x. An iteration sweeps from u to x and back,
    and all iterations are always run. ``decoder.soft(llr)`` gives the message's LLRs, with gradients.
    The graph has no place for the parities of a CRC or PAC code, so those are refused.

    Args:
        check_node: ``"exact"`` for box-plus, or ``"minsum"``.

    >>> decoder = BPDecoder(PolarCode(4, [3]), iterations=1)
    >>> decoder.soft(torch.tensor([-2.0, 0.5, 1.0, -3.0])).tolist()
    [-3.5]
    """

    def __init__(self, code: PolarCode, iterations: int = 20, *, check_node: str = "exact") -> None:
        super().__init__(code)
        self.iterations = _checks.integer("iterations", iterations, 1, MAX_ITERATIONS)
        self.check_node = _checks.choice("check_node", check_node, CHECK_NODES)
        if len(plan_of(code).filled_positions):
            raise ValueError(
                f"{type(self).__name__} cannot use the parities of a pre-transform such as a CRC or PAC, "
                f"got {code}: use SCLDecoder"
            )

    def _read(self, llr: Tensor) -> Tensor:
        code, stages = plan_of(self.code), self.code.n.bit_length() - 1
        prior = saturate(llr.new_zeros(code.n).index_fill(0, code.frozen_positions, torch.inf))
        # Entry s holds the messages at the layer after s stages: u is layer 0 and x the last.
        to_x = [prior.expand_as(llr)] * (stages + 1)
        to_u = [torch.zeros_like(llr)] * stages + [llr]
        for iteration in range(self.iterations):
            for s in range(stages - 1):
                to_x[s + 1] = self._weigh(self._cross(to_x[s], to_u[s + 1], s), iteration, s + 1, 0)
            for s in reversed(range(stages)):
                to_u[s] = self._weigh(self._cross(to_u[s + 1], to_x[s], s), iteration, s, 1)
        if code.systematic and stages:
            return (llr + self._cross(to_x[-2], llr, stages - 1))[:, code.read_positions]
        return to_u[0][:, code.read_positions]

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
