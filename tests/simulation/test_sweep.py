import math
import sys
import time
import tracemalloc

import numpy as np
import pytest
import torch
from numba.core import event
from scipy.stats import binom, binomtest, norm
from torch import nn

import torchpolar as tp


def assert_binomial(count, trials, probability):
    low, high = binom.interval(1 - 1e-5, trials, probability)
    assert low <= count <= high


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_integer_lattice_follows_the_q_function(device, dtype):
    integers, sigma, frames = tp.ConstructionD([tp.PolarCode(4, range(4))]), 0.6, 50_000
    (result,) = tp.simulate(
        integers, tp.MultistageDecoder(integers), noise=sigma, max_frames=frames, max_errors=None,
        device=device, dtype=dtype,
    )  # fmt: skip
    right = 1 - 2 * norm.sf(0.5 / sigma)
    even = sum(norm.cdf((k + 0.5) / sigma) - norm.cdf((k - 0.5) / sigma) for k in range(-8, 9, 2))
    assert (result.frames, result.status) == (frames, "max_frames")
    assert result.vnr_db == pytest.approx(-10 * math.log10(2 * math.pi * math.e * sigma**2))
    assert_binomial(result.errors, frames, 1 - right**4)
    assert_binomial(result.symbol_errors, 4 * frames, 1 - right)
    assert_binomial(result.level_errors[0], frames, 1 - even**4)
    assert_binomial(result.level_errors[1], frames, even**4 - right**4)
    exact = binomtest(result.errors, frames).proportion_ci(method="exact")
    assert result.interval == pytest.approx((exact.low, exact.high))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_repetition_code_performs_as_uncoded_bpsk(device, dtype):
    code = tp.PolarCode(8, [7])
    (result,) = tp.simulate(
        code, tp.SCDecoder(code), ebn0_db=2.0, max_errors=None, max_frames=50_000, device=device, dtype=dtype
    )
    assert_binomial(result.errors, result.frames, norm.sf(math.sqrt(2 * 10**0.2)))
    assert (result.vnr_db, result.level_errors, result.symbol_errors) == (None, (), result.errors)


def test_eb_n0_counts_the_message_bits_and_no_crc():
    code = tp.polar_code(64, 16, method="5g", crc_bits=16)
    (result,) = tp.simulate(code, tp.SCDecoder(code), ebn0_db=10, max_frames=1)
    assert (64 / 16) / (2 * result.noise**2) == pytest.approx(10)


def test_compilation_is_shown_and_left_out_of_the_time(run, decoder, monkeypatch, capsys):
    clock, real = [0.0], time.perf_counter
    monkeypatch.setattr(time, "perf_counter", lambda: real() + clock[0])
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    shown = []

    def compiling(y, sigma):
        if len(y) == 50:
            with event.trigger_event("numba:compiler_lock"):
                clock[0] += 1000
                for _ in range(200):  # until the bar is next drawn
                    shown.append(capsys.readouterr().err)
                    time.sleep(0.05 * ("compiling" not in "".join(shown)))
        return decoder(y, sigma)

    assert 0 < run(compiling, max_frames=50).seconds < 1000
    assert "compiling" in "".join(shown)


@pytest.mark.filterwarnings("error")
def test_a_notebook_without_ipywidgets_gets_no_warning(run, decoder, monkeypatch):
    monkeypatch.setattr("rich.console._is_jupyter", lambda: True)
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    assert run(decoder, max_frames=50).frames == 50


@pytest.mark.parametrize(("channel", "useless"), [(tp.BSC, 0.5), (tp.BEC, 1.0)])
def test_useless_channels_give_chance_and_noiseless_ones_reach_the_frame_limit(channel, useless):
    code = tp.PolarCode(8, [5, 6, 7])
    chance, clean = tp.simulate(
        code, tp.SCDecoder(code), channel=channel, noise=[useless, 0], max_frames=10_001, max_errors=10_000
    )
    assert_binomial(chance.errors, chance.frames, 7 / 8)
    assert_binomial(chance.symbol_errors, 3 * chance.frames, 1 / 2)
    assert (clean.frames, clean.errors, clean.status) == (10_001, 0, "max_frames")
    assert clean.interval == pytest.approx((0, 1 - 0.025 ** (1 / 10_001)))


def test_extreme_vnrs_and_an_empty_code(run):
    assert run(vnr_db=-60, max_frames=500).errors == 500
    assert run(vnr_db=200, max_frames=500).errors == 0
    empty = tp.PolarCode(4, [])
    (result,) = tp.simulate(empty, tp.SCDecoder(empty), noise=1.0, max_frames=10)
    assert (result.frames, result.errors) == (10, 0)


