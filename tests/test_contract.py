"""What a PyTorch user expects of any module, checked on every public one."""

import copy
import inspect
import io
import os
import pickle

import pytest
import torch
import two_ranks
from modules import CASES, N, arguments, build, call, code
from reference import good_codes
from torch import nn
from torch._inductor import config as inductor_config
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.data import DataLoader

import torchpolar as tp

every_module = pytest.mark.parametrize("name", CASES)


def output(name, module, device, dtype=torch.float32):
    return call(name, module, *arguments(name, device, dtype))


def has_weights(module):
    return any(True for _ in module.parameters())


def test_every_public_module_has_a_case():
    public = {getattr(package, name) for package in (tp, tp.learning) for name in package.__all__}
    classes = {cls for cls in public if inspect.isclass(cls) and issubclass(cls, nn.Module)}
    assert {type(build(name)) for name in CASES} >= classes - {
        tp.AdditiveChannel,
        tp.BinaryCode,
        tp.QAM,  # modulation/test_constellations.py has the contract of complex symbols
        tp.PSK,
    }


@every_module
def test_to_moves_every_tensor_and_the_tensor_path_runs_on_meta(name):
    expected, module = output(name, build(name), "cpu"), build(name).to("meta")
    loose = [key for part in module.modules() for key, value in vars(part).items() if torch.is_tensor(value)]
    assert not loose
    found = output(name, module, "meta")
    assert (found.device.type, found.shape, found.dtype) == ("meta", expected.shape, expected.dtype)


@every_module
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_the_output_has_the_dtype_of_the_input(name, dtype, device):
    module = build(name).to(device)
    single, found = output(name, module, device), output(name, module, device, dtype)
    assert found.dtype == dtype
    if dtype != torch.float64:  # computed in float32, and rounded once
        assert_close(found, single.to(dtype), rtol=0, atol=0)
    elif not CASES[name].random:
        assert_close(found.float(), single, rtol=1e-4, atol=1e-4)
    cast = output(name, module.to(dtype), device, dtype)
    assert cast.dtype == dtype
    assert cast.isfinite().all()
    assert has_weights(module) or torch.equal(cast, found)


@every_module
def test_autocast_touches_only_networks(name, device):
    module = build(name).to(device)
    expected = output(name, module, device)
    with torch.autocast(device.type, torch.bfloat16):
        found = output(name, module, device)
    assert found.dtype == torch.float32
    if has_weights(module):
        assert ((found - expected).abs() < 0.1).float().mean() > 0.8
    else:
        assert torch.equal(found, expected)


@every_module
def test_torchs_default_dtype_changes_nothing(name, device):
    module = build(name).to(device)
    expected = output(name, module, device)
    torch.set_default_dtype(torch.float64)
    try:
        assert_close(output(name, module, device), expected, rtol=0, atol=0)
    finally:
        torch.set_default_dtype(torch.float32)


@every_module
def test_copies_pickles_and_state_dicts_give_the_same_output(name, device):
    module, loaded, file = build(name).to(device), build(name, seed=1).to(device), io.BytesIO()
    expected = output(name, module, device)
    torch.save(module.state_dict(), file)
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for twin in copy.deepcopy(module), pickle.loads(pickle.dumps(module)), loaded:
        assert torch.equal(output(name, twin, device), expected)
        assert repr(twin) == repr(module)


@pytest.mark.parametrize(
    "wrap",
    [tp.SCDecoder, tp.SCLDecoder, tp.BPDecoder, lambda code: tp.learning.NeuralSCDecoder(code)],
)
@pytest.mark.filterwarnings("ignore:the state holds another code")
def test_a_loaded_code_is_decoded_with_its_own_tables(wrap, device):
    saved, other = wrap(code()).to(device), wrap(tp.PolarCode(N, [1, 2, 7])).to(device)
    other.load_state_dict(saved.state_dict())
    assert torch.equal(output("SCDecoder", other, device), output("SCDecoder", saved, device))


@every_module
def test_repr_shows_the_class_and_its_settings(name):
    module = build(name)
    text = repr(module)
    assert text.startswith(f"{type(module).__name__}(")
    assert " at 0x" not in text
    for setting in inspect.signature(type(module)).parameters.keys() - {
        "learning_rate",
        "systematic",
        "power",
    }:
        if isinstance(value := getattr(module, setting, None), int | float | str):
            assert f"{setting}={value!r}" in text


