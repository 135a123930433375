"""``simulate_rare`` beside exact error rates. Each estimate is seeded, and good to about ±30%."""

import math

import numpy as np
import pytest
import torch
from scipy.stats import norm

import torchpolar as tp
from torchpolar.simulation.rare.laws import Law

pytestmark = pytest.mark.filterwarnings("ignore:the estimate at")
Q = norm.sf
INTEGERS = tp.ConstructionD([tp.PolarCode(4, range(4))])


def assert_finds(found, truth):
    assert found.reliable
    assert found.interval[0] < truth < found.interval[1] < 2.5 * found.interval[0]


def test_one_run_gives_the_curve_of_a_decoder_that_ignores_sigma():
    sigmas, decoded = [0.09, 0.3, 0.07], []

    def rounding(y, sigma):
        decoded.append((len(y), sigma))
        return y.round()

    curve = tp.simulate_rare(INTEGERS, rounding, noise=sigmas, precision=0.2)
    for found, sigma in zip(curve, sigmas, strict=True):
        assert_finds(found, -math.expm1(4 * math.log1p(-2 * Q(0.5 / sigma))))
        assert found.symbol_error_rate / (2 * Q(0.5 / sigma)) == pytest.approx(1, rel=0.3)
        assert (found.frames, found.errors, found.status) == (0, 0, "precision")
    # The other σ are those of the checks.
    at_the_last = sum(frames for frames, sigma in decoded if sigma == 0.07)
    assert sum(found.decodes for found in curve) == pytest.approx(at_the_last, rel=0.05)


def test_a_decoder_that_uses_sigma_is_told_that_of_each_point():
    def decoder(y, sigma):  # it gives up on noise that is large for the σ that it is told
        return torch.where((y - y.round()).abs() > 0.1 + 2 * sigma, y.round() + 1, y.round())

    for found in tp.simulate_rare(INTEGERS, decoder, noise=[0.06, 0.04], precision=0.2):
        assert_finds(found, 8 * Q(2 + 0.1 / found.noise))


def test_a_setting_for_one_point_alone_is_noticed():
    def decoder(y, sigma):
        return y.round() + (sigma != 0.12) * ((y - y.round()).abs() > 0.4)

    found, _ = tp.simulate_rare(INTEGERS, decoder, noise=[0.12, 0.11], precision=0.2, max_replicates=1)
    assert 1 / 3 < found.error_rate / (8 * Q(0.5 / 0.12)) < 3


def test_an_encoder_that_normalises_gets_the_batches_of_a_plain_simulation():
    def encoder(bits):
        return (bits - bits.mean()) / bits.std().clamp(min=0.1)

    code = tp.SignalCode(encoder, 1, power=1)
    (found,) = tp.simulate_rare(code, lambda y, sigma: y > 0, noise=0.16, precision=0.2, max_replicates=2)
    assert 1 / 2 < found.error_rate / Q(1 / 0.16) < 2


def test_a_binary_decoder_need_not_be_symmetric():
    code, sigma = tp.PolarCode(4, [3]), 0.25

    def biased(llr):
        return (llr.sum(1, keepdim=True) * sigma**2 / 2 < -1).float()

    (found,) = tp.simulate_rare(code, biased, noise=sigma, precision=0.2)
    assert_finds(found, (Q(3 / 2 / sigma) + Q(5 / 2 / sigma)) / 2)
    assert found.code_bit_error_rate == pytest.approx(found.error_rate, rel=0.01, abs=0)


