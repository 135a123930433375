"""The Numba back end: it unpacks a plan into the arguments of each operator."""

import torch
from torch import Tensor

from torchpolar.kernels.backend import Backend, Decoded, DecodedList
from torchpolar.kernels.cpu.multistage import multistage_decode
from torchpolar.kernels.cpu.sc import sc_decode
from torchpolar.kernels.cpu.scl import scl_decode
from torchpolar.kernels.cpu.simd import LANES
from torchpolar.kernels.plan import CodePlan, LatticePlan


def _sc(plan: CodePlan, llr: Tensor, exact: bool) -> Decoded:
    return Decoded(*sc_decode(llr, plan.kinds, plan.taps, plan.read_positions, plan.systematic, exact))


def _scl(plan: CodePlan, llr: Tensor, exact: bool, metrics: Tensor, size: int, count: int) -> DecodedList:
    code = plan.kinds, plan.taps, plan.read_positions, plan.systematic
    return DecodedList(*scl_decode(llr, metrics, *code, exact, size, count))


def _multistage(
    plan: LatticePlan, y: Tensor, series: Tensor, exact: bool, size: int, carried: int
) -> Decoded:
    lattice = plan.kinds, plan.taps, plan.first_level, plan.dynamic_positions, plan.level_weights
    return Decoded(*multistage_decode(y, series, *lattice, exact, size, carried))


def _check_device(device: torch.device) -> None:
    if device.type != "cpu":
        raise ValueError(f"backend='numba' runs on the CPU, but the input is on {device}: use backend='auto'")


NUMBA = Backend(_sc, _scl, _multistage, max_carried=LANES, automatic_on="cpu", check_device=_check_device)
