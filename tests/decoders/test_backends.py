"""Choosing a back end. The Numba kernel has the contract of the Triton one, and stands in for it here."""

import sys
import warnings

import pytest
import torch
from reference import good_codes
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchpolar as tp
from torchpolar.decoders import backends
from torchpolar.kernels.backend import Backend
from torchpolar.kernels.cpu.sc import sc_decode
from torchpolar.kernels.cuda import backend as cuda

CLEAR = backends.passes_self_check.cache_clear
CODE = tp.PolarCode(4, [1, 3])


@pytest.fixture(autouse=True)
def _nothing_checked_yet():
    CLEAR()
    yield
    CLEAR()


def trusted(dtype=torch.float32, check_node="minsum"):
    with warnings.catch_warnings(action="error"):
        return backends.passes_self_check("triton", torch.device("cpu"), dtype, check_node == "exact")


def raising(error):
    def kernel(*_):
        raise error

    return kernel


def test_a_right_kernel_is_tried_once_for_each_dtype_and_check_node(monkeypatch):
    tried = []
    monkeypatch.setattr(cuda, "triton_decode", lambda *a: tried.append((a[0].dtype, a[-1])) or sc_decode(*a))
    state = torch.get_rng_state()
    for _ in range(2):
        for dtype in torch.float32, torch.float64:
            with torch.device("meta"):
                assert trusted(dtype, "minsum")
            assert trusted(dtype, "exact")
    assert len(tried) == 2 * len(set(tried)) == 8  # u, and then x
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (raising(RuntimeError("no compiler")), "failed with RuntimeError: no compiler"),
        (lambda llr, *rest: sc_decode(llr.nan_to_num(0), *rest), "gave other words"),
        (lambda llr, *rest: sc_decode(llr - 1e-30, *rest), "gave other words"),
        (lambda *a: sc_decode(*a[:-1], True), "gave other words"),
        (lambda *a: sc_decode(*a[:-2], False, False), "gave other words"),
        (lambda llr, kinds, taps, *rest: sc_decode(llr, kinds, 0 * taps, *rest), "gave other words"),
        (lambda *a: (sc_decode(*a)[0], ~a[0].isnan().any(1)), "gave other words"),
    ],
    ids=["fails", "nan", "ties", "check node", "systematic", "parities", "crc"],
)
def test_a_kernel_that_fails_or_differs_is_dropped_with_one_warning(kernel, message, monkeypatch):
    monkeypatch.setattr(cuda, "triton_decode", kernel)
    with pytest.warns(RuntimeWarning, match=f"slower tensor decoder on cpu .* {message}"):
        assert not backends.passes_self_check("triton", torch.device("cpu"), torch.float32, False)
    assert not trusted()


def test_a_full_device_is_not_held_against_the_kernel(monkeypatch):
    monkeypatch.setattr(cuda, "triton_decode", raising(torch.OutOfMemoryError()))
    with pytest.raises(torch.OutOfMemoryError):
        trusted()
    monkeypatch.setattr(cuda, "triton_decode", sc_decode)
    assert trusted()


@pytest.mark.parametrize("agrees", [True, False])
def test_auto_follows_the_self_check_on_cuda_only(agrees, monkeypatch):
    monkeypatch.setattr(backends, "passes_self_check", lambda *_: agrees)
    for backend in "auto", "tensor":
        for name in "cuda:1", "meta", "mps":
            chosen = backends.choose(backend, torch.device(name), torch.float32, True)
            assert chosen == ("triton" if agrees and (backend, name) == ("auto", "cuda:1") else "tensor")


def test_a_new_back_end_is_one_line_of_the_table(monkeypatch):
    calls = []
    mine = Backend(lambda *given: calls.append(given[1].shape) or backends.BACKENDS["numba"].sc(*given))
    monkeypatch.setitem(backends.BACKENDS, "mine", mine)
    lattice = tp.barnes_wall(16)
    y = tp.AWGN(0.3)(lattice.sample(9))
    for size in 1, 4:  # it has no list and no fused kernel, so the tensor versions do those
        found = tp.MultistageDecoder(lattice, list_size=size, backend="mine")(y, 0.3)
        assert torch.equal(found, tp.MultistageDecoder(lattice, list_size=size)(y, 0.3))
    assert calls == [(9, 16)] * 2


@pytest.mark.parametrize("kind", [tp.SCDecoder, tp.SCLDecoder])
def test_triton_on_the_cpu_or_without_triton_is_refused(kind, monkeypatch):
    decoder = kind(CODE, backend="triton")
    with pytest.raises(ValueError, match=r"is on cpu: .*TRITON_INTERPRET=1|needs Triton"):
        decoder(torch.zeros(4))
    monkeypatch.setitem(sys.modules, "triton", None)
    monkeypatch.delitem(sys.modules, "torchpolar.kernels.cuda.sc", raising=False)
    with pytest.raises(ValueError, match="backend='triton' needs Triton"):
        decoder(torch.zeros(4))


class StaysOnDevice(TorchDispatchMode):
    """Refuses a copy between devices. CUDA takes a CPU scalar as a launch argument only in arithmetic."""

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        result = op(*args, **(kwargs or {}))
        tensors = [part for part in tree_leaves((args, kwargs, result)) if isinstance(part, torch.Tensor)]
        if len({part.device for part in tensors}) > 1:
            assert op.overloadpacket.__name__ in ("add", "sub", "mul", "div"), op
            assert all(part.is_meta or part.ndim == 0 for part in tensors), op
        return result


@pytest.mark.parametrize("backend", ["tensor", "triton"])
@pytest.mark.parametrize("settings", [{}, {"list_size": 2}, {"demapper": tp.GaussianDemapper()}], ids=str)
def test_a_batch_neither_copies_nor_waits(settings, backend):
    """On the meta device, anything that would wait for a value is an error."""
    lattice = tp.ConstructionD(good_codes(8, [2, 5], crc_bits=1)).to("meta")
    decoder = tp.MultistageDecoder(lattice, backend=backend, **settings)
    with StaysOnDevice():
        found = decoder(tp.AWGN(0.3)(lattice.sample(5)), 0.3)
    assert (found.shape, found.device.type) == ((5, 8), "meta")