def test_complex_symbols_of_which_only_two_are_close():
    points = torch.tensor([0, 1j, 4, 4 + 3j])
    code = tp.SignalCode(lambda bits: points[(2 * bits[:, :1] + bits[:, 1:]).long()], 2)

    def nearest(y, sigma):
        index = (y - points).abs().argmin(1, keepdim=True)
        return torch.cat([index // 2, index % 2], 1)

    (found,) = tp.simulate_rare(code, nearest, noise=0.08, precision=0.2)
    assert_finds(found, Q(0.5 / 0.08) / 2)


@pytest.mark.parametrize("quieter", [[], [0.4]])
def test_a_floor_that_louder_noise_hides_is_found(quieter):
    """Too much energy fails often from 3 dB above this σ. There, the floor is still below 1e-6."""
    code, sigma = tp.SignalCode(lambda bits: (20 * bits - 10).expand(-1, 256), 1), 1.0

    def decoder(y, sigma):
        noise = y - 10 * y.mean(1, keepdim=True).sign()
        fails = (noise.clamp(-3, 3).square().sum(1) > 480) | (noise[:, 0].abs() > 7)
        return (y.mean(1, keepdim=True) > 0) ^ fails[:, None]

    found, *_ = tp.simulate_rare(code, decoder, noise=[sigma, *quieter], precision=0.2, max_replicates=1)
    assert 1 / 4 < found.error_rate / (2 * Q(7)) < 4


def test_each_level_of_a_lattice_is_beside_density_evolution():
    lattice = tp.ConstructionD([tp.PolarCode(16, [7, 11, 13, 14, 15]), tp.PolarCode(16, range(1, 16))])
    (found,) = tp.simulate_rare(lattice, tp.MultistageDecoder(lattice), noise=0.25, precision=0.14)
    predicted = tp.design.level_error_rates(lattice, 0.25)
    assert_finds(found, predicted.sum())
    assert np.divide(found.level_error_rates, predicted)[:2] == pytest.approx([1, 1], rel=0.35)


@pytest.mark.parametrize("limit", [lambda spread: 0.6 - 4 * spread, lambda spread: 4 * spread])
def test_a_decoder_that_looks_at_its_batch_is_not_reliable(limit):
    def decoder(y, sigma):
        return y.round() + ((y - y.round()).abs() > limit((y - y.round()).std()))

    with pytest.warns(UserWarning, match="not reliable, as .* other frames of its batch"):
        (found,) = tp.simulate_rare(INTEGERS, decoder, noise=0.05, precision=0.2, max_replicates=1)
    assert not found.reliable


def test_answers_that_are_not_rounded_bring_a_warning():
    with pytest.warns(UserWarning, match="round a soft estimate"):
        (found,) = tp.simulate_rare(INTEGERS, lambda y, sigma: y, noise=0.05, max_replicates=1)
    assert found.error_rate == 1


def test_a_decoder_that_never_fails_gets_no_figure():
    code = tp.PolarCode(4, [])
    with pytest.warns(UserWarning, match="no noise makes errors common"):
        (found,) = tp.simulate_rare(code, tp.SCDecoder(code), noise=0.5)
    assert math.isnan(found.error_rate)
    assert (found.reliable, found.status, found.interval) == (False, "out_of_reach", (0, 1))


def test_the_law_with_impulses_is_a_mixture_of_two_normals():
    law, generator = Law(0.5, share=0.1, gain=4), torch.Generator().manual_seed(0)
    noise = law.draw(torch.empty(4000, 25, dtype=torch.float64), generator)
    mixture = np.log(0.9 * norm.pdf(noise, 0, 0.5) + 0.1 * norm.pdf(noise, 0, 2)).sum(1)
    plain = norm.logpdf(noise, 0, 0.7).sum(1)
    assert law.log_density(noise) - Law(0.7).log_density(noise) == pytest.approx(mixture - plain)
    assert noise.var().item() == pytest.approx(0.9 * 0.25 + 0.1 * 4, rel=0.04)
    assert (noise / law.sigmas_given(noise, generator)).var().item() == pytest.approx(1, rel=0.02)


class Louder(tp.AWGN):
    def forward(self, x, generator=None):
        return 2 * super().forward(x, generator) - x


class Relay(tp.simulation.Link):
    def draw(self, point, count, generator):
        return torch.zeros(count, 1), torch.zeros(count, 1)


@pytest.mark.parametrize(
    ("source", "options", "cause"),
    [
        (tp.PolarCode(4, [3]), {"channel": tp.BSC}, "channel BSC"),
        (tp.PolarCode(4, [3]), {"channel": tp.BPSKRayleigh}, "channel BPSKRayleigh"),
        (INTEGERS, {"channel": tp.RayleighFading}, "channel RayleighFading"),
        (INTEGERS, {"channel": Louder}, "channel Louder"),
        (INTEGERS, {"channel": lambda s: tp.AWGN(s) if s > 0.2 else Louder(s)}, "channel Louder"),
        (Relay(1, 1), {}, "link Relay"),
        (tp.PolarCode(2**15, [0]), {}, "n up to 16,384"),
        (INTEGERS, {"counts": lambda sent, decoded: {}}, "counts is for simulate"),
        (INTEGERS, {"precision": 10}, "precision is a relative standard error"),
        (INTEGERS, {"max_errors": 10}, "unknown option 'max_errors'"),
    ],
)
def test_what_the_method_does_not_cover_is_refused_by_name(source, options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        tp.simulate_rare(source, lambda y, *_: y, noise=0.1, **options)
