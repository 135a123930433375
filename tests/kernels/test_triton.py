"""The Triton kernel: on the GPU with ``--device cuda``, and otherwise under a watched interpreter."""

import functools
import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor
from types import SimpleNamespace

import pytest
import torch
import triton_probes as probes
from reference import good_codes, noisy_llr, textbook_sc

import torchpolar as tp
from torchpolar.codes.immutable import plan_of
from torchpolar.decoders.tensor import sc
from torchpolar.decoders.tensor.nodes import boxplus
from torchpolar.kernels.cuda.backend import triton_decode

triton = pytest.importorskip("triton")

DTYPES = [torch.float32, torch.float64]
VARIANTS = [(dtype, check_node) for dtype in DTYPES for check_node in ("minsum", "exact")]

same = functools.partial(torch.testing.assert_close, rtol=0, atol=0, equal_nan=True)


@pytest.fixture(scope="module")
def run(request):
    """``run(function, *arguments)`` gives the result, and the number of launches."""
    if torch.device(request.config.getoption("--device")).type == "cuda":
        yield probes.call
        return
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), probes.start_interpreter) as pool:
        yield lambda *call: pool.submit(probes.call, *call).result()


def kernel_input(code, llr, systematic=False, exact=False):
    plan = plan_of(code)
    return llr, plan.kinds, plan.taps, torch.arange(code.n, device=llr.device), systematic, exact


def compare(run, code, llr, check_node="minsum", systematic=False):
    """Every bit and CRC result must be the tensor decoder's. Gives the CRC results."""
    given = kernel_input(code.to(llr.device), llr, systematic, check_node == "exact")
    found, launches = run(probes.decode, *given)
    every_bit = plan_of(code)._replace(read_positions=given[3], systematic=systematic)
    same(found, tuple(sc.decode(every_bit, llr, check_node == "exact")))
    assert launches == 1
    return found[1]


def test_the_kernel_is_the_definition_of_sc(run, device, generator):
    llr = (2 * torch.randn(16, 8, generator=generator, device=device)).round()
    found, _ = run(tp.SCDecoder(tp.PolarCode(8, [1, 3, 4, 5, 6, 7]), backend="triton").to(device), llr)
    assert found.tolist() == [textbook_sc(frame, [1, 3, 4, 5, 6, 7], False) for frame in llr.cpu().numpy()]


@pytest.mark.parametrize(("dtype", "check_node"), VARIANTS, ids=str)
def test_ties_extremes_and_nan(dtype, check_node, run, device, generator):
    code = good_codes(64, [36], crc_bits=3)[0].to(device)
    bits, llr = noisy_llr(code, 16, 0.9, generator, dtype)
    info, signs = torch.finfo(dtype), 1 - 2 * code(bits)
    llr[0], llr[1], llr[2] = 0, signs[1] * info.max, signs[2] * info.tiny / 4
    llr[3], llr[4, ::3], llr[5, ::4], llr[6, 63] = llr[3] * torch.inf, -torch.inf, -0.0, torch.nan
    llr[7] *= info.tiny**0.5
    if check_node == "minsum":
        llr[8:11] = llr[8:11].round()
    passed = compare(run, code, llr, check_node)
    assert passed[[0, 1, 2, 6]].tolist() == [True, True, True, False]


@pytest.mark.parametrize(
    "code",
    [
        tp.PolarCode(1, [0]),
        tp.PolarCode(1, []),
        tp.PolarCode(1, [], check_positions=[0]),
        tp.PolarCode(2, [0]),
        tp.PolarCode(32, range(32)),
        tp.PolarCode(128, []),
        tp.PolarCode(128, [*range(32), 70, *range(96, 112)]),
        good_codes(64, [20], polynomial=0o133)[0],
    ],
    ids=lambda code: f"{code.n}-{code.k}",
)
def test_any_shape_of_tree(code, run, device, generator):
    compare(run, code, torch.randn(5, code.n, generator=generator, device=device), systematic=code.k > 20)


def test_a_tie_in_a_free_node_of_several_words(run, device, generator):
    llr = torch.randn(3, 128, generator=generator, device=device)
    llr[1, [5, 69]] = 0
    compare(run, tp.PolarCode(128, range(64, 128)), llr)


def test_a_code_whose_words_and_taps_take_several_tiles(run, device, generator):
    info = [*range(512, 1024), *range(3584, 3840)]
    pretransform = tp.PreTransform.random(4096, [3840, 3841], seed=0)
    code = tp.PolarCode(4096, info, pretransform=pretransform, check_positions=[3841])
    passed = compare(run, code, torch.randn(16, 4096, generator=generator, device=device))
    assert 0 < passed.sum() < 16