@every_module
def test_any_leading_shape_and_stride(name, device):
    module, (first, *rest) = build(name).to(device), arguments(name, device)
    expected, before = call(name, module, first, *rest), first.clone()
    size = expected.shape[-1]
    assert_close(call(name, module, first.view(2, 3, -1), *rest), expected.view(2, 3, size))
    assert_close(call(name, module, first.T.contiguous().T, *rest), expected)
    assert call(name, module, first[:0].view(2, 0, first.shape[-1]), *rest).shape == (2, 0, size)
    alone = call(name, module, first[0], *rest)
    assert alone.shape == (size,)
    assert CASES[name].random or torch.allclose(alone, expected[0], atol=1e-5)
    assert torch.equal(first, before)


@every_module
def test_nan_stays_in_its_frame(name, device):
    module, (first, *rest) = build(name).to(device), arguments(name, device)
    expected = call(name, module, first, *rest)
    first[2, 1] = torch.nan
    found = call(name, module, first, *rest)
    assert found[2, 1].isnan()
    assert found[2].isnan().all() or CASES[name].random or "Demapper" in name  # these work by coordinate
    assert_close(found[[0, 1, 3, 4, 5]], expected[[0, 1, 3, 4, 5]], rtol=0, atol=0)


@every_module
def test_an_array_or_a_list_is_refused(name):
    module, (first, *rest) = build(name), arguments(name)
    for wrong in first.numpy(), first.tolist():
        with pytest.raises(TypeError, match=r"must be a torch\.Tensor"):
            module(wrong, *rest)


@every_module
def test_gradients_are_as_documented(name, device):
    module, (first, *rest) = build(name).to(device), arguments(name, device)
    found = call(name, module, first.requires_grad_(), *rest)
    if CASES[name].smooth:
        (gradient,) = torch.autograd.grad(found.square().sum(), first)
        assert gradient.isfinite().all()
        assert gradient.any()
    elif not CASES[name].random:
        assert not found.requires_grad


@every_module
def test_it_compiles_to_one_graph(name, device):
    """Set COMPILE_BACKEND=inductor to generate code as well, which takes minutes."""
    backend = os.environ.get("COMPILE_BACKEND", "aot_eager" if CASES[name].smooth else "eager")
    module, (first, *rest) = build(name).to(device), arguments(name, device)
    first.requires_grad_(CASES[name].smooth)
    torch.compiler.reset()
    older = "adaptive" in name and torch.__version__ < "2.13"  # a newer torch takes this from fullgraph=True
    shapes = torch._dynamo.config.patch({"capture_dynamic_output_shape_ops": True} if older else {})
    outputs = []
    for version in module, torch.compile(module, fullgraph=True, backend=backend):
        # Inductor would otherwise draw from a random stream of its own.
        with torch.random.fork_rng(), inductor_config.patch(fallback_random=True), shapes:
            torch.manual_seed(0)
            found = version(first, *rest)
        outputs.append([found, *(torch.autograd.grad(found.sum(), first) if first.requires_grad else ())])
    assert_close(*outputs, rtol=1e-4, atol=1e-5)


@every_module
@pytest.mark.filterwarnings("error")
def test_vmap_and_grad_work_with_no_fallback(name, device):
    module, (first, *rest) = build(name).to(device), arguments(name, device)
    if CASES[name].random:
        same, different = (
            torch.vmap(module, randomness=r)(first[:1].expand(40, -1)) for r in ("same", "different")
        )
        assert len(same.unique(dim=0)) == 1 < len(different.unique(dim=0))
        return
    expected = module(first.requires_grad_(), *rest)
    assert_close(torch.vmap(lambda x: module(x, *rest), 1)(first.detach().T), expected, rtol=1e-4, atol=1e-5)
    if rest:
        sigmas = torch.linspace(0.2, 0.4, 6, device=device)
        assert_close(torch.vmap(module)(first, sigmas), module(first, sigmas[:, None]), rtol=1e-4, atol=1e-4)
    each = torch.vmap(torch.func.grad(lambda x: module(x, *rest).square().sum() + 0 * x.sum()))(
        first.detach()
    )
    gradient = torch.autograd.grad(expected.square().sum(), first)[0] if CASES[name].smooth else 0 * each
    assert_close(each, gradient, rtol=1e-3, atol=1e-4)