@pytest.mark.parametrize("limit", [{"max_frames": 30_001}, {"max_errors": 321, "max_frames": 10**9}])
def test_counts_depend_on_neither_threads_nor_batches_nor_back_end(run, lattice, threads, limit):
    threads(1)
    expected = run(**limit)
    threads(2)
    assert run(**limit) == expected
    assert torch.get_num_threads() == 2
    for batch_size in (97, 4096, 10_000):
        assert run(batch_size=batch_size, **limit) == expected
    assert run(tp.MultistageDecoder(lattice, backend="tensor"), **limit) == expected
    assert run(seed=2**32, **limit) != expected


def test_a_point_ends_on_the_frame_of_its_last_error(run):
    result = run(max_errors=100)
    assert (result.errors, result.status) == (100, "max_errors")
    assert run(max_frames=result.frames).errors == 100
    assert run(max_frames=result.frames - 1).errors == 99


def test_a_point_does_not_depend_on_its_neighbours(run, lattice, decoder):
    results = tp.simulate(
        lattice, decoder, vnr_db=np.array([4, 0.1 * 3 * 5]), max_frames=2e4, max_errors=None
    )
    assert results[1] == run()


def test_each_noise_level_has_noise_of_its_own(run):
    seen = []
    for vnr_db in 20, 21:
        run(lambda y, sigma: seen.append(y) or y.round(), vnr_db=vnr_db, max_frames=50)
    first, second = (y.round() for y in seen if len(y) == 50)
    assert not torch.equal(first, second)


def test_a_decoder_may_overwrite_its_input(run, decoder):
    def careless(y, sigma):
        x = decoder(y, sigma)
        y.zero_()
        return x

    assert run(careless).ml_errors == run().ml_errors > 0


def test_running_out_of_memory_halves_the_batch_and_keeps_the_counts(run, decoder):
    sizes = []

    def greedy(y, sigma):
        sizes.append(len(y))
        if len(y) > 1500:
            y.zero_()
            raise torch.OutOfMemoryError("CUDA out of memory")
        return decoder(y, sigma)

    result, expected = run(greedy, batch_size=8192), run()
    assert (result.errors, result.symbol_errors) == (expected.errors, expected.symbol_errors)
    assert [size for size in sizes if size > 1024] == [8192, 4096, 2048]
    assert sizes.count(1024) == 19

    def hopeless(y, sigma):
        raise torch.OutOfMemoryError("CUDA out of memory")

    with pytest.raises(torch.OutOfMemoryError):
        run(hopeless)


def test_memory_does_not_grow_with_the_frames(run):
    def peak(frames):
        tracemalloc.start()
        run(max_frames=frames, vnr_db=5.0)
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(5000)
    assert peak(1_000_000) < 1.5 * peak(100_000)


def test_a_users_module_runs_in_eval_mode_and_comes_back_as_it_was(run, decoder):
    class Mine(nn.Module):
        def __init__(self):
            super().__init__()
            self.dropout, self.inner = nn.Dropout(0.5), decoder.eval()
            self.gain = nn.Parameter(torch.ones((), dtype=torch.float64))

        def forward(self, y, sigma):
            assert not torch.is_grad_enabled()
            return self.inner(self.dropout(y) * self.gain, sigma).long()

    mine = Mine()
    assert run(mine).errors == run(dtype=torch.float64).errors
    assert (mine.training, mine.dropout.training, mine.inner.training) == (True, True, False)


def test_so_does_a_module_that_a_function_calls(run, decoder):
    network = nn.Sequential(nn.Dropout(0.5), nn.BatchNorm1d(16, eps=1e-12))
    assert run(lambda y, sigma: decoder(network(y), sigma)).errors == run().errors
    assert all(part.training for part in network.modules())
    assert network[1].num_batches_tracked == 0


def test_a_channel_that_draws_from_a_global_generator_is_refused(run):
    class Careless(tp.AWGN):
        def forward(self, x, generator=None):
            return super().forward(x * (1 + 0.01 * torch.randn_like(x)), generator)

    with pytest.raises(ValueError, match="Careless gave different noise for one seed"):
        run(channel=Careless)


def test_so_is_a_lattice_that_does(lattice, decoder):
    class Careless(tp.ConstructionD):
        def sample(self, shape, generator, dtype):
            return super().sample(shape)

    with pytest.raises(ValueError, match="Careless gave different words for one seed"):
        tp.simulate(Careless(lattice.codes), decoder, vnr_db=1)


