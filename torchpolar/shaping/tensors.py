"""Any tensor to bytes and back. Its values are normalised in blocks, and then compressed in frames."""

import bisect
import math
from collections.abc import Iterator, Mapping

import numpy as np
import torch
from torch import Tensor, nn

from torchpolar import _checks, _tensors
from torchpolar.codes.immutable import cpu_plan_of
from torchpolar.shaping import tensor_format
from torchpolar.shaping.blocks import Blocks
from torchpolar.shaping.codebook import spread_for
from torchpolar.shaping.compression import runs
from torchpolar.shaping.eager import never_compiled
from torchpolar.shaping.fitting import fit_blocks, flat_values, float64_of
from torchpolar.shaping.headerless import MAX_RATE
from torchpolar.shaping.quantizer import LatticeQuantizer
from torchpolar.shaping.tensor_format import (
    DTYPES,
    LEAST_BITS,
    LONGEST_FRAME,
    MOST_BITS,
    Header,
    frame_bytes,
    frame_compressor,
    frame_counts,
    frame_lattice,
    header_bytes,
    variance_units,
)

MIN_RATE = 1.5
HEADER_BYTES = 48  # beyond what the rate gives


@never_compiled
def compress(tensor: Tensor, rate: float, *, list_size: int = 8) -> bytes:
    """Any finite tensor as at most ``rate`` bits a value, and 48 bytes for a header.

    The error is about 4^−rate times the variance of a value's row or column, whatever their sizes and means.
    A row is 8 or more values of the last dimensions, or 16 or more from four dimensions up. A complex value
    counts as two. The work is done on the CPU.

    Args:
        rate: From 1.5 to 12. It includes the scales.
        list_size: The quantiser's. 1 is faster and loses 0.1 dB. ``decompress`` does not depend on it.

    >>> weights = torch.linspace(-1, 1, 6000).reshape(60, 100).mul(999).sin()
    >>> data = compress(weights, rate=4)
    >>> len(data) <= 3000 + 48, (decompress(data) - weights).abs().max().item() < 0.25
    (True, True)
    """
    x, rate = _real_values(tensor), _checks.real("rate", rate)
    list_size = _checks.integer("list_size", list_size, 1, _checks.MAX_LIST_SIZE)
    if not MIN_RATE <= rate <= MAX_RATE:
        raise ValueError(f"rate must be between {MIN_RATE} and {MAX_RATE} bits a value, got {rate:g}")
    with torch.device("cpu"):
        header = _header_for(tensor, x, math.floor(rate * x.numel() / 8) + HEADER_BYTES)
        values, frames = flat_values(x, header.blocks.transposed), []
        for n, count, start in _chunks(x.numel()):
            unit = header.blocks.normalised(float64_of(values[start : start + count * n]), start)
            padded = torch.from_numpy(np.pad(unit, (0, count * n - len(unit)))).float().reshape(count, n)
            quantizer = LatticeQuantizer(frame_lattice(n), list_size=list_size, straight_through=False)
            bits, _ = frame_compressor(n, header).compress(padded, quantizer)
            frames.append(np.packbits(bits).tobytes())
    return tensor_format.write(header, frames)


@never_compiled
def decompress(data: bytes) -> Tensor:
    """The tensor of the bytes that ``compress`` gave, with its shape and dtype, on the CPU.

    Every machine and every later release gives the same values. Damaged bytes are an error.
    """
    if not isinstance(data, bytes | bytearray | memoryview):
        raise TypeError(f"data must be the bytes that tp.compress gave, got {type(data).__name__}")
    header, frames = tensor_format.read(bytes(data))
    shape, stream = header.real_shape, np.frombuffer(frames, np.uint8)
    with torch.device("cpu"):
        values = torch.empty(math.prod(shape), dtype=header.dtype.to_real())
        for n, count, start in _chunks(len(values)):
            compressor = frame_compressor(n, header)
            taken, stream = np.split(stream, [-(-count * compressor.bits // 8)])
            bits = np.unpackbits(taken, count=count * compressor.bits).reshape(count, compressor.bits)
            unit = compressor.decompress(bits).numpy().ravel()[: len(values) - start]
            values[start : start + len(unit)] = _rounded(header.blocks.restored(unit, start), values.dtype)
    if header.blocks.transposed:
        values = values.reshape(shape[-1], *shape[:-1]).movedim(0, -1).contiguous()
    return torch.view_as_complex(values.reshape(shape)) if header.dtype.is_complex else values.reshape(shape)


def _real_values(tensor: Tensor) -> Tensor:
    """A tensor that can be compressed, with a last dimension for the two parts of complex values."""
    if isinstance(tensor, (Mapping, nn.Module)):
        raise TypeError(
            f"compress takes one tensor, got {type(tensor).__name__}: call it on each of a network's "
            "named_parameters(), and keep the rest of its state exact"
        )
    is_complex = isinstance(tensor, Tensor) and tensor.is_complex()
    x = _tensors.tensor(
        "tensor", torch.view_as_real(tensor.resolve_conj()) if is_complex else tensor
    ).detach()
    if tensor.dtype not in DTYPES:
        raise TypeError(f"a tensor of dtype {tensor.dtype} cannot be compressed: convert it first")
    if x.layout != torch.strided or x.is_nested or x.is_meta:
        raise TypeError("tensor must be dense and hold values: it cannot be sparse, nested or on 'meta'")
    values = x.reshape(-1)
    if bad := sum(np.count_nonzero(~np.isfinite(float64_of(values[run]))) for run in runs(len(values), 1)):
        raise ValueError(f"tensor must be finite to be compressed, but {bad} of its values are NaN or ±inf")
    return x


def _header_for(tensor: Tensor, x: Tensor, size: int) -> Header:
    """The blocks of x, and as many bits for its frames as ``size`` bytes leave."""
    count, nothing = x.numel(), np.empty(0, np.int64)
    bare = Header(
        tensor.dtype, tuple(tensor.shape), LEAST_BITS, variance_units(1), Blocks(False, 1, *[nothing] * 4)
    )
    if count == 0:
        return bare
    header = bare._replace(blocks=fit_blocks(x, size - header_bytes(bare) - frame_bytes(count, LEAST_BITS)))
    choices = range(LEAST_BITS, MOST_BITS + 1)
    fitting = bisect.bisect(choices, size - header_bytes(header), key=lambda bits: frame_bytes(count, bits))
    bits = choices[max(fitting - 1, 0)]
    spread = spread_for(cpu_plan_of(frame_lattice(LONGEST_FRAME)), bits)
    return header._replace(bits=bits, variance=variance_units(spread))


def _chunks(values: int) -> Iterator[tuple[int, int, int]]:
    """The length, number and first position of each run of frames. Runs of long frames end on whole bytes."""
    start = 0
    for n, count in frame_counts(values).items():
        for run in runs(count, n):
            yield n, run.stop - run.start, start + run.start * n
        start += count * n


def _rounded(values: np.ndarray, dtype: torch.dtype) -> Tensor:
    """The nearest values that a dtype holds. Narrow floats go by way of float32, on every machine."""
    if dtype.is_floating_point:
        largest = torch.finfo(dtype).max
        clipped = torch.from_numpy(values.clip(-largest, largest))
        return clipped if dtype == torch.float64 else clipped.float().to(dtype)
    least, largest = (0, 1) if dtype == torch.bool else (torch.iinfo(dtype).min, torch.iinfo(dtype).max)
    return torch.from_numpy(np.rint(values).clip(least, min(largest, 2**63 - 1024))).to(dtype)
