import numpy as np
import pytest
import torch
from hypothesis import given, settings
from reference import all_words, codebook, good_codes, random_lattices

import torchpolar as tp

CODES = {
    "plain": lambda: good_codes(16, [5])[0],
    "crc": lambda: good_codes(16, [5], crc_bits=3)[0],
    "pac": lambda: good_codes(16, [5], polynomial=0o133)[0],
    "systematic": lambda: tp.PolarCode(16, [7, 11, 13, 14, 15], systematic=True),
}


@pytest.mark.parametrize("kind", CODES)
def test_a_code_gives_the_mean_codeword_and_its_gradient(kind, device):
    code, words = CODES[kind](), all_words(5)
    book = code(torch.tensor(words)).numpy() if code.systematic else codebook(code)
    encoder, ones = tp.SoftEncoder(code).to(device), np.array([0.2, 0.5, 1, 0, 0.5])

    def mean(p):
        return np.where(words, p, 1 - p).prod(1) @ book

    flips = [mean(np.where(at, 1, ones)) - mean(np.where(at, 0, ones)) for at in np.eye(5, dtype=bool)]
    given = torch.tensor(ones, device=device)
    np.testing.assert_allclose(encoder(given).cpu(), mean(ones), atol=1e-12)
    np.testing.assert_allclose(torch.autograd.functional.jacobian(encoder, given).T.cpu(), flips, atol=1e-12)
    assert np.array_equal(encoder(torch.tensor(words, device=device)).cpu(), book)


@settings(max_examples=20)
@given(random_lattices(max_stages=5))
def test_the_bits_of_a_point_encode_to_it(lattice):
    encoder, period = tp.SoftEncoder(lattice), 2 ** len(lattice.k)
    x = lattice.sample(5, torch.Generator().manual_seed(0), dtype=torch.float64)
    bits = encoder.bits(x - 1000 * period)
    assert lattice.contains(encoder(bits)).all()
    assert torch.equal(encoder(bits) % period, x)


def test_the_gradient_of_a_lattice_is_its_scaled_rows():
    encoder = tp.SoftEncoder(tp.ConstructionD([tp.PolarCode(2, [1]), tp.PolarCode(2, [0, 1])]))
    assert torch.autograd.functional.jacobian(encoder, torch.ones(3)).T.tolist() == [[1, 1], [2, 0], [2, 2]]


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: tp.SoftEncoder(8), "PolarCode or a ConstructionD, got int"),
        (lambda: tp.SoftEncoder(CODES["plain"]())(-torch.ones(5)), "between 0 and 1, got -1"),
        (lambda: tp.SoftEncoder(CODES["plain"]())(torch.ones(16)), r"shape \[..., 5\], got \[16\]"),
        (lambda: tp.SoftEncoder(CODES["plain"]()).bits(torch.ones(16)), "is for a lattice"),
        (lambda: tp.SoftEncoder(tp.barnes_wall(4)).bits(torch.eye(4)), "must be a lattice point"),
    ],
)
def test_bad_input(attempt, message):
    with pytest.raises((ValueError, TypeError), match=message):
        attempt()


def test_soft_bits_in_half_precision_are_rounded_even_where_a_sum_is_whole():
    lattice = tp.barnes_wall(512)
    ones = torch.full((sum(lattice.k),), 0.5, dtype=torch.float64)
    for encoder, soft in (tp.SoftEncoder(lattice), ones), (lattice, ones[:512]):
        assert torch.equal(encoder(soft.bfloat16()), encoder(soft).bfloat16())