def test_a_channel_may_add_its_noise_in_place(run):
    def in_place(sigma):
        return lambda x, generator: x.copy_(tp.AWGN(sigma)(x, generator))

    assert run(channel=in_place).errors == run().errors


def test_a_channel_may_tell_the_decoder_a_sigma_for_each_coordinate(run, decoder):
    class Telling(nn.Module):
        def __init__(self, sigma):
            super().__init__()
            self.sigma = sigma

        def transmit(self, x, generator=None):
            offset = torch.rand(x.shape, generator=generator)
            return x + offset, offset

    result = run(lambda y, sigma: (y - sigma).round(), channel=Telling, batch_size=3000)
    assert (result.frames, result.errors) == (20_000, 0)


@pytest.mark.parametrize("offset", [math.nan, math.inf, 0.25, 1e-9])
def test_output_that_is_not_an_integer_is_never_right(run, decoder, offset):
    with pytest.warns(UserWarning, match="NaN or values that are not integers"):
        result = run(lambda y, sigma: decoder(y, sigma).double() + offset, vnr_db=20, max_frames=50)
    assert (result.errors, result.level_errors) == (50, (50, 0, 0))


@pytest.mark.parametrize(
    ("wrong", "error", "message"),
    [
        (lambda y, sigma: y[0], ValueError, r"must return shape \[50, 16\].*got \[16\]"),
        (lambda y, sigma: y[:, :1], ValueError, r"got \[50, 1\]"),
        (lambda y, sigma: (y, y), TypeError, "one real tensor, got tuple"),
        (tp.MultistageDecoder, TypeError, "must be a module or function"),
        (tp.MultistageDecoder(tp.ConstructionD([tp.PolarCode(16, [15])])), ValueError, "another lattice"),
        (tp.SCDecoder(tp.PolarCode(16, [15])), ValueError, "another lattice"),
    ],
)
def test_a_decoder_that_does_not_fit_is_refused(run, wrong, error, message):
    with pytest.raises(error, match=message):
        run(wrong, max_frames=50)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vnr_db": None}, "one of vnr_db, ebn0_db, noise, esn0_db, snr_db, got none"),
        ({"noise": 0.3}, "got vnr_db and noise"),
        ({"vnr_db": None, "ebn0_db": 1}, "ebn0_db does not apply to this lattice: give it vnr_db or noise"),
        ({"vnr_db": []}, "1 to 10000 points, got none"),
        ({"vnr_db": [1, math.nan]}, "vnr_db must be finite"),
        ({"vnr_db": "1.5"}, "vnr_db must be a number, got '1.5'"),
        ({"vnr_db": 1e4}, "between -300 and 300"),
        ({"max_frames": 0}, "max_frames must be between 1"),
        ({"max_errors": 0.5}, "max_errors must be an integer"),
        ({"seed": -1}, "seed must be between 0"),
        ({"batch_size": 10**12}, "batch_size must be between 1"),
        ({"channel": tp.AWGN(0.3)}, "channel must make a channel from its noise level"),
        ({"channel": tp.BSC}, "channel gave BSC, but a lattice needs"),
        ({"device": "gpu"}, "device must be 'cpu', 'cuda'.*got 'gpu'"),
        ({"dtype": torch.float16}, "got torch.float16"),
        ({"label": "two\nlines"}, "label must be one line"),
        ({"max_frame": 5}, "unknown option 'max_frame'"),
    ],
)
def test_bad_arguments_are_named(run, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run(**options)


def test_the_floor_caps_a_point_and_skips_only_those_with_less_noise(lattice, decoder):
    results = tp.simulate(lattice, decoder, vnr_db=[0, 6, 7, 1], max_frames=10**12, max_errors=20, floor=1e-3)
    assert [r.status for r in results] == ["max_errors", "floor", "skipped", "max_errors"]
    assert [r.frames for r in results[1:3]] == [20_000, 0]
    assert math.isnan(results[2].error_rate)
    assert results[2].interval == (0, 1)
    assert str(results).splitlines()[4].split() == ["7", *"-" * 7, "skipped"]


def test_the_time_limit_ends_a_point_and_skips_the_rest(lattice, decoder, monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])

    def slow(y, sigma):
        clock[0] += 40
        return decoder(y, sigma)

    first, second = tp.simulate(lattice, slow, vnr_db=[9, 1], max_frames=10**12, time_limit=60)
    assert (first.status, second.status, second.frames) == ("time_limit", "skipped", 0)
    assert first.frames > 0