@every_module
def test_it_exports(name, device, monkeypatch):
    monkeypatch.setattr("torch.fx.config.do_not_emit_stack_traces", True, raising=False)  # they are slow
    module, given = build(name).to(device), arguments(name, device)
    outputs = []
    for version in module, torch.export.export(module, given).module():
        with torch.random.fork_rng():
            torch.manual_seed(0)
            outputs.append(version(*given))
    assert_close(*outputs, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("name", ["SCDecoder", "SCLDecoder", "MultistageDecoder"])
def test_an_exported_decoder_is_saved_and_takes_any_batch(name):
    module, (first, *rest), file = build(name), arguments(name), io.BytesIO()
    shapes = {0: torch.export.Dim("frames", max=2**30)}, *[None] * len(rest)
    torch.export.save(torch.export.export(module, (first, *rest), dynamic_shapes=shapes), file)
    more = torch.randn(50, N)
    assert torch.equal(
        torch.export.load(io.BytesIO(file.getvalue())).module()(more, *rest), module(more, *rest)
    )


class Calls(TorchDispatchMode):
    """Keeps the first call of each of our operators."""

    def __init__(self):
        super().__init__()
        self.seen = {}

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        if operator.namespace == "torchpolar":
            self.seen.setdefault(operator, args)
        return operator(*args, **kwargs or {})


def test_every_operator_passes_opcheck(device):
    with Calls() as calls:
        for name in CASES:
            output(name, build(name).to(device), device)
        x = (small := tp.barnes_wall(16).to(device)).sample(5)
        (soft := tp.SoftMultistageDecoder(small, list_size=2))(x, 0.3) + soft.cross_entropy(x, 0.3, x)[
            :, None
        ]
        tp.MultistageDecoder(small, level_decoders=[None, None])(x, 0.3)
        tp.BPSKISI(0.5, [0.8, 0.6]).llr(x)
    if device.type == "cpu":
        known = [name for name in torch._C._dispatch_get_all_op_names() if name.startswith("torchpolar::")]
        # Triton's operator needs its interpreter, and gets its opcheck in kernels/test_triton.py.
        assert {operator.name() for operator in calls.seen} == {
            name for name in known if "triton" not in name
        }
    for operator, args in calls.seen.items():
        torch.library.opcheck(operator, args)


@pytest.mark.filterwarnings("ignore:.*multi-threaded, use of fork")
def test_a_forked_worker_runs_everything_after_threads_were_used(threads):
    modules, large = {name: build(name) for name in CASES}, tp.ConstructionD(good_codes(256, [60, 230]))

    def everything(_=None):
        torch.set_num_threads(1)
        found = {name: output(name, module, "cpu").detach() for name, module in modules.items()}
        torch.set_num_threads(2)  # only the kernels from here on: torch's own threads do not survive a fork
        generator = torch.Generator().manual_seed(0)
        y = tp.AWGN(0.3)(large.sample(1024, generator), generator)
        found["threaded"] = tp.MultistageDecoder(large)(y, 0.3)
        torch.set_num_threads(1)
        return found

    expected = everything()
    options = {"num_workers": 1, "multiprocessing_context": "fork", "timeout": 120}
    (found,) = DataLoader([0], collate_fn=everything, **options)
    assert_close(found, expected, rtol=0, atol=0)


@pytest.mark.filterwarnings("ignore:.*multi-threaded, use of fork")
def test_two_processes_under_ddp(tmp_path):
    # A fork needs no imports, but autograd's threads for a GPU do not survive one.
    method = "spawn" if torch.accelerator.is_available() else "fork"
    ranks = torch.multiprocessing.start_processes(
        two_ranks.run, (tmp_path,), 2, join=False, daemon=True, start_method=method
    )
    assert any(ranks.join(timeout=300) for _ in range(2))  # each call waits for one rank
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1))
    for name in two_ranks.WRAPPED:
        alone = [two_ranks.gradients(two_ranks.Scaled(name), name, rank) for rank in (0, 1)]
        assert_close(first[name], (alone[0] + alone[1]) / 2, rtol=1e-4, atol=1e-4)
        assert torch.equal(first[name], second[name])
    assert len(torch.cat([first["noise"], second["noise"]]).unique(dim=0)) == 6
    assert torch.equal(first["weights"], second["weights"])
    assert first["val_wer"] == second["val_wer"]
    assert isinstance(tp.learning.load_decoder(next(tmp_path.glob("**/*.ckpt"))), tp.MultistageDecoder)
