"""From messages to codewords and back, on the plan of a polar code."""

import torch
from torch import Tensor

from torchpolar.codes.pretransform import weighted_sums
from torchpolar.codes.transform import butterfly, encode_at
from torchpolar.kernels.plan import CodePlan


def codewords(plan: CodePlan, message: Tensor) -> Tensor:
    """x = v @ T @ G for uint8 messages ``[..., k]``."""
    if plan.systematic:
        message = _entries_of_v(plan, message)
    x = encode_at(message, plan.info_positions, plan.n)
    if len(plan.filled_positions):
        x = x ^ encode_at(weighted_sums(message, plan.fill_weights) & 1, plan.filled_positions, plan.n)
    return x


def _entries_of_v(plan: CodePlan, wanted: Tensor) -> Tensor:
    """The free entries of v whose codeword has the bits ``wanted`` at the systematic positions."""
    if len(plan.filled_positions):
        return weighted_sums(wanted, plan.systematic_solver) & 1
    v = wanted
    for _ in range(plan.systematic_passes):
        v = v ^ wanted ^ encode_at(v, plan.info_positions, plan.n)[..., plan.info_positions]
    return v


def read_bits(plan: CodePlan, x: Tensor) -> Tensor:
    """The bits that a decoder reads from integer or boolean codewords: those at ``read_positions``."""
    return (x if plan.systematic else butterfly(x, torch.bitwise_xor))[..., plan.read_positions]


def unmixed(plan: CodePlan, read: Tensor) -> Tensor:
    """The message, from the bits that a decoder has read."""
    if plan.systematic or not len(plan.mixed):
        return read
    return read.index_add(-1, plan.mixed, (weighted_sums(read, plan.unmix_weights) % 2).to(read.dtype)) % 2


def messages(plan: CodePlan, x: Tensor) -> Tensor:
    """The messages of integer codewords."""
    return unmixed(plan, read_bits(plan, x))
