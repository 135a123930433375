"""The bytes of ``compress``. docs/reference/file-formats.md describes them.

Stored bytes depend on everything here, so none of it may change within a version. The lattices, the steps and
the coder's table follow from rules in integers, and owe nothing to a designer or a maths library.
"""

import functools
import math
import struct
import zlib
from typing import NamedTuple

import numpy as np
import torch

from torchpolar.codes import PolarCode
from torchpolar.codes.immutable import cpu_plan_of
from torchpolar.kernels.cpu.range_coder import PRECISION
from torchpolar.lattice import ConstructionD
from torchpolar.shaping.blocks import Blocks, block_count
from torchpolar.shaping.codebook import Codebook, Model
from torchpolar.shaping.compression import Compressor

LONGEST_FRAME, SHORTEST_FRAME = 1024, 16
LEAST_BITS, MOST_BITS = 1280, 13 * 1024  # for the index of 1,024 values
DTYPES = (
    *(torch.float32, torch.float64, torch.float16, torch.bfloat16, torch.complex64, torch.complex128),
    *(torch.int8, torch.int16, torch.int32, torch.int64, torch.uint8, torch.bool),
    *(torch.float8_e4m3fn, torch.float8_e5m2),
)

_MAGIC, _VERSION = b"TPZ", 1
_START = struct.Struct("<3sBI")  # the magic, the version, and the CRC-32 of all that follows
_FIELDS = struct.Struct("<BBHI")  # the dtype, the number of dimensions, the bits and the variance
_VARIANCE_UNITS = 64
_STEP_BITS, _STEPS_PER_OCTAVE, _LEAST_STEP = 11, 64, 2.0**-24
_DIGIT_WEIGHTS = (100, 119, 141, 168, 200, 238, 283, 336, 400, 476)  # 100 · 2^(j/4)
_PERIOD = 4


class Header(NamedTuple):
    dtype: torch.dtype
    shape: tuple[int, ...]
    bits: int
    """For the index of 1,024 values."""
    variance: int
    """That of the coder's Gaussian, in 64ths."""
    blocks: Blocks

    @property
    def real_shape(self) -> tuple[int, ...]:
        """With a last dimension for the two parts of complex values."""
        return (*self.shape, 2) if self.dtype.is_complex else self.shape


def variance_units(spread: float) -> int:
    return round(_VARIANCE_UNITS * spread**2)


