"""The nodes and the LLRs of successive cancellation, in forms that autograd can follow."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchpolar.decoders.tensor import nodes


class _BoxPlus(torch.autograd.Function):
    """The derivative is given in closed form, since that of sign · magnitude vanishes at a zero LLR."""

    generate_vmap_rule = True

    @staticmethod
    def forward(a: Tensor, b: Tensor) -> Tensor:
        return nodes.boxplus(a, b)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        a, b = ctx.saved_tensors
        plus, minus, half = torch.tanh((a + b) / 2), torch.tanh((a - b) / 2), gradient / 2
        return half * (plus - minus), half * (plus + minus)


def boxplus(a: Tensor, b: Tensor) -> Tensor:
    """log (1 + e^(a+b)) / (e^a + e^b) for finite LLRs of one shape, smooth everywhere."""
    tracked = torch.is_grad_enabled() and (a.requires_grad or b.requires_grad)
    return _BoxPlus.apply(a, b) if tracked else nodes.boxplus(a, b)


def minsum(a: Tensor, b: Tensor) -> Tensor:
    """sign(a) sign(b) min(|a|, |b|), written so that a zero LLR still has a gradient."""
    return torch.where(a.abs() < b.abs(), a * b.sign(), b * a.sign())


CHECK_NODES = {"minsum": minsum, "exact": boxplus}


def decision_llrs(
    llr: Tensor, word: Tensor, check: Callable[..., Tensor], bit: Callable[..., Tensor] = nodes.bit_node
) -> Tensor:
    """The LLR that SC sees at each entry of u, if it decides the codeword ``word``. Both are ``[frames, n]``.

    With the decisions known, all the nodes of a stage are worked out at once, so it takes log n steps.
    """
    llr, word = nodes.saturate(llr)[:, None], word.bool()[:, None]
    while llr.shape[-1] > 1:
        (a, b), (first, right) = llr.chunk(2, -1), word.chunk(2, -1)
        left = first ^ right
        llr = torch.stack([check(a, b), bit(a, b, left)], 2).flatten(1, 2)
        word = torch.stack([left, right], 2).flatten(1, 2)
    return llr[..., 0]
