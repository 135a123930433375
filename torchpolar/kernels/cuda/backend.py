"""The Triton back end, and its kernel as a torch operator. Triton itself is imported on the first call."""

import torch
from torch import Tensor

from torchpolar.kernels.backend import Backend, Decoded
from torchpolar.kernels.ops import sc_shapes
from torchpolar.kernels.plan import CodePlan

_NAME = "torchpolar::triton_sc_decode"


def _launch(
    llr: Tensor, kinds: Tensor, taps: Tensor, positions: Tensor, systematic: bool, exact: bool
) -> tuple[Tensor, Tensor]:
    from torchpolar.kernels.cuda.sc import launch

    return launch(llr, kinds, taps, positions, systematic, exact)


torch.library.define(_NAME, torch.library.infer_schema(_launch, mutates_args=()))
torch.library.impl(_NAME, "default", _launch)
torch.library.register_fake(_NAME, sc_shapes)
triton_decode = torch.ops.torchpolar.triton_sc_decode.default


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
