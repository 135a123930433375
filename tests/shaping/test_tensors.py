import math
import struct
import tracemalloc
import zlib
from pathlib import Path

import numpy as np
import pytest
import torch

import torchpolar as tp

pytestmark = pytest.mark.filterwarnings("error")
SAMPLE = Path(__file__).parents[1] / "stored" / "tensor-1.tpz"


def gaussian(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def round_trip(x, rate):
    data = tp.compress(x, rate)
    found = tp.decompress(data)
    assert (type(data), found.shape, found.dtype) == (bytes, x.shape, x.dtype)
    assert len(data) <= rate * x.numel() * (1 + x.is_complex()) / 8 + 48
    return found


def loss_db(error, rate):
    """Against the bound for a Gaussian of variance 1."""
    return 10 * math.log10(error.abs().square().mean() * 4**rate)


@pytest.mark.parametrize("rate", [1.5, 2, 3.3, 8, 12])
def test_each_bit_gains_six_decibels(rate):
    x = gaussian(24, 1000)
    assert 0 < loss_db((round_trip(x, rate) - x) / x.std(), rate) < 0.55


@pytest.mark.parametrize(
    "shape", [(), (0,), (3, 0, 2), (1,), (17,), (1009,), (3, 1, 700), (9, 8, 3, 3), (99, 2)]
)
def test_any_shape_and_stride(shape):
    x = gaussian(*shape, 2).float().requires_grad_()[..., 0]
    found = round_trip(x, 5)
    assert found.is_contiguous()
    assert (found - x).square().sum() <= 1.4 * 4**-5 * x.square().sum()


@pytest.mark.parametrize(
    ("dtype", "size"),
    [
        *((torch.float64, size) for size in (1e-320, 1e-200, 4e307)),
        *((torch.float32, size) for size in (1e-42, 8e37)),
        *((torch.float16, size) for size in (1e-5, 15_000)),
        *((torch.bfloat16, 1), (torch.float8_e4m3fn, 1), (torch.int8, 30), (torch.int64, 2e18)),
    ],
)
def test_any_dtype_and_size_of_values(dtype, size):
    x = (gaussian(16, 64) * size).to(dtype)
    assert loss_db((round_trip(x, 3).double() - x.double()) / size, 3) < 0.6


def test_values_at_the_ends_of_a_dtype_neither_overflow_nor_wrap():
    signs = gaussian(16, 64).sign()
    for dtype in torch.float16, torch.float64:
        largest = torch.finfo(dtype).max
        assert (round_trip((signs * largest).to(dtype), 4).double() / largest - signs).abs().max() < 0.3
    assert torch.equal(round_trip(255 * (signs > 0).byte(), 4) > 128, signs > 0)
    assert torch.equal(round_trip(signs > 0, 4), signs > 0)


def test_a_complex_value_counts_as_two():
    x = torch.view_as_complex(gaussian(16, 64, 2)).conj()
    assert loss_db((round_trip(x, 4) - x) / math.sqrt(2), 4) < 0.5


@pytest.mark.parametrize("by_columns", [False, True])
@pytest.mark.parametrize("width", [50, 513])
def test_each_row_keeps_its_own_scale_and_mean(width, by_columns, monkeypatch):
    monkeypatch.setattr("torchpolar.shaping.compression.CHUNK_VALUES", 8 * 1024)
    sizes, means = torch.ones(2, 60, 1, dtype=torch.float64)
    sizes[[3, 17, 18, 19, 40], 0] = torch.tensor([1e-9, 1e12, 0, 0, 0.01], dtype=torch.float64)
    means[:], means[[3, 18], 0], means[[19, 50], 0] = 1000, 0, -0.1
    x = gaussian(60, width) * sizes + means
    found = round_trip(x.T, 4).T if by_columns else round_trip(x, 4)
    assert ((found - x).square().mean(1) <= 3 * 4**-4 * sizes[:, 0] ** 2).all()


def test_outliers_are_exact_and_spare_their_neighbours():
    x, places = gaussian(9000).float(), [0, 499, 500, 501, 8999]
    x[places] = torch.tensor([1e30, -50, 1e4, 1e4, 77.7])
    found = round_trip(x, 3)
    assert torch.equal(found[places], x[places])
    assert loss_db(found - x, 3) < 0.6


def test_dense_rows_do_not_pay_for_the_outliers_of_sparse_ones():
    x = gaussian(32, 256)
    x[::2] *= (torch.arange(256) % 20 == 0) * 1e-3
    assert loss_db((round_trip(x, 4) - x)[1::2], 4) < 1.2


def test_short_rows_get_their_own_scales_only_if_they_differ_greatly():
    kernels, sizes = gaussian(16, 64, 9), gaussian(64, 16, 1).transpose(0, 1)
    x = kernels * (0.8 * sizes).exp()
    assert loss_db((round_trip(x, 4) - x) / x.std(), 4) < 1
    x = kernels * (8 * sizes).exp()
    assert loss_db((round_trip(x, 4) - x) / (8 * sizes).exp(), 4) < 8
    assert loss_db((round_trip(x.reshape(16, 64, 3, 3), 4).flatten(2) - x) / x.std(), 4) < 1


@pytest.mark.parametrize("by_columns", [False, True])
def test_scales_that_do_not_fit_in_the_rate_bring_a_warning(by_columns):
    x = gaussian(512, 8) * 10 ** gaussian(512, 1)
    with pytest.warns(UserWarning, match="no room for a scale") as caught:
        round_trip(x.T if by_columns else x, 1.5)
    assert caught[0].filename == __file__


def test_equal_rows_bring_no_warning():
    noise = gaussian(16, 64).float()
    equal = noise[0].expand(16, 64)
    to_rounding = equal * noise.T[:16, :1] / noise.T[:16, :1]
    in_part = torch.cat([equal[:, :32], noise[:, 32:]], 1)
    assert not torch.equal(to_rounding, equal)
    for x in equal, to_rounding, in_part:
        assert loss_db((round_trip(x, 1.5) - x) / x.std(), 1.5) < 1


def test_a_small_row_keeps_its_scale_beside_constant_columns():
    x = gaussian(8, 256)
    x[3] *= 1e-3
    x[:, :128] = 1e-3 * x[0, :128]
    assert loss_db((round_trip(x, 2) - x)[3] / 1e-3, 2) < 3


def test_the_work_takes_no_memory_in_proportion_to_the_tensor(monkeypatch):
    monkeypatch.setattr("torchpolar.shaping.compression.CHUNK_VALUES", 8 * 1024)
    x = gaussian(150, 1024).float()
    round_trip(x[:2], 2)
    tracemalloc.start()
    round_trip(x, 2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * x.numel()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: tp.compress(x, 1), r"rate must be between 1\.5 and 12"),
        (lambda x: tp.compress(x, 12.5), "rate must be between"),
        (lambda x: tp.compress(x, "2"), "rate must be a number"),
        (lambda x: tp.compress(x, 2, list_size=0), "list_size must be between"),
        (lambda x: tp.compress(x.numpy(), 2), r"must be a torch\.Tensor"),
        (lambda x: tp.compress({"weight": x}, 2), "one tensor, got dict: call it on each"),
        (lambda x: tp.compress(torch.nn.Linear(2, 2), 2), "one tensor, got Linear: call it on each"),
        (lambda x: tp.compress(x.to_sparse(), 2), "must be dense"),
        (lambda x: tp.compress(x.to(torch.uint16), 2), r"dtype torch\.uint16"),
        (lambda x: tp.compress(x / x, 2), "1 of its values are NaN or ±inf"),
        (lambda x: tp.compress(1 / x, 2), "1 of its values are NaN or ±inf"),
        (lambda x: tp.decompress(x.byte()), "must be the bytes that tp.compress gave, got Tensor"),
        (lambda x: tp.decompress(b"PK" * 40), "does not come from tp.compress"),
        (lambda x: tp.decompress(b"TPZ\x02" + bytes(40)), "format version 2"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(torch.arange(5.0))


def test_any_cut_or_changed_byte_is_noticed():
    data = tp.compress(gaussian(4, 20), 2)
    changed = [data[:at] + bytes([data[at] ^ 4]) + data[at + 1 :] for at in range(len(data))]
    for damaged in [data + b"\n", *(data[:at] for at in range(len(data))), *changed]:
        with pytest.raises(ValueError, match=r"damaged|truncated|does not come from"):
            tp.decompress(damaged)
    for body in data[8:-1], data[8:20], b"\xff" + data[9:], data[8:9] + b"\x09" + data[10:]:
        with pytest.raises(ValueError, match="damaged"):  # even under a checksum that fits
            tp.decompress(data[:4] + struct.pack("<I", zlib.crc32(body)) + body)


def arithmetic_decoder(bits, tables):
    """A symbol for each table of bounds, with Python's integers."""
    window = min(len(bits), 32)
    offset, size, rest = int(bits[:window], 2), 2**window, list(bits[window:])
    for bounds in tables:
        ends = [(size * bound + 2**23) // 2**24 for bound in bounds]
        symbol = max(i for i, end in enumerate(ends[:-1]) if end <= offset)
        offset, size = offset - ends[symbol], ends[symbol + 1] - ends[symbol]
        while 2 * size < 2**window and rest:
            offset, size = 2 * offset + int(rest.pop(0)), 2 * size
        yield symbol


def documented_frame(bits, n, variance):
    weights, reach, tables = [100, 119, 141, 168, 200, 238, 283, 336, 400, 476], math.isqrt(variance) + 1, []
    for c in range(4):
        shares = [max(0, 2**26 - 2**23 * (c + 4 * z) ** 2 // variance) for z in range(-reach, reach + 1)]
        for _ in range(8):
            shares = [share**2 // 2**26 for share in shares]
        units = 2**24 - len(shares)
        tables.append([i + sum(shares[:i]) * units // sum(shares) for i in range(len(shares) + 1)])
    best = sorted(range(n), key=lambda i: (sum(w for j, w in enumerate(weights) if i >> j & 1), i))[::-1]
    m, k, total, u = int(bits[:11][::-1], 2), 11 * n // 64, 17 * n // 16, np.zeros(n, int)
    u[sorted(best[:k])] += [int(bit) for bit in bits[11 : 11 + k]]
    u[sorted(best[: total - k])] += [2 * int(bit) for bit in bits[11 + k : 11 + total]]
    c = u @ (np.arange(n)[:, None] & np.arange(n) == np.arange(n)) % 4
    z = np.array(list(arithmetic_decoder(bits[11 + total :], [tables[each] for each in c]))) - reach
    return (c + 4 * z) * (1 + m % 64 / 64) * 2.0 ** (m // 64 - 24)


def test_a_stored_tensor_opens_as_the_manual_describes():
    """It has frames of every length, two blocks to a row, a row of zeros, an offset and an outlier."""
    data = SAMPLE.read_bytes()
    magic, checksum, dtype, ndim, b, variance = struct.unpack_from("<4sIBBHI", data)
    assert (magic, checksum, dtype, ndim) == (b"TPZ\x01", zlib.crc32(data[8:]), 0, 2)
    stream = zlib.decompressobj(-15)
    table, arrays = stream.decompress(data[16:]), []
    for count, kind in (5, "<i8"), (6, "<u2"), (6, "<f8"), (1, "<i8"), (1, "<f8"):
        size = count * int(kind[-1])
        arrays.append(np.frombuffer(b"".join(table[i:size:count] for i in range(count)), kind).tolist())
        table = table[size:]
    sizes, scales, offsets, positions, outliers = arrays
    assert sizes == [3, 677, 0, 677, 1]
    bits, frames = "".join(f"{byte:08b}" for byte in stream.unused_data), []
    for n in 1024, 512, 256, 128, 64, 32, 16:
        length = 11 + b * n // 1024
        frames.append(documented_frame(bits[:length], n, variance))
        bits = bits[8 * math.ceil(length / 8) :]
    values = np.concatenate(frames)[: 3 * 677]
    for j, (s, offset) in enumerate(zip(scales, offsets, strict=True)):
        block = slice(j * 677 // 2, (j + 1) * 677 // 2)
        values[block] = values[block] * (s and (1 + s % 4 / 4) * 2.0 ** (s // 4 - 1075)) + offset
    values[positions] = outliers
    found = tp.decompress(bytearray(data))
    assert torch.equal(found, torch.from_numpy(values).float().reshape(3, 677))
    source = torch.arange(677.0).square().sin() * torch.tensor([[1], [0], [0.01]])
    source[2] += 5
    source[0, 400] = 999
    assert ((found - source).std(1) <= torch.tensor([0.1, 0, 0.001])).all()
