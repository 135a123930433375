"""The Triton kernels: on the GPU with ``--device cuda``, and otherwise under a watched interpreter."""

import functools
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
import torch
import triton_probes as probes
from processes import FRESH
from reference import good_codes, noisy_llr, textbook_list, textbook_sc
from scipy import stats

import torchpolar as tp
from torchpolar.codes.immutable import plan_of
from torchpolar.decoders.adaptive import attempt
from torchpolar.decoders.lattice.rivals import rival_odds
from torchpolar.decoders.self_check import Job
from torchpolar.decoders.tensor import sc, scl
from torchpolar.decoders.tensor.nodes import boxplus
from torchpolar.kernels import philox
from torchpolar.kernels.checked import CHECKED_KERNELS

pytest.importorskip("triton")

DTYPES = [torch.float32, torch.float64]
VARIANTS = [(dtype, check_node) for dtype in DTYPES for check_node in ("minsum", "exact")]

same = functools.partial(torch.testing.assert_close, rtol=0, atol=0, equal_nan=True)


@pytest.fixture(scope="module")
def run(request):
    """``run(function, *arguments)`` gives the result, and the number of launches."""
    if torch.device(request.config.getoption("--device")).type == "cuda":
        probes.count_launches()
        yield probes.call
        return
    with ProcessPoolExecutor(1, FRESH, probes.start_interpreter) as pool:
        yield lambda *call: pool.submit(probes.call, *call).result()


def every_bit(code, device, systematic):
    """A plan that reads all of u or x, and the operators' arguments for it."""
    plan = plan_of(code.to(device))
    plan = plan._replace(read_positions=torch.arange(code.n, device=device), systematic=systematic)
    return plan, (plan.kinds, plan.taps, plan.read_positions, systematic)


def compare(run, code, llr, check_node="minsum", systematic=False):
    """Every bit and CRC result must be the tensor decoder's. Gives the CRC results."""
    plan, tables = every_bit(code, llr.device, systematic)
    found, launches = run(probes.operator, "sc_decode", llr, *tables, check_node == "exact")
    same(found, tuple(sc.decode(plan, llr, check_node == "exact")))
    assert launches == 1
    return found[1]


def compare_lists(run, code, llr, size, check_node="minsum", starts=None, systematic=False):
    """So must the whole list be, in its order, and under min-sum every bit of its metrics."""
    (plan, tables), exact = every_bit(code, llr.device, systematic), check_node == "exact"
    starts = llr.new_zeros(llr.shape[:2]) if starts is None else starts
    (bits, metrics, passed, origins), launches = run(
        probes.operator, "scl_decode", llr, starts, *tables, exact, size, size
    )
    expected = scl.decode(plan, llr, exact, starts, size, size)
    same((bits, passed), (expected.bits, expected.passed))
    same(metrics, expected.metrics, rtol=50 * exact * torch.finfo(llr.dtype).eps)
    same(origins[~metrics.isnan()], expected.origins[~metrics.isnan()])
    assert launches == 1
    return passed


def test_the_kernels_are_the_definitions_of_sc_and_of_a_list(run, device, generator):
    code = tp.PolarCode(8, [1, 3, 4, 5, 6, 7]).to(device)
    llr = 2 * torch.randn(10, 8, generator=generator, device=device, dtype=torch.float64)
    found, _ = run(tp.SCDecoder(code, backend="triton"), llr.round())
    info = code.info_positions.tolist()
    assert found.tolist() == [textbook_sc(frame, info, False) for frame in llr.round().cpu().numpy()]
    found, _ = run(tp.SCLDecoder(code, 3, check_node="exact", backend="triton").candidates, llr)
    assert found.messages.tolist() == [textbook_list(frame, code, 3, True) for frame in llr.cpu().numpy()]


def extreme_llrs(code, generator, dtype, ties):
    bits, llr = noisy_llr(code, 16, 0.9, generator, dtype)
    info, signs = torch.finfo(dtype), 1 - 2 * code(bits)
    llr[0], llr[1], llr[2] = 0, signs[1] * info.max, signs[2] * info.tiny / 4
    llr[3], llr[4, ::3], llr[5, ::4], llr[6, -1] = llr[3] * torch.inf, -torch.inf, -0.0, torch.nan
    llr[7] *= info.tiny**0.5
    if ties:
        llr[8:10], llr[10] = llr[8:10].round(), llr[10].sign() * 2.1972245773362196
    return llr