def test_systematic_codes_and_any_layout_of_frames(run, device, generator):
    code = tp.PolarCode(16, [5, 6, 7, 11, 13, 14, 15], systematic=True).to(device)
    llr = torch.randn(16, 35, generator=generator, device=device).T
    decoder = tp.SCDecoder(code, backend="triton")
    for frames in llr, llr[0].half(), llr[:0]:
        found, launches = run(decoder, frames)
        same(found, tp.SCDecoder(code, backend="tensor")(frames))
        assert launches == min(1, frames.numel())


@pytest.mark.parametrize(
    "settings", [{}, {"check_node": "exact"}, {"list_size": 4, "adaptive": True}, {"list_size": 4}], ids=str
)
def test_a_lattice_takes_one_launch_a_level_and_a_list_takes_none(settings, run, device, generator):
    lattice = tp.ConstructionD(good_codes(32, [5, 22], crc_bits=3)).to(device)
    sigma = lattice.sigma_at(0.5)
    y = tp.AWGN(sigma)(lattice.sample(16, generator), generator)
    y[3, 7] = torch.nan
    found, launches = run(tp.MultistageDecoder(lattice, backend="triton", **settings), y, sigma)
    same(found, tp.MultistageDecoder(lattice, backend="tensor", **settings)(y, sigma))
    assert launches == (0 if settings == {"list_size": 4} else 2)


@pytest.mark.parametrize("dtype", DTYPES)
def test_box_plus_keeps_its_relative_precision(dtype, run, device):
    sizes = torch.cat([torch.logspace(-15, 30, 16), torch.logspace(-2, 1.7, 48)]).to(device, dtype)
    a, b = (part.reshape(-1, 16) for part in torch.meshgrid(sizes, -sizes, indexing="ij"))
    found, _ = run(probes.boxplus, a, b)
    expected = boxplus(a.double(), b.double())
    torch.testing.assert_close(found.double(), expected, rtol=12 * torch.finfo(dtype).eps, atol=0)


def test_the_self_check_trusts_the_kernel_and_runs_once(run, device):
    assert run(probes.self_check, device, torch.float32, "minsum")[0]
    assert run(probes.self_check, device, torch.float32, "minsum") == (True, 0)


def test_the_operator_passes_opcheck_and_compiles_whole(run, device, generator):
    code = tp.PolarCode(4, [1, 3]).to(device)
    llr = torch.randn(3, 4, generator=generator, device=device)
    assert set(run(probes.opcheck, *kernel_input(code, llr))[0].values()) == {"SUCCESS"}
    found, launches = run(probes.compiled, tp.SCDecoder(code, backend="triton"), llr)
    same(found, tp.SCDecoder(code, backend="tensor")(llr))
    assert launches == 1


@pytest.mark.parametrize("capability", [80, 90])
@pytest.mark.parametrize(("dtype", "check_node"), VARIANTS, ids=str)
def test_one_binary_compiles_for_every_code(capability, dtype, check_node, monkeypatch):
    """The real launch, up to the point where it would need a device."""
    from triton.backends.compiler import GPUTarget

    from torchpolar.kernels.cuda.sc import decode

    driver = SimpleNamespace(
        get_current_device=lambda: capability,
        get_current_stream=lambda _: 0,
        get_current_target=lambda: GPUTarget("cuda", capability, 32),
    )
    built, build = [], decode.run
    drivers = triton.runtime.driver
    monkeypatch.setattr(drivers, "_active" if "_active" in vars(drivers) else "active", driver)
    monkeypatch.setattr(decode, "run", lambda *a, **k: built.append(build(*a, **k | {"warmup": True})))
    for code, frames in (tp.PolarCode(1, []), 1), (good_codes(64, [32], crc_bits=3)[0], 32):
        llr = torch.zeros(frames + 1, code.n, dtype=dtype)[1:]
        triton_decode(*kernel_input(code, llr, frames == 1, check_node == "exact"))
    assert built[0] is built[1]
    assert built[0].asm["cubin"]
    ptx = built[0].asm["ptx"]
    assert f".target sm_{capability}" in ptx
    assert "ld.global.nc" not in ptx  # such a load could miss a store from before the barrier
    assert check_node == "exact" or not re.search(r"\.ftz|\.approx|\bfma\.", ptx)
