"""The table of back ends, and the choice among them."""

import functools
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch

from torchpolar.codes import PolarCode, PreTransform
from torchpolar.codes.immutable import plan_of
from torchpolar.decoders.tensor import sc, scl
from torchpolar.kernels.backend import Backend
from torchpolar.kernels.compiling import COMPILER
from torchpolar.kernels.cpu.backend import NUMBA
from torchpolar.kernels.cuda.backend import TRITON

BACKENDS: dict[str, Backend] = {
    "tensor": Backend(sc.decode, scl.decode),
    "numba": NUMBA,
    "triton": TRITON,
}


def choose(wanted: str, device: torch.device, dtype: torch.dtype, exact: bool) -> str:
    """The name of the back end that decodes such an input, when a decoder asks for ``wanted``."""
    if wanted != "auto":
        BACKENDS[wanted].check_device(device)
        return wanted
    for name, backend in BACKENDS.items():
        if backend.automatic_on == device.type and (
            not backend.self_check or passes_self_check(name, device, dtype, exact)
        ):
            return name
    return "tensor"


# torch.compile runs this while it traces, and keeps the answer. torch.compiler.assume_constant_result sets
# the same mark, but imports the compiler, which adds over a second to every program's start.
choose._dynamo_marked_constant = True  # type: ignore[attr-defined]


@functools.cache
def passes_self_check(name: str, device: torch.device, dtype: torch.dtype, exact: bool) -> bool:
    """Whether a back end agrees with the tensor one on this device. If not, a warning says why."""
    try:
        # A new thread is free of the caller's modes, such as the fake tensors of torch.export.
        with COMPILER.running(), ThreadPoolExecutor(1) as pool:
            if pool.submit(_agrees, BACKENDS[name], device, dtype, exact).result():
                return True
        fault = "gave other words than the tensor decoder"
    except torch.OutOfMemoryError:
        raise  # no fault of the kernel: the next call checks again
    except Exception as error:
        fault = f"failed with {type(error).__name__}: {error}"
    warnings.warn(
        f"using the slower tensor decoder on {device} for {dtype} and "
        f"check_node={'exact' if exact else 'minsum'!r}, because the {name} kernel {fault}",
        RuntimeWarning,
        stacklevel=2,
    )
    return False


def _agrees(backend: Backend, device: torch.device, dtype: torch.dtype, exact: bool) -> bool:
    """Try a code with every kind of node, on 27 frames with ties, ±inf and NaN."""
    info = [31, 43, 45, 46, 47, 54, 55, 58, 59, *range(60, 128)]
    pretransform = PreTransform.random(128, [44, 53, 56, 57], seed=0)
    code = PolarCode(128, info, pretransform=pretransform, check_positions=[57]).to(device)
    frames = np.random.default_rng(0).normal(1, 4, (27, 128))
    frames[0, ::7], frames[1, ::5], frames[2, ::3], frames[3, 9] = 0, np.inf, -np.inf, np.nan
    frames[4] = 0
    llr = torch.as_tensor(frames, dtype=dtype, device=device)
    for systematic in False, True:
        plan = plan_of(code)._replace(systematic=systematic)
        for found, expected in zip(backend.sc(plan, llr, exact), sc.decode(plan, llr, exact), strict=True):
            if not torch.allclose(found.float(), expected.float(), 0, 0, equal_nan=True):
                return False
    return True