@pytest.mark.parametrize(("dtype", "check_node"), VARIANTS, ids=str)
def test_ties_extremes_and_nan(dtype, check_node, run, device, generator):
    code = good_codes(32, [20], crc_bits=3)[0].to(device)
    passed = compare(run, code, extreme_llrs(code, generator, dtype, check_node == "minsum"), check_node)
    assert passed[[0, 1, 2, 6]].tolist() == [False, True, True, False]  # zeros say nothing


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_list_breaks_ties_as_the_definition_does(dtype, run, device, generator):
    code = good_codes(32, [17], crc_bits=3)[0].to(device)
    llr = extreme_llrs(code, generator, dtype, True)[:11, None]
    passed = compare_lists(run, code, llr[: 11 if dtype == torch.float32 else 8], 4)
    assert passed[[0, 1, 6], 0].tolist() == [False, True, False]


@pytest.mark.parametrize(
    "code",
    [
        tp.PolarCode(1, [0]),
        tp.PolarCode(1, []),
        tp.PolarCode(1, [], check_positions=[0]),
        tp.PolarCode(2, [0]),
        tp.PolarCode(4, [1, 2]),
        tp.PolarCode(32, range(32)),
        tp.PolarCode(64, []),
        tp.PolarCode(128, [*range(32), 70, *range(96, 112)]),
        good_codes(64, [20], polynomial=0o133)[0],
    ],
    ids=lambda code: f"{code.n}-{code.k}",
)
def test_any_shape_of_tree(code, run, device, generator):
    llr = torch.randn(5, code.n, generator=generator, device=device)
    compare(run, code, llr, systematic=code.k > 20)
    compare_lists(run, code, llr[:2, None] + (code.k > 40), 2, systematic=code.k > 20)


@pytest.mark.parametrize(("size", "check_node"), [(5, "exact"), (32, "minsum"), (40, "minsum")])
def test_a_list_goes_on_from_carried_candidates(size, check_node, run, device, generator):
    code = good_codes(16, [7], crc_bits=2)[0]
    llr = 3 * torch.randn(1 if size == 32 else 3, 3, 16, generator=generator, device=device)
    starts = torch.tensor([1.5, 0, torch.inf], device=device).repeat(len(llr), 1)
    llr[1:2, 1, 3] = torch.nan
    compare_lists(run, code, llr if check_node == "exact" else llr.round(), size, check_node, starts)


def test_a_tie_in_a_free_node_of_several_words(run, device, generator):
    llr = torch.randn(3, 128, generator=generator, device=device)
    llr[1, [5, 69]] = 0
    compare(run, tp.PolarCode(128, range(64, 128)), llr)


def test_a_code_whose_words_and_taps_take_several_tiles(run, device, generator):
    info = [*range(128, 256), *range(896, 960)]
    pretransform = tp.PreTransform.random(1024, [960, 961], seed=0)
    code = tp.PolarCode(1024, info, pretransform=pretransform, check_positions=[961])
    passed = compare(run, code, torch.randn(16, 1024, generator=generator, device=device))
    assert 0 < passed.sum() < 16


def test_a_sibling_takes_several_tiles_of_words_from_its_parent(run, device, generator):
    pretransform = tp.PreTransform.random(128, [124], seed=0)
    code = tp.PolarCode(128, [31, 63, 95, 111, 119, 121, 122, 123, 126, 127], pretransform=pretransform)
    compare_lists(run, code, torch.randn(8, 1, 128, generator=generator, device=device), 4)


def test_systematic_codes_and_any_layout_of_frames(run, device, generator):
    code = tp.PolarCode(8, [3, 5, 6, 7], systematic=True).to(device)
    llr = torch.randn(8, 35, generator=generator, device=device).T
    for kind in tp.SCDecoder, functools.partial(tp.SCLDecoder, list_size=2):
        for frames in llr, llr[0].half(), llr[:0]:
            found, launches = run(probes.with_few_programs, kind(code, backend="triton"), frames)
            same(found, kind(code, backend="tensor")(frames))
            assert launches == min(1, frames.numel())


