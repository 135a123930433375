"""What the Triton tests run where the kernel runs: on a GPU, or in a process that interprets it.

Triton reads TRITON_INTERPRET when it is imported, and its interpreter patches the language for good.
So the interpreter gets a process of its own, which finds these functions by name.
"""

import atexit
import gc
import os
import sys

import numpy as np
import torch

from torchpolar.decoders.backends import passes_self_check
from torchpolar.kernels.cuda.backend import triton_decode

LAUNCHES = []


class Watch:
    """Finds what the interpreter would hide: a stray address, an unset read, or a missing barrier.

    Any two accesses count as coming from different threads, unless they are one element of one
    pointer tensor that is loaded and then stored.
    """

    def __init__(self, builder):
        self.builder, self.load, self.store = builder, builder.create_masked_load, builder.create_masked_store
        builder.create_masked_load, builder.create_masked_store = self.on_load, self.on_store
        builder.create_barrier = self.on_barrier

    def on_launch(self, inputs, outputs, filled=False):
        self.spans = [(part.data_ptr(), part.data_ptr() + part.nbytes) for part in (*inputs, *outputs)]
        self.inputs, self.filled, self.writers = self.spans[: len(inputs)], filled, {}
        self.on_barrier()

    def on_barrier(self):
        self.loads, self.stored = [], set()

    def addresses(self, pointers, mask):
        used = pointers.data[mask.data].tolist()
        assert not used or _within(used, self.spans), "an address is outside its tensor"
        assert self.stored.isdisjoint(used), "no barrier after a store"
        return used

    def on_load(self, pointers, mask, *rest):
        used = self.addresses(pointers, mask)
        if used and not self.filled and not _within(used, self.inputs):
            assert {self.writers.get(at) for at in used} == {self.builder.grid_idx}, "scratch is read unset"
            self.loads.append((pointers, set(used)))
        return self.load(pointers, mask, *rest)

    def on_store(self, pointers, value, mask, *rest):
        used = self.addresses(pointers, mask)
        assert not (used and _within(used, self.inputs)), "an input is overwritten"
        assert len(set(used)) == len(used), "two elements have one address"
        assert all(own is pointers or seen.isdisjoint(used) for own, seen in self.loads), (
            "no barrier after a load"
        )
        self.stored.update(used)
        self.writers.update(dict.fromkeys(used, self.builder.grid_idx))
        return self.store(pointers, value, mask, *rest)


def _within(addresses, spans):
    low, high = min(addresses), max(addresses)
    return any(start <= low and high < stop for start, stop in spans)


def start_interpreter():
    assert not {"triton", "torch._dynamo"} & set(sys.modules), "importing torchpolar loads neither"
    os.environ["TRITON_INTERPRET"] = "1"
    torch.set_num_threads(1)
    gc.disable()  # the process is short-lived, and collecting takes seconds, most of all at exit
    atexit.register(gc.freeze)
    np.seterr(all="raise", under="ignore")
    from triton.runtime.interpreter import GridExecutor, interpreter_builder

    # Only debug builds assert on overflow, but the interpreter spends a third of its time preparing for it.
    vars(interpreter_builder.options)["sanitize_overflow"] = False
    watch = Watch(interpreter_builder)
    launch = GridExecutor.__call__

    def watched(executor, *given, **options):
        if executor.fn.__name__ == "decode":
            LAUNCHES.append(1)
            watch.on_launch(given[:4], given[4:8])
        else:
            watch.on_launch([], given[:1], filled=True)
        return launch(executor, *given, **options)

    GridExecutor.__call__ = watched  # Triton 3.2's interpreter has no hooks


def call(function, *arguments):
    """``function(*arguments)``, and how often it launched the kernel."""
    from torchpolar.kernels.cuda import sc as triton_sc

    if not os.environ.get("TRITON_INTERPRET") and not triton_sc.decode.pre_run_hooks:
        triton_sc.decode.add_pre_run_hook(lambda *_, **__: LAUNCHES.append(1))
    LAUNCHES.clear()
    return function(*arguments), len(LAUNCHES)


def boxplus(a, b):
    """The kernel's exact check node, on two ``[rows, 16]`` tensors."""
    from torchpolar.kernels.cuda.nodes import left_llrs

    tree = torch.cat([a, a, a, b])
    left_llrs[(1,)](tree, len(a), True, 32)
    return tree[len(a) : 2 * len(a)]


def self_check(device, dtype, check_node):
    return passes_self_check("triton", device, dtype, check_node == "exact")


def opcheck(*arguments):
    return torch.library.opcheck(triton_decode, arguments)


def compiled(decoder, *inputs):
    return torch.compile(decoder, fullgraph=True, backend="aot_eager")(*inputs)


def decode(*arguments):
    """The operator, which cannot be pickled itself."""
    return triton_decode(*arguments)
