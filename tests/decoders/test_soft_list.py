"""The soft lattice layer over a list, and the kernels that fuse it and ``cross_entropy``."""

import itertools

import pytest
import torch
from reference import good_codes
from torch.testing import assert_close

import torchpolar as tp


def send(lattice, frames, vnr_db, dtype=torch.float64):
    generator, sigma = torch.Generator().manual_seed(0), lattice.sigma_at(vnr_db)
    x = lattice.sample(frames, generator, dtype=dtype)
    return x, tp.AWGN(sigma)(x, generator), sigma


def posterior_mean(lattice, y, sigma):
    """Over every coset of the uncoded level, and seven points of it on each coordinate."""
    encoder, period = tp.SoftEncoder(lattice), 2 ** len(lattice.k)
    cosets = encoder(torch.tensor(list(itertools.product([0.0, 1.0], repeat=sum(lattice.k))))).long() % period
    points = torch.arange(period)[:, None] + period * (
        (y[..., None, None] / period).round() + torch.arange(-3, 4)
    )
    scores = (
        -(((y[..., None, None] - points) / torch.as_tensor(sigma, dtype=y.dtype)[..., None, None]) ** 2) / 2
    )
    masses, means = scores.logsumexp(-1), (scores.softmax(-1) * points).sum(-1)
    chosen = torch.nn.functional.one_hot(cosets, period).flatten(1).to(y.dtype)
    weights = (masses.flatten(1) @ chosen.T).softmax(-1)
    return ((weights @ chosen).view_as(means) * means).sum(-1)


@pytest.mark.parametrize(("n", "k"), [(8, [2, 5]), (16, [4]), (16, [1, 3]), (16, [0])])
def test_a_full_list_gives_the_exact_posterior_mean(n, k, backend):
    lattice = tp.ConstructionD(good_codes(n, k, polynomial=0o13))
    decoder = tp.SoftMultistageDecoder(lattice, list_size=2 ** max(1, sum(k)), backend=backend)
    _, y, sigma = send(lattice, 20, -1.0)
    for noise in sigma, 0.55, sigma * (1 + torch.rand(y.shape, dtype=y.dtype)):
        assert_close(decoder(y, noise), posterior_mean(lattice, y, noise))


def test_a_list_of_8_is_within_a_tenth_of_the_exact_posterior_mean():
    lattice = tp.ConstructionD(good_codes(16, [3, 11]))
    x, y, sigma = send(lattice, 1500, 1.0, torch.float32)
    found = tp.SoftMultistageDecoder(lattice, list_size=8)(y, sigma)
    assert (found - x).square().mean() < 1.1 * (posterior_mean(lattice, y, sigma) - x).square().mean()


def test_it_beats_the_hard_list_on_the_papers_lattice():
    lattice = tp.load_lattice("paper-1024")
    x, y, sigma = send(lattice, 300, 0.5, torch.float32)
    soft, hard = (
        kind(lattice, list_size=8)(y, sigma) for kind in (tp.SoftMultistageDecoder, tp.MultistageDecoder)
    )
    assert (soft - x).square().mean() < (hard - x).square().mean()


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 2e-3), (torch.float64, 1e-9)])
@pytest.mark.parametrize("kind", [{}, {"crc_bits": 3}, {"polynomial": 0o133}], ids=str)
def test_the_kernels_give_the_values_and_gradients_of_the_definition(kind, dtype, tolerance, threads):
    threads(2)
    lattice = tp.ConstructionD(good_codes(64, [4, 30, 58], **kind))
    x, y, sigma = send(lattice, 37, 0.5, dtype)
    y[5, 3] = torch.nan
    mix, results = torch.randn(y.shape, dtype=dtype), []
    for backend in "tensor", "numba":
        decoder = tp.SoftMultistageDecoder(lattice, list_size=4, backend=backend)
        inputs = (y + 80).requires_grad_(), torch.tensor(sigma, dtype=dtype, requires_grad=True)
        outputs = decoder(*inputs), decoder.cross_entropy(*inputs, x + 80)[:, None]
        results.append([(out, *torch.autograd.grad((out * mix).nansum(), inputs)) for out in outputs])
    assert_close(*results, rtol=tolerance, atol=20 * tolerance, equal_nan=True)


def test_second_derivatives_and_batched_gradients_pass_through_the_kernels():
    lattice = tp.barnes_wall(16)
    decoder, (x, y, sigma) = tp.SoftMultistageDecoder(lattice, list_size=4), send(lattice, 1, 0.0)
    inputs = y.requires_grad_(), torch.tensor(sigma, dtype=y.dtype, requires_grad=True)
    for function in decoder, lambda y, sigma: decoder.cross_entropy(y, sigma, x):
        assert torch.autograd.gradcheck(function, inputs, check_batched_grad=True)
        assert torch.autograd.gradgradcheck(function, inputs, fast_mode=True)


@pytest.mark.parametrize("change", [1, 2, 0.5])
def test_the_fused_loss_refuses_what_is_no_lattice_point(change):
    lattice = tp.barnes_wall(16)
    x, y, sigma = send(lattice, 20, 2.0)
    x[19, 7] += change
    with pytest.raises(ValueError, match="x must be a lattice point"):
        tp.SoftMultistageDecoder(lattice).cross_entropy(y, sigma, x)


def test_options_with_a_list():
    lattice = tp.barnes_wall(16)
    x, y, sigma = send(lattice, 30, 4.0)
    through = tp.SoftMultistageDecoder(lattice, list_size=8, straight_through=True)
    assert torch.equal(
        through(y, sigma), tp.MultistageDecoder(lattice, list_size=8, check_node="exact")(y, sigma)
    )
    _, llrs = through(y, sigma, return_llrs=True)
    assert ((torch.cat(llrs, -1) < 0) == tp.SoftEncoder(lattice).bits(x)).float().mean() > 0.98

    # The Gaussian demapper's weights are the true ones, but it rounds the uncoded level.
    x, y, sigma = send(lattice, 30, 0.0)
    plain, swapped = (
        tp.SoftMultistageDecoder(lattice, list_size=8, demapper=d) for d in (None, tp.GaussianDemapper())
    )
    assert_close(swapped(y, sigma), plain(y, sigma), atol=0.02, rtol=0)
    learned = tp.SoftMultistageDecoder(lattice, list_size=8, demapper=tp.learning.LearnedDemapper(hidden=4))
    (learned(y, sigma) - x).square().sum().backward()
    assert learned.demapper.network.last.weight.grad.any()
