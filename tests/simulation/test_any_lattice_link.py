import _thread
import math
import signal

import pytest
import torch
from reference import plausible
from scipy import special

import torchpolar as tp
from torchpolar.kernels.interrupts import stopped_by

LIMITS = {"max_frames": 3000, "max_errors": 10**6, "progress": False}
ROTATION = torch.linalg.qr(
    torch.randn(4, 4, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
).Q


def rounding(scale, offset=0.0):
    """A user's decoder for a rotated Z^4, whose float32 answers are off in their last bits."""
    basis = (scale * ROTATION).float()
    return lambda y, sigma: (y / scale @ ROTATION.T.float() + offset).round() @ basis


@pytest.mark.parametrize("scale", [1e-5, 1e5])
@pytest.mark.filterwarnings("error")
def test_a_rotated_cubic_lattice_has_its_known_error_rate(scale):
    lattice = tp.Lattice(scale * ROTATION)
    expected = 1 - special.erf(0.5 / (0.25 * math.sqrt(2))) ** 4
    for decoder in tp.ExactDecoder(lattice), tp.BabaiDecoder(lattice), rounding(scale):
        (result,) = tp.simulate(lattice, decoder, noise=0.25 * scale, **LIMITS)
        assert plausible(result.errors, result.frames, expected)
        assert result.ml_errors == result.errors
        assert result.vnr_db == pytest.approx(-10 * math.log10(2 * math.pi * math.e * 0.25**2))


def test_an_answer_that_is_no_point_is_an_error_with_a_warning():
    with pytest.warns(UserWarning, match="not integers or lattice points"):
        (result,) = tp.simulate(tp.Lattice(ROTATION), lambda y, sigma: y, noise=0.25, **LIMITS)
    assert result.error_rate > 0.99
    assert result.ml_errors == 0


@pytest.mark.filterwarnings("ignore:.*under another task")
def test_a_task_is_resumed_only_for_the_same_basis_and_behaviour(tmp_path):
    def run(lattice, decoder):
        return tp.simulate(lattice, decoder, vnr_db=2, out=tmp_path / "results.csv", **LIMITS)[0]

    lattice, other = tp.Lattice(1e-5 * ROTATION), tp.Lattice(1e-5 * ROTATION.T)
    twin = tp.Lattice(1e-5 * ROTATION, notes={"any": "note"})
    decoders = [tp.ExactDecoder(each) for each in (lattice, twin, other)] + [
        rounding(1e-5),
        rounding(1e-5, 0.2),
    ]
    first, again, *rest = (run(getattr(each, "lattice", lattice), each) for each in decoders)
    assert (again.task, again.errors) == (first.task, first.errors)
    assert len({result.task for result in (first, *rest)}) == 4
    assert sum(result.frames for result in tp.simulation.read_results(tmp_path / "results.csv")) == 4 * 3000
    with pytest.raises(ValueError, match="built for another lattice"):
        run(other, decoders[0])


def test_a_dtype_that_cannot_resolve_the_noise_is_refused():
    lattice = tp.Lattice([[1e-4, 0], [0, 1e4]])
    with pytest.raises(ValueError, match=r"float32 cannot resolve.*give dtype=torch\.float64"):
        tp.simulate(lattice, tp.ExactDecoder(lattice), noise=2.5e-5, **LIMITS)
    (result,) = tp.simulate(lattice, tp.ExactDecoder(lattice), noise=2.5e-5, dtype=torch.float64, **LIMITS)
    assert plausible(result.errors, result.frames, special.erfc(math.sqrt(2)))


def endless_search(y=None, sigma=None):
    """All 2^26 corners around this hole are equally near. The search would end, but only after many runs."""
    tp.ExactDecoder(tp.Lattice(torch.eye(26)))(torch.full((40, 26), 0.5))
    raise AssertionError("the search was not stopped")


@pytest.fixture
def _ctrl_c_heard():
    """A shell starts a job in the background with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("_ctrl_c_heard")
@pytest.mark.parametrize("count", [1, 2])
def test_ctrl_c_stops_a_long_search(count, threads):
    threads(count)
    signals = iter([_thread.interrupt_main])
    with pytest.raises(KeyboardInterrupt), stopped_by(lambda: next(signals, int)()):
        endless_search()


def test_the_time_limit_stops_a_long_search(monkeypatch):
    monkeypatch.setattr("torchpolar.simulation.engine.runner._GRACE_SECONDS", 0)
    (result,) = tp.simulate(tp.Lattice(ROTATION), endless_search, vnr_db=2, time_limit=0.05, progress=False)
    assert (result.frames, result.status) == (0, "time_limit")