def frame_counts(values: int) -> dict[int, int]:
    """How many frames there are of each length. Shorter ones take what the long ones leave."""
    full, rest = divmod(-(-values // SHORTEST_FRAME) * SHORTEST_FRAME, LONGEST_FRAME)
    counts = {LONGEST_FRAME: full} | {1 << digit: rest >> digit & 1 for digit in reversed(range(10))}
    return {n: count for n, count in counts.items() if count}


def frame_bytes(values: int, bits: int) -> int:
    """The size of all the frames. Those of each length end on a whole byte."""
    counts = frame_counts(values).items()
    return sum(-(-count * (_STEP_BITS + bits * n // LONGEST_FRAME) // 8) for n, count in counts)


@functools.cache
def frame_lattice(n: int) -> ConstructionD:
    """Two levels, whose positions are ranked by polarisation weight. It is within 0.02 dB of a design."""

    def weight(position: int) -> int:
        return sum(each for digit, each in enumerate(_DIGIT_WEIGHTS) if position >> digit & 1)

    order, lower = sorted(range(n), key=lambda position: (weight(position), position)), 11 * n // 64
    return ConstructionD([PolarCode(n, order[-k:]) for k in (lower, 17 * n // 16 - lower)])


def frame_compressor(n: int, header: Header) -> Compressor:
    octaves, parts = np.divmod(np.arange(2**_STEP_BITS), _STEPS_PER_OCTAVE)
    steps = np.ldexp(_LEAST_STEP * (1 + parts / _STEPS_PER_OCTAVE), octaves)
    plan = cpu_plan_of(frame_lattice(n))
    return Compressor(Codebook(plan, header.bits * n // LONGEST_FRAME, _model(header.variance)), steps)


@functools.lru_cache(maxsize=4)
def _model(variance: int) -> Model:
    """The Gaussian e^−t, with t = x² / 2σ², is taken as (1 − t / 256)^256 in units of 2^−26."""
    reach = math.isqrt(variance) + 1  # the longest frame's ball has a radius of 32 σ
    x = np.arange(_PERIOD)[:, None] + _PERIOD * np.arange(-reach, reach + 1, dtype=np.int64)
    weights = (2**26 - 2**17 * _VARIANCE_UNITS * x**2 // variance).clip(0)
    for _ in range(8):
        weights = weights**2 >> 26
    sums = weights.cumsum(1)
    units = 2**PRECISION - x.shape[1]
    return Model.from_shares(math.sqrt(variance / _VARIANCE_UNITS), sums * units // sums[:, -1:])


def _planes(numbers: np.ndarray, kind: str) -> bytes:
    """The lowest byte of each number, then the next, and so on. Deflate then finds the bytes that repeat."""
    given = np.ascontiguousarray(numbers, kind)
    return given.view(np.uint8).reshape(-1, given.itemsize).T.tobytes()


def packed_blocks(blocks: Blocks, shape: tuple[int, ...] = ()) -> bytes:
    """The deflated table of a tensor's sizes and blocks."""
    sizes = np.array([*shape, blocks.transposed, blocks.width, len(blocks.positions)])
    parts = [(sizes, "<i8"), (blocks.scales, "<u2"), (blocks.offsets, "<f8")]
    parts += [(np.diff(blocks.positions, prepend=0), "<i8"), (blocks.outliers, "<f8")]
    return zlib.compress(b"".join(_planes(*part) for part in parts), wbits=-15)


def header_bytes(header: Header) -> int:
    return _START.size + _FIELDS.size + len(packed_blocks(header.blocks, header.shape))


def write(header: Header, frames: list[bytes]) -> bytes:
    fields = _FIELDS.pack(DTYPES.index(header.dtype), len(header.shape), header.bits, header.variance)
    body = b"".join([fields, packed_blocks(header.blocks, header.shape), *frames])
    return _START.pack(_MAGIC, _VERSION, zlib.crc32(body)) + body


def read(data: bytes) -> tuple[Header, bytes]:
    """The header, and the bytes of the frames."""
    if not _MAGIC.startswith(data[: len(_MAGIC)]):
        raise ValueError(
            f"data does not come from tp.compress, whose bytes start with {_MAGIC!r}: got {data[:8]!r}. "
            "The bytes of a LatticeQuantizer go to its own decompress"
        )
    if len(data) < _START.size + _FIELDS.size:
        raise ValueError(f"data is truncated: its {len(data)} bytes do not hold a header")
    _, version, checksum = _START.unpack_from(data)
    if version != _VERSION:
        raise ValueError(
            f"data has format version {version}, but this torchpolar reads only version {_VERSION}: "
            "it is damaged, or needs a newer release"
        )
    if zlib.crc32(memoryview(data)[_START.size :]) != checksum:
        raise ValueError(f"data is damaged or truncated: its {len(data)} bytes do not match their checksum")
    try:
        return _parsed(memoryview(data)[_START.size :])
    except (ValueError, zlib.error) as error:
        raise ValueError(f"data is damaged: {error}") from None


def _parsed(body: memoryview) -> tuple[Header, bytes]:
    dtype, ndim, bits, variance = _FIELDS.unpack_from(body)
    if dtype >= len(DTYPES) or not LEAST_BITS <= bits <= MOST_BITS or not 16 <= variance < 2**30:
        raise ValueError("a field of its header is out of range")
    stream = zlib.decompressobj(-15)
    table, start = stream.decompress(body[_FIELDS.size :], 256 * len(body)), 0

    def take(count: int, kind: str) -> np.ndarray:
        nonlocal start
        size = np.dtype(kind).itemsize
        if not 0 <= count * size <= len(table) - start:
            raise ValueError("its table is shorter than its sizes say")
        planes = np.frombuffer(table, np.uint8, count * size, start).reshape(size, count)
        start += count * size
        return planes.T.copy().view(kind)[:, 0]

    *shape, transposed, width, outliers = take(ndim + 3, "<i8").tolist()
    values = math.prod(shape) * (2 if DTYPES[dtype].is_complex else 1)
    if min(shape, default=0) < 0 or width < 1 or values % width or (transposed and not shape):
        raise ValueError(f"rows of {width} values do not make the shape {shape}")
    count = block_count(values, width)
    scales, offsets = take(count, "<u2"), take(count, "<f8")
    positions, exact = take(outliers, "<i8").cumsum(), take(outliers, "<f8")
    if len(stream.unused_data) != frame_bytes(values, bits):
        raise ValueError(f"its frames take {len(stream.unused_data)} bytes, not {frame_bytes(values, bits)}")
    blocks = Blocks(bool(transposed), width, scales, offsets, positions, exact)
    return Header(DTYPES[dtype], tuple(shape), bits, variance, blocks), stream.unused_data
