# mypy: allow-untyped-defs
"""How a Triton kernel is declared and launched, and the scratch memory of a decoder's programs.

A program works on *columns*: 16 frames under SC, and otherwise the paths of as many frames as fit in 32 or
128 columns. Its scratch has the columns along the last axis, so an access to a row is coalesced. Kernels hold
scratch as a vector of pointers, one to each column, and row r is ``r * columns`` further on.

Triton does not say which thread holds which element. So a barrier stands between any two accesses to an
address of which one is a store, unless they are an element's own update in place. Every branch depends on
the plan or on a reduction over the whole program, so all threads meet every barrier. Offsets within a
program's scratch stay below 2^31. All others are 64-bit.
"""

import inspect
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchpolar.kernels.cuda.interpreter import mend_interpreter
from torchpolar.kernels.cuda.sizes import columns_for

HEAD = tl.constexpr(32)  # rows of scratch before row 0

_SCRATCH_BYTES = 2**30  # past this, and past four times its input, each program takes several tiles
_MOST_PROGRAMS = 2**14
# Left to itself, ptxas spills a few registers to fit more programs on a multiprocessor.
_OPTIONS = {"enable_fp_fusion": False, "maxnreg": 255}

_launching = threading.Lock()  # the interpreter keeps its state in globals


def entry(function: Callable[..., None]) -> Any:
    """A kernel with one binary for all sizes and addresses, so that the self-check tries the one in use."""
    parameters = inspect.signature(function).parameters.values()
    return triton.jit(function, do_not_specialize=[p.name for p in parameters if not p.name.isupper()])


def launch(
    kernel: Any, programs: int, inputs: list[Tensor], outputs: list[Tensor], *scalars: Any, warps: int = 4
) -> None:
    """Queue a kernel on the current stream of its outputs' device. Nothing waits for it."""
    if programs:
        with _launching, torch.cuda.device_of(outputs[0]):
            kernel[(programs,)](*inputs, *outputs, *scalars, num_warps=warps, **_OPTIONS)


class Layout(NamedTuple):
    """How the frames of a batch are shared out."""

    programs: int
    columns: int
    rows: int
    """How many rows a program takes in one step, at a large node."""
    warps: int

    def scratch(self, like: Tensor, rows: int, dtype: torch.dtype | None = None) -> Tensor:
        return like.new_empty(self.programs, HEAD.value + rows, self.columns, dtype=dtype)


def layout(frames: int, n: int, paths: int = 1) -> Layout:
    """Under SC, four warps share out a node's positions. With a list, each thread has a path."""
    columns = columns_for(paths)
    tiles, most = -(-frames // (columns // paths)), max(_SCRATCH_BYTES // 16, frames * n) // (n * columns)
    programs = min(tiles, max(most, 1), _MOST_PROGRAMS)
    return Layout(programs, columns, 16, 4) if paths == 1 else Layout(programs, columns, 4, columns // 32)


@triton.jit
def own_scratch(scratch, rows, COLUMNS: tl.constexpr):
    """This program's part of ``Layout.scratch``."""
    return scratch + (tl.program_id(0).to(tl.int64) * (HEAD + rows) + HEAD) * COLUMNS + tl.arange(0, COLUMNS)


INTERPRETED = not isinstance(own_scratch, triton.JITFunction)
if INTERPRETED:
    mend_interpreter()
