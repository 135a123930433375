"""Belief propagation with a trainable weight on every message."""

import torch
from torch import Tensor, nn

from torchpolar.codes import PolarCode
from torchpolar.codes.immutable import device_of
from torchpolar.decoders.binary.bp import BPDecoder
from torchpolar.decoders.tensor.nodes import saturate

MAX_WEIGHTS = 2**28


class WeightedBPDecoder(BPDecoder):
    """``BPDecoder`` with a weight for each iteration, direction and edge between stages.

    The weights start at 1, where it is plain BP.

    >>> WeightedBPDecoder(PolarCode(8, [3, 5, 6, 7]), iterations=5).weights.shape
    torch.Size([5, 2, 2, 8])
    """

    def __init__(self, code: PolarCode, iterations: int = 5, *, check_node: str = "exact") -> None:
        super().__init__(code, iterations, check_node=check_node)
        shape = torch.Size([self.iterations, max(code.n.bit_length() - 2, 0), 2, code.n])
        if shape.numel() > MAX_WEIGHTS:
            raise ValueError(
                f"{iterations} iterations at n={code.n} need {shape.numel():,} weights, "
                f"above the limit of {MAX_WEIGHTS:,}"
            )
        self.weights = nn.Parameter(torch.ones(shape, device=device_of(code)))

    def _weigh(self, messages: Tensor, iteration: int, layer: int, direction: int) -> Tensor:
        if layer == 0:
            return messages
        return saturate(saturate(messages) * self.weights[iteration, layer - 1, direction].to(messages.dtype))