LATTICE_CASES = [
    (32, {"crc_bits": 3}, {}, 16),
    (32, {"polynomial": 0o133}, {"check_node": "exact"}, 5),
    (16, {"crc_bits": 2}, {"list_size": 4, "adaptive": True}, 12),
    (16, {"polynomial": 0o133}, {"list_size": 5, "carried": 3}, 6),
    (8, {}, {"list_size": 3, "check_node": "exact"}, 12),
    (8, {}, {"list_size": 2}, 33),  # three tiles, and enough for min-sum's correction to decide some
]


@pytest.mark.parametrize(("n", "code", "settings", "frames"), LATTICE_CASES, ids=str)
def test_a_whole_lattice_takes_one_launch(n, code, settings, frames, run, device, generator):
    lattice = tp.ConstructionD(good_codes(n, [n // 8, n // 2, n - n // 4], **code)).to(device)
    sigma, dtype = lattice.sigma_at(-1), DTYPES[settings == {"check_node": "exact"}]
    x = lattice.encode(torch.randint(-9, 9, (frames, n), generator=generator, device=device)).to(dtype)
    if "adaptive" in settings or "check_node" in settings:
        y, sigma = tp.RayleighFading(sigma / 2).transmit(x, generator)
        sigma[2, 1] = torch.nan
    else:
        y = tp.AWGN(sigma)(x, generator)
        y[2] = x[2] + 0.5 * (torch.arange(n, device=device) % 5 == 0)
    y[3, 7], y[4, 0] = torch.nan, -torch.inf
    decoder = tp.MultistageDecoder(lattice, backend="triton", **settings)
    found, launches = run(probes.with_few_programs, decoder, y, sigma)
    same(found, tp.MultistageDecoder(lattice, backend="tensor", **settings)(y, sigma))
    assert launches == 1 + decoder.adaptive


@pytest.mark.parametrize("fades", [False, True])
def test_a_shortened_lattice(fades, run, device, generator):
    lattice = tp.polar_lattice(12, (3, 9), 0.3).to(device)
    x, sigma = lattice.sample(16, generator), lattice.sigma_at(0)
    y, sigma = (tp.RayleighFading if fades else tp.AWGN)(sigma).transmit(x, generator)
    settings = {"list_size": 2, "check_node": "minsum" if fades else "exact"}
    found, _ = run(tp.MultistageDecoder(lattice, backend="triton", **settings), y, sigma)
    same(found, tp.MultistageDecoder(lattice, backend="tensor", **settings)(y, sigma))
    assert 0 < (found != x).any(1).sum() < 16


def test_a_lattice_with_a_demapper_takes_one_launch_a_level(run, device, generator):
    lattice = tp.barnes_wall(8).to(device)
    y, options = torch.randn(3, 8, generator=generator, device=device), {"demapper": tp.LaplaceDemapper()}
    found, launches = run(tp.MultistageDecoder(lattice, list_size=2, backend="triton", **options), y, 0.3)
    same(found, tp.MultistageDecoder(lattice, list_size=2, backend="tensor", **options)(y, 0.3))
    assert launches == len(lattice.k)


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_formulas_keep_their_relative_precision(dtype, run, device):
    sizes = torch.cat([torch.logspace(-15, 30, 16), torch.logspace(-2, 1.7, 48)]).to(device, dtype)
    a, b = (part.reshape(-1, 16) for part in torch.meshgrid(sizes, -sizes, indexing="ij"))
    found, _ = run(probes.formula, "boxplus", a, b)
    same(found.double(), boxplus(a.double(), b.double()), rtol=12 * torch.finfo(dtype).eps)
    r, sigma = torch.linspace(-1, 1, 64, dtype=dtype), torch.logspace(-3, 0.4, 64, dtype=dtype)
    r, sigma = (part.reshape(-1, 16).to(device) for part in torch.meshgrid(r, sigma, indexing="ij"))
    found, _ = run(probes.formula, "llr", r, sigma)
    same(found.double(), tp.GaussianDemapper()(r.double(), sigma.double()), rtol=60 * torch.finfo(dtype).eps)


def test_the_noise_radius_follows_its_law_past_nine_sigma(run, device):
    """Too rare to sample, so feed in the uniforms that lead there."""
    words = torch.cat([torch.arange(16.0), 3 * 2 ** torch.linspace(3, 60, 240)]).double().round()
    angles = torch.linspace(0, 2**32 - 1, 256, dtype=torch.float64).round()
    found, _ = run(probes.formula, "radius", *(part.reshape(16, 16).to(device) for part in (words, angles)))
    np.testing.assert_allclose(stats.rayleigh.sf(found.flatten().cpu()), (words + 0.5) / 2.0**64, rtol=1e-12)
    assert found.max() > 9.4


@pytest.mark.parametrize("name", CHECKED_KERNELS)
def test_each_step_of_a_simulation_is_its_definition(name, run, device):
    agrees, launches = run(probes.twin_agrees, name, device)
    assert agrees
    assert launches == len(list(CHECKED_KERNELS[name].trials()))


@pytest.mark.parametrize("n", [1, 4, 256])
def test_the_encoders_at_other_lengths(n, run, device, generator):
    bits = torch.rand(35, 2, n, generator=generator, device=device) < 0.5
    codes = good_codes(n, [n // 4, n - n // 4], polynomial=0o133 if n == 4 else None)
    plan = plan_of(tp.ConstructionD(codes).to(device))
    tables = plan.first_level, plan.dynamic_positions, plan.level_planes
    found, _ = run(probes.with_few_programs, probes.operator, "lattice_points", bits, *tables)
    same(found, CHECKED_KERNELS["lattice points"].definition(bits, plan))
    u, positions = bits[:, 0].to(torch.uint8), torch.arange(n, device=device)
    found, _ = run(
        probes.with_few_programs, probes.operator, "encode", u, u[:, :0], positions, positions[:0], n
    )
    same(found.cpu(), tp.polar_transform(u.cpu()))


def test_a_draw_does_not_depend_on_how_many_are_made(run, device):
    key = torch.tensor([5, -7], device=device)
    found, _ = run(probes.operator, "add_noise", torch.zeros(700, device=device), 2.0, key)
    same(found[:3], run(probes.operator, "add_noise", torch.zeros(3, device=device), 2.0, key)[0])
    same(found, philox.add_noise.definition(torch.zeros(700, device=device), 2.0, key))


def test_the_self_check_trusts_the_kernel_and_runs_once(run, device):
    assert run(probes.passes_self_check, device, Job(torch.float32, False))[0]
    assert run(probes.passes_self_check, device, Job(torch.float32, False)) == (True, 0)


@pytest.mark.parametrize(("n", "sigma"), [(2, 0.45), (8, 0.25)])
def test_the_odds_of_a_short_lattice_steer_its_list(n, sigma, run, device, generator):
    lattice = tp.ConstructionD(good_codes(n, [n // 4, n - 1], polynomial=0o13)).to(device)
    y, plan = tp.AWGN(sigma)(lattice.sample(35, generator), generator), plan_of(lattice)
    decoder = tp.MultistageDecoder(lattice, list_size=8, adaptive="odds", backend="triton")
    (x, passed), launches = run(probes.with_few_programs, attempt, decoder, 1, y, sigma)
    assert launches == 2
    assert torch.equal(passed, rival_odds(plan, y, x, torch.tensor(sigma)) < 1e-4)
    assert 0 < passed.sum() < 35


def test_the_operators_pass_opcheck_and_compile_whole(run, device, generator):
    code = tp.PolarCode(2, [1]).to(device)
    llr, (_, tables) = torch.randn(3, 2, generator=generator, device=device), every_bit(code, device, False)
    for call in (
        ("sc_decode", llr, *tables, False),
        ("scl_decode", llr[:, None], 0 * llr[:, :1], *tables, False, 2, 1),
    ):
        assert set(run(probes.opcheck, *call)[0].values()) == {"SUCCESS"}
    for kind, source, sigma in (
        (tp.SCLDecoder, code, ()),
        (tp.MultistageDecoder, tp.ConstructionD([code]), (0.3,)),
    ):
        found, launches = run(probes.compiled, kind(source, backend="triton"), llr, *sigma)
        same(found, kind(source, backend="tensor")(llr, *sigma))
        assert launches == 1
