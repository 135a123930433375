"""Counts the Triton decoders' barriers, loads and stores in the interpreter.

    python experiments/gpu_accesses.py

The frames fill one program. They are of the 5G polar code (1024, 512), at an Eb/N0 of 2.5 dB.
The compiler adds barriers of its own, for reductions and to move values between threads. For lists, Triton
3.2 adds many more than 3.9. results/gpu-accesses.csv is a copy of the printed table.
"""

import sys
from pathlib import Path

import torch
from common import table

import torchpolar as tp
from torchpolar.kernels.cuda.sizes import columns_for

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import triton_probes as probes

KINDS = "barriers", "loads", "stores"


def row(list_size):
    code, channel = tp.polar_code(1024, 512, method="5g"), tp.BPSKAWGN(10 ** (-2.5 / 20))
    frames, generator = columns_for(list_size) // list_size, torch.Generator().manual_seed(0)
    words = code(torch.randint(2, (frames, code.k), generator=generator))
    probes.ACCESSES.clear()
    tp.SCLDecoder(code, list_size, backend="triton")(channel.llr(channel(words, generator)))
    name = "SC" if list_size == 1 else f"List of {list_size}"
    return [name, *(f"{probes.ACCESSES[kind] / frames:,.0f}" for kind in KINDS)]


if __name__ == "__main__":
    probes.start_interpreter()
    table(["For each frame", *map(str.title, KINDS)], map(row, (1, 8, 32)))
