"""Compiles the Triton kernels without a GPU, and prints what ptxas says of them.

    python experiments/gpu_binaries.py [--few] [--targets 80 90]

It fails if a kernel spills. ``--few`` builds each kernel once, in place of all its variants.
results/gpu-binaries.csv is a copy of the table that it printed under Triton 3.9.
"""

import argparse
import itertools
import re
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple
from unittest import mock

import torch
import triton
from common import table
from triton.backends.compiler import GPUTarget

import torchpolar as tp
from torchpolar.codes.immutable import plan_of
from torchpolar.decoders.backends import BACKENDS
from torchpolar.decoders.self_check import Job
from torchpolar.kernels.checked import CHECKED_KERNELS

DTYPES = torch.float32, torch.float64
JOBS = [
    Job(dtype, exact, lattice, size)
    for lattice, size, dtype, exact in itertools.product((False, True), (1, 32, 128), DTYPES, (False, True))
]
FEW_JOBS = [Job(DTYPES[1], True), Job(DTYPES[0], False, False, 128), Job(DTYPES[0], False, True, 32)]
CUOBJDUMP = Path(triton.__file__).parent / "backends/nvidia/bin/cuobjdump"


class Usage(NamedTuple):
    registers: int
    spilled: int
    shared: int


@contextmanager
def building(capability):
    """Within this, a launch goes up to the point where it would need a device. Yields the binaries."""
    driver = SimpleNamespace(
        get_current_device=lambda: capability,
        get_current_stream=lambda _: 0,
        get_current_target=lambda: GPUTarget("cuda", capability, 32),
    )
    built, run, drivers = [], triton.JITFunction.run, triton.runtime.driver
    with ExitStack() as stack:
        stack.enter_context(mock.patch.dict(vars(drivers), {"_active": driver, "active": driver}))
        stack.enter_context(
            mock.patch.object(
                triton.JITFunction, "run", lambda *a, **k: built.append(run(*a, **k | {"warmup": True}))
            )
        )
        yield built


def run_job(job, n=4, frames=1):
    """One call of the back end. Its tensors are not aligned."""
    lattice, backend = tp.ConstructionD([tp.PolarCode(n, range(n // 2, n))]), BACKENDS["triton"]
    values = torch.ones(frames * n + 1, dtype=job.dtype)[1:].reshape(frames, n)
    code = plan_of(lattice).codes[0]
    if job.lattice:
        backend.multistage(plan_of(lattice), values, values, job.exact, job.list_size, 1)
    elif job.list_size == 1:
        backend.sc(code, values, job.exact)
    else:
        backend.scl(code, values[:, None], job.exact, values[:, :1], job.list_size, 1)


def run_twin(step):
    for trial in step.trials():
        step.kernel(*trial)


def usage(binary):
    """What ptxas allotted, as the binary records it. Spilled registers go to the stack."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "kernel.cubin")).write_bytes(binary.asm["cubin"])
        said = subprocess.check_output([CUOBJDUMP, "--dump-resource-usage", path], text=True)
    registers, stack, local = (
        int(re.search(rf"\b{what}:(\d+)", said)[1]) for what in ("REG", "STACK", "LOCAL")
    )
    return Usage(registers, stack + local, binary.metadata.shared)


def measure(capability, run, *arguments):
    """The most that any of a call's binaries uses."""
    with building(capability) as built:
        run(*arguments)
    return Usage(*map(max, zip(*map(usage, set(built)), strict=True)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--few", action="store_true")
    parser.add_argument("--targets", nargs="+", type=int, default=[80, 90])
    arguments = parser.parse_args()
    groups = {}
    for job in FEW_JOBS if arguments.few else JOBS:
        groups.setdefault(str(job).partition(" (")[0], []).append((run_job, job))
    groups |= {name: [(run_twin, step)] for name, step in CHECKED_KERNELS.items()}
    rows, spills = [], 0
    for name, calls in groups.items():
        found = [[measure(target, *call) for call in calls] for target in arguments.targets]
        registers = [", ".join(str(each.registers) for each in variants) for variants in found]
        most = Usage(*map(max, zip(*itertools.chain(*found), strict=True)))
        rows.append([name[0].upper() + name[1:], *registers, most.spilled, f"{most.shared:,}"])
        spills += most.spilled
    print(f"Triton {triton.__version__}\n")
    titles = [f"Registers, sm_{target}" for target in arguments.targets]
    table(["Kernel", *titles, "Spills and stack, bytes", "Shared memory, bytes"], rows)
    sys.exit("a kernel spills" if spills else 0)
