"""The polar transform modulo 2, on one byte per bit and eight bytes per word."""

import numpy as np
import torch
from torch import Tensor

from torchpolar.kernels.cpu.jit import empty, kernel, spread
from torchpolar.kernels.ops import cpu_op, view


@kernel
def _encode(bits: np.ndarray, positions: np.ndarray, out: np.ndarray, words: np.ndarray) -> None:
    count = words.shape[1]
    for f in range(len(bits)):
        x = words[f]
        for i in range(count):
            x[i] = 0
        for j in range(len(positions)):
            out[f, np.uint64(positions[j])] = bits[f, j]
        for i in range(count):
            x[i] ^= (x[i] >> np.uint64(8)) & np.uint64(0x00FF00FF00FF00FF)
            x[i] ^= (x[i] >> np.uint64(16)) & np.uint64(0x0000FFFF0000FFFF)
            x[i] ^= x[i] >> np.uint64(32)
        half = 1
        while half < count:
            for block in range(0, count, 2 * half):
                for i in range(block, block + half):
                    x[np.uint64(i)] ^= x[np.uint64(i + half)]
            half *= 2


@cpu_op(lambda bits, positions, n: bits.new_empty(bits.shape[0], n), framewise=1)
def encode(bits: Tensor, positions: Tensor, n: int) -> Tensor:
    """Put the uint8 ``bits`` at ``positions`` of an otherwise zero u, and give ``u @ G`` modulo 2."""
    source, out = view(bits), empty((len(bits), max(n, 8)), np.uint8)

    def job(start: int, stop: int) -> None:
        _encode(source[start:stop], view(positions), out[start:stop], out[start:stop].view(np.uint64))

    spread(job, len(out), work=n)
    return torch.from_numpy(out[:, :n]).contiguous()
