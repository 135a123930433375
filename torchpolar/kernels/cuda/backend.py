"""The Triton back end, and its kernel as a torch operator. Triton itself is imported on the first call."""

import torch
from torch import Tensor

from torchpolar.kernels.backend import Backend, Decoded
from torchpolar.kernels.ops import register, sc_shapes
from torchpolar.kernels.plan import CodePlan


def _launch(
    llr: Tensor, kinds: Tensor, taps: Tensor, positions: Tensor, systematic: bool, exact: bool
) -> tuple[Tensor, Tensor]:
    from torchpolar.kernels.cuda.sc import launch

    return launch(llr, kinds, taps, positions, systematic, exact)


triton_decode = register(_launch, "triton_sc_decode", "CompositeExplicitAutograd", sc_shapes, framewise=1)


def _sc(plan: CodePlan, llr: Tensor, exact: bool) -> Decoded:
    return Decoded(*triton_decode(llr, plan.kinds, plan.taps, plan.read_positions, plan.systematic, exact))


def _check_device(device: torch.device) -> None:
    if device.type == "meta":
        return
    try:
        from torchpolar.kernels.cuda.sc import INTERPRETED
    except ImportError as error:
        raise ValueError(
            f"backend='triton' needs Triton, which did not import ({error}): install it or use backend='auto'"
        ) from error
    if device.type != "cuda" and not (device.type == "cpu" and INTERPRETED):
        raise ValueError(
            f"backend='triton' runs on CUDA, but the input is on {device}: use backend='auto', "
            "or start Python with TRITON_INTERPRET=1 to interpret the kernel on the CPU"
        )


TRITON = Backend(_sc, automatic_on="cuda", self_check=True, check_device=_check_device)
