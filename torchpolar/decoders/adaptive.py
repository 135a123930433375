"""Adaptive list decoding: a wider list only for the frames that need one."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from torchpolar import _checks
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


def widen(decode: Callable[[int, Tensor | None], Decoded], list_size: int) -> Tensor:
    """Decode with lists of 1, 8, 32, 128, ... ``list_size``, until each frame passes its checks.

    ``decode(size, frames)`` decodes the frames with these indices, or all of them if that is None.
    """
    result, passed = decode(1, None)
    frames = torch.nonzero(~(passed | result[:, :1].isnan().any(1)))[:, 0]
    size = 1
    while size < list_size and (torch.compiler.is_compiling() or len(frames)):
        size = min(max(8, 4 * size), list_size)
        retried, passed = decode(size, frames)
        result.index_copy_(0, frames, retried)
        frames = frames[~passed]
    return result
