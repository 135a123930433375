"""Adaptive list decoding: a wider list only for the frames that need one."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from torchpolar import _checks, _tensors
from torchpolar.kernels.backend import Decoded
from torchpolar.kernels.plan import CodePlan


def check_adaptive(adaptive: bool, plans: Iterable[CodePlan]) -> bool:
    """``adaptive`` as a bool, which needs a CRC in at least one of the codes."""
    if _checks.flag("adaptive", adaptive) and not any(len(plan.check_positions) for plan in plans):
        raise ValueError(
            "adaptive=True needs a CRC to tell which frames to decode again, but there is none: "
            "construct with crc_bits or check_positions"
        )
    return bool(adaptive)


def widen(decode: Callable[[int, Tensor | None], Decoded], list_size: int) -> Decoded:
    """Decode with lists of 1, 8, 32, 128, ... ``list_size``, until each frame passes its checks.

    ``decode(size, frames)`` decodes the frames with these indices, or all of them if that is None.
    """
    result, passed = decode(1, None)
    size, done = 1, passed | result[:, :1].isnan().any(1)
    while size < list_size:
        size = min(max(8, 4 * size), list_size)
        if _tensors.is_transformed(result):  # under vmap no shape may depend on the data
            retried = decode(size, None)
            result, passed = (
                torch.where(done[:, None], result, retried.values),
                passed | (retried.passed & ~done),
            )
        else:
            frames = torch.nonzero(~done)[:, 0]
            if not torch.compiler.is_compiling() and not len(frames):
                break
            retried = decode(size, frames)
            result.index_copy_(0, frames, retried.values)
            passed = passed.index_copy(0, frames, retried.passed)
        done = done | passed
    return Decoded(result, passed)
