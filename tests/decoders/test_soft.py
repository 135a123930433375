import itertools

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from reference import good_codes, random_lattices
from scipy import special
from torch import nn
from torch.testing import assert_close

import torchpolar as tp
from torchpolar.decoders.binary import soft_sc

KINDS = {"plain": {}, "crc": {"crc_bits": 3}, "pac": {"polynomial": 0o133}}


@pytest.fixture(params=KINDS)
def lattice(request, device):
    return tp.ConstructionD(good_codes(16, [4, 12], **KINDS[request.param])).to(device)


def send(lattice, frames, vnr_db, generator, dtype=torch.float32):
    x, sigma = lattice.sample(frames, generator, dtype=dtype), lattice.sigma_at(vnr_db)
    return x, tp.AWGN(sigma)(x, generator), sigma


def test_the_slope_of_the_check_nodes_at_zero_and_at_extremes():
    a = torch.tensor([0, 0, 3, 1e30, -1e30], dtype=torch.float64, requires_grad=True)
    b = torch.tensor([2, 0, -3, 1, 2e30], dtype=torch.float64, requires_grad=True)
    expected = [[np.tanh(1), 0, 0.5 - special.expit(6), 0, 1], [0, 0, special.expit(6) - 0.5, 1, 0]]
    np.testing.assert_allclose(torch.autograd.grad(soft_sc.boxplus(a, b).sum(), (a, b)), expected, atol=1e-15)
    assert torch.autograd.gradgradcheck(soft_sc.boxplus, [v[:3].detach().requires_grad_() for v in (a, b)])
    assert torch.autograd.grad(soft_sc.minsum(a, b)[0], a)[0][0] == 1


def test_gradcheck_of_the_estimate_the_llrs_and_the_loss(lattice, generator):
    x, y, sigma = send(lattice, 2, 0, generator, torch.float64)
    y[0, :2] = y.new_tensor([0, 2])  # a fold, and the edge of the uncoded level
    decoder = tp.SoftMultistageDecoder(lattice)

    def outputs(y, sigma):
        estimate, llrs = decoder(y, sigma, return_llrs=True)
        return torch.cat([estimate, *llrs, decoder.cross_entropy(y, sigma, x)[:, None]], -1)

    inputs = y.requires_grad_(), torch.full_like(y[:, :1], sigma).requires_grad_()
    assert torch.autograd.gradcheck(outputs, inputs, fast_mode=True)


def test_the_estimate_is_smooth_where_the_hard_decision_jumps(lattice, generator):
    _, ends, sigma = send(lattice, 2, 0, generator, torch.float64)
    hard, soft = tp.MultistageDecoder(lattice, check_node="exact"), tp.SoftMultistageDecoder(lattice)
    for _ in range(40):
        middle = ends.mean(0)
        ends[int(not torch.equal(hard(middle, sigma), hard(ends[0], sigma)))] = middle
    assert not torch.equal(*hard(ends, sigma))
    estimates = soft(ends.requires_grad_(), sigma)
    assert_close(*estimates)
    assert_close(*torch.autograd.grad(estimates.sum(), ends)[0], atol=1e-5, rtol=0)


@settings(max_examples=15)
@given(random_lattices(max_stages=4))
def test_sure_decisions_are_those_of_exact_sc(lattice):
    _, y, _ = send(lattice, 8, 0, torch.Generator().manual_seed(0), torch.float64)
    hard = tp.MultistageDecoder(lattice, check_node="exact", backend="tensor")(y, 1e-4)
    estimate, llrs = tp.SoftMultistageDecoder(lattice)(y, 1e-4, return_llrs=True)
    assert_close(estimate, hard)
    assert torch.equal(torch.cat(llrs, -1) < 0, tp.SoftEncoder(lattice).bits(hard) == 1)


def test_the_cross_entropy_is_that_of_the_true_posterior():
    """With no frozen bits, the chain rule makes it −log P(x | y) over all of Z^n."""
    lattice = tp.ConstructionD([tp.PolarCode(4, range(4))] * 2)
    x, y, sigma = send(lattice, 5, -3, torch.Generator().manual_seed(0), torch.float64)
    points = np.array(list(itertools.product(range(-4, 9), repeat=4)))
    scores = -(((y.numpy()[:, None] - points) / sigma) ** 2).sum(-1) / 2
    expected = special.logsumexp(scores, 1) + ((y - x).numpy() ** 2).sum(-1) / 2 / sigma**2
    np.testing.assert_allclose(tp.SoftMultistageDecoder(lattice).cross_entropy(y, sigma, x), expected)


def test_under_heavy_noise_the_estimate_is_closer_than_the_hard_decision(lattice, generator):
    x, y, sigma = send(lattice, 2000, -1, generator)
    soft, hard = (cls(lattice)(y, sigma) for cls in (tp.SoftMultistageDecoder, tp.MultistageDecoder))
    assert (soft - x).square().mean() < 0.9 * (hard - x).square().mean()


def test_straight_through(lattice, generator):
    _, y, sigma = send(lattice, 50, 0, generator)
    found = tp.SoftMultistageDecoder(lattice, straight_through=True)(y.requires_grad_(), sigma)
    assert torch.equal(found, tp.MultistageDecoder(lattice, check_node="exact")(y, sigma))
    soft = tp.SoftMultistageDecoder(lattice)(y, sigma)
    assert_close(*(torch.autograd.grad(x, y, y.detach()) for x in (found, soft)))


@pytest.mark.parametrize("loss", ["squared error", "cross-entropy"])
def test_an_offset_is_learned_through_the_decoder_at_n_1024(loss, device, generator):
    lattice = tp.load_lattice("paper-1024").to(device)
    decoder, offset = tp.SoftMultistageDecoder(lattice), torch.full((4, 1), 0.1, device=device)
    optimizer = torch.optim.Adam([offset.requires_grad_()], 0.01)
    for _ in range(10):
        x, y, sigma = send(lattice, 32, 1.25, generator)
        y = y + offset.expand(4, 256).flatten()
        losses = decoder.cross_entropy(y, sigma, x) if "cross" in loss else (decoder(y, sigma) - x).square()
        optimizer.zero_grad()
        losses.sum().backward()
        optimizer.step()
    assert offset.abs().mean() < 0.05


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("sigma", [1e-300, 1e-5, 1e5, 1e300])
def test_extreme_sigma(lattice, dtype, sigma, generator):
    x, y, _ = send(lattice, 8, -2, generator, dtype)
    decoder, told = tp.SoftMultistageDecoder(lattice), torch.tensor(sigma, dtype=torch.float64)
    inputs = y.requires_grad_(), told.requires_grad_()
    estimate, llrs = decoder(*inputs, return_llrs=True)
    for found in estimate, *llrs, decoder.cross_entropy(*inputs, x):
        assert found.isfinite().all()
        gradients = torch.autograd.grad(found.sum(), inputs, retain_graph=True)
        assert all(gradient.isfinite().all() for gradient in gradients)
        assert sigma > 1 or found is estimate or gradients[0].any()  # sure LLRs keep their slope
    assert lattice.contains(estimate.round()).all() if sigma < 1 else torch.allclose(estimate, y, atol=1e-5)


def test_points_far_from_the_origin(lattice, generator):
    _, y, sigma = send(lattice, 8, 0, generator, torch.float64)
    decoder, y = tp.SoftMultistageDecoder(lattice), (y * 64).round() / 64
    (near, llrs), (far, far_llrs) = (decoder(y + shift, sigma, return_llrs=True) for shift in (0, 2**40))
    assert_close(far - 2**40, near, atol=2**-12, rtol=0)
    assert_close(far_llrs, llrs)


def test_a_spoilt_frame_does_not_reach_a_shared_gradient(lattice, generator):
    x, y, sigma = send(lattice, 4, 0, generator)
    y[0, 3], y[1, 0] = torch.nan, torch.inf
    decoder, told = tp.SoftMultistageDecoder(lattice), torch.tensor(sigma, requires_grad=True)
    for run in (lambda y, x: decoder(y, told)), (lambda y, x: decoder.cross_entropy(y, told, x)):
        found = run(y, x)
        assert found[:2].isnan().all()
        assert_close(*(torch.autograd.grad(part.sum(), told) for part in (found[2:], run(y[2:], x[2:]))))


def test_half_precision_llrs_do_not_overflow(lattice, generator):
    _, y, _ = send(lattice, 4, 3, generator, torch.float16)
    decoder = tp.SoftMultistageDecoder(lattice)
    narrow, wide = (torch.cat(decoder(given, 1e-4, return_llrs=True)[1], -1) for given in (y, y.float()))
    assert torch.equal(narrow, wide.clamp(-65504, 65504).half())


class Probabilities(nn.Module):
    def __init__(self, code):
        super().__init__()
        self.inner = tp.BPDecoder(code, 2)

    def forward(self, llr):
        return torch.sigmoid(-self.inner.soft(llr))


def test_swapped_parts_pass_gradients(generator, device):
    lattice = tp.barnes_wall(16)
    _, y, sigma = send(lattice.to(device), 8, 0, generator, torch.float64)
    y.requires_grad_()
    found = []
    for make in Probabilities, lambda code: tp.BPDecoder(code, 2):
        parts = {"demapper": tp.LaplaceDemapper(), "level_decoders": [make(lattice.codes[0]), None]}
        estimate = tp.SoftMultistageDecoder(lattice, **parts)(y, sigma)
        found.append([estimate, *torch.autograd.grad(estimate.sum(), y)])
    assert_close(*found)


def test_bad_input(lattice, generator):
    x, y, sigma = send(lattice, 2, 0, generator)
    decoder, pac = tp.SoftMultistageDecoder(lattice), tp.ConstructionD(good_codes(16, [8], polynomial=0o133))
    logits = tp.SoftMultistageDecoder(tp.barnes_wall(2), level_decoders=[nn.Identity()])
    for attempt, message in [
        (lambda: decoder(y.T, sigma), r"y must have shape \[..., 16\]"),
        (lambda: decoder(y, -1), "sigma must be positive, got -1"),
        (lambda: decoder(y.to("meta"), sigma), "y is on meta"),
        (lambda: decoder.cross_entropy(y, sigma, y), "x must be a lattice point"),
        (lambda: decoder.cross_entropy(y, sigma, x[0]), "x must have the shape of y"),
        (
            lambda: tp.SoftMultistageDecoder(pac, level_decoders=[nn.Identity()]),
            "systematic or PAC code",
        ),
        (lambda: logits(torch.zeros(2), 0.1), "level 0 must return probabilities between 0 and 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            attempt()
