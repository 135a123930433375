"""BP on the Tanner graph, ordered statistics, and the soft output of a list."""

import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import all_words, any_codes, good_codes, noisy_llr, words_of
from scipy import special

import torchpolar as tp


def noise(code, frames, sigma=1.0, dtype=torch.float64):
    return noisy_llr(code, frames, sigma, torch.Generator().manual_seed(0), dtype)


def posterior_llrs(code, llr, bits):
    """The LLR of each column of ``bits``, which has a row for each codeword."""
    scores = (-llr.numpy() @ words_of(code).T)[..., None]
    zero, one = (special.logsumexp(np.where(bits == value, scores, -np.inf), 1) for value in (0, 1))
    return zero - one


def textbook_bp(checks, llr, iterations, exact, early_stop):
    answers = np.zeros(checks.shape)
    for _ in range(iterations):
        told = llr + answers.sum(0) - answers
        for check, bit in zip(*np.nonzero(checks), strict=True):
            others = told[check, [v for v in np.flatnonzero(checks[check]) if v != bit]]
            minsum = np.sign(others).prod() * abs(others).min()
            answers[check, bit] = 2 * np.arctanh(np.tanh(others / 2).prod()) if exact else minsum
        if early_stop and not (checks @ (llr + answers.sum(0) < 0) % 2).any():
            break
    return llr + answers.sum(0)


@pytest.mark.parametrize("early_stop", [True, False])
@pytest.mark.parametrize("check_node", ["exact", "minsum"])
def test_bp_is_the_textbook_algorithm(check_node, early_stop, device):
    checks = tp.polar_code(16, 8, method="5g").parity_check_matrix().numpy()
    code = tp.linear_code(parity_check=checks)
    _, llr = noise(code, 20)
    llr[0, :3] = 0
    decoder = tp.TannerDecoder(code, 4, check_node=check_node, early_stop=early_stop).to(device)
    expected = [textbook_bp(checks, frame, 4, check_node == "exact", early_stop) for frame in llr.numpy()]
    for found in decoder.soft(llr.to(device)), torch.vmap(decoder.soft)(llr.to(device)):
        np.testing.assert_allclose(found.cpu(), expected, atol=1e-8)


def test_bp_is_exact_on_a_tree_and_keeps_its_precision_and_gradient():
    code = tp.linear_code(parity_check=[[1, 1, 1, 0, 0, 0], [0, 0, 1, 1, 1, 0], [0, 0, 0, 0, 1, 1]])
    decoder, (_, llr) = tp.TannerDecoder(code, 4, early_stop=False), noise(code, 30, 0.7)
    llr[0] = torch.tensor([1e-4, 14, 15, 13, -12, 16])
    np.testing.assert_allclose(
        decoder.soft(llr.float()), posterior_llrs(code, llr, words_of(code)), atol=1e-4
    )
    assert torch.autograd.gradcheck(decoder.soft, llr[1:3].requires_grad_())


def test_bp_fills_erasures_and_leaves_a_stopping_set_at_zero():
    code = tp.linear_code(parity_check=[[1, 1, 0, 0, 0], [0, 1, 1, 0, 0], [1, 0, 0, 1, 1]])
    found = tp.TannerDecoder(code, 5, early_stop=False).soft(torch.tensor([-torch.inf, 0, 0, 0, 0]))
    assert found.sign().tolist() == [-1, -1, -1, 0, 0]


@pytest.mark.parametrize(("name", "published"), [("bch-63-45", 4.36), ("polar-64-48", 4.74)])
def test_bp_reproduces_the_published_table(name, published):
    code = tp.load_code(f"benchmark-{name}")  # Table 1 of arXiv:2209.13533, at 4 dB
    (point,) = tp.simulate(code, tp.TannerDecoder(code), ebn0_db=4, max_errors=300, batch_size=512)
    assert -math.log(point.code_bit_error_rate) == pytest.approx(published, abs=0.2)


def test_polar_bp_gains_from_the_parities_of_a_crc_and_decodes_a_pac_code():
    (aided,), (pac,) = good_codes(64, [24], crc_bits=8), good_codes(32, [16], polynomial=0o133)
    bits, llr = noise(aided, 1500, 0.85, torch.float32)
    plain = tp.PolarCode(64, torch.cat([aided.info_positions, aided.check_positions]))
    with_crc, without = ((tp.BPDecoder(c, 15)(llr)[:, :24] != bits).any(-1).sum() for c in (aided, plain))
    assert with_crc < 0.9 * without
    bits, llr = noise(pac, 500, 0.6, torch.float32)
    assert (tp.BPDecoder(pac)(llr) != bits).any(-1).sum() < 0.1 * ((llr < 0) != pac(bits)).any(-1).sum()


@given(any_codes(), st.integers(0, 3), st.sampled_from(["tensor", "numba"]))
def test_osd_keeps_the_best_word_within_its_order_of_the_most_reliable_basis(code, order, backend):
    words, (_, llr) = words_of(code), noise(code, 6, 1.3)
    found = tp.OSDecoder(code, order, backend=backend)(llr)
    for frame, message in zip(llr.numpy(), found.tolist(), strict=True):
        basis = []
        for bit in np.argsort(-abs(frame)):  # a bit is independent if it doubles the patterns
            basis += [bit] * (len(np.unique(words[:, [*basis, bit]], axis=0)) > 2 ** len(basis))
        near = (words[:, basis] != (frame[basis] < 0)).sum(1) <= order
        assert message == all_words(code.k)[np.where(near, words @ frame, np.inf).argmin()].tolist()


@pytest.mark.parametrize(("n", "k"), [(63, 45), (200, 40)])
def test_osds_back_ends_agree_on_long_codes_and_on_ties(n, k, threads):
    threads(2)
    code = tp.linear_code(generator=np.random.default_rng(0).integers(0, 2, (k, n)))
    _, llr = noise(code, 60, 0.55 * math.sqrt(n / k), torch.float32)
    llr[:30] = llr[:30].round()
    plain, fast = (tp.OSDecoder(code, backend=name).codeword(llr) for name in ("tensor", "numba"))
    assert torch.equal(plain, fast)
    assert not (fast @ code.parity_check_matrix(torch.float32).T % 2).any()


def test_an_order_that_would_never_end_is_refused():
    with pytest.raises(ValueError, match="order 9 at k=96 has more patterns than the limit"):
        tp.OSDecoder(tp.load_code("benchmark-polar-128-96"), 9)


@given(any_codes())
def test_the_soft_output_of_a_full_list_is_the_exact_posterior(code):
    decoder, (_, llr) = tp.SCLDecoder(code, 2**code.k), noise(code, 4, 1.3)
    np.testing.assert_allclose(decoder.soft(llr), posterior_llrs(code, llr, all_words(code.k)), atol=1e-8)
    likeliest = special.softmax(-llr.numpy() @ words_of(code).T, 1).max(1)
    np.testing.assert_allclose(decoder.confidence(llr), likeliest, atol=1e-8)


def test_a_short_lists_llrs_have_their_gradient():
    (code,) = good_codes(16, [8], crc_bits=2)
    assert torch.autograd.gradcheck(tp.SCLDecoder(code, 4).soft, noise(code, 1)[1].requires_grad_())


@pytest.mark.parametrize(
    ("build", "sigma"),
    [
        (lambda: tp.polar_code(64, 32, method="5g"), 0.8),
        (lambda: tp.polar_code(64, 24, method="5g", crc_bits=6), 0.95),
        (lambda: tp.nr_code(20, 45), 0.7),
    ],
)
def test_confidence_predicts_the_errors_among_sure_and_unsure_frames(build, sigma):
    code = build()
    decoder, (bits, llr) = tp.SCLDecoder(code, 4), noise(code, 6000, sigma, torch.float32)
    risk, wrong = 1 - decoder.confidence(llr), (decoder(llr) != bits).any(-1)
    for low, high in itertools.pairwise([-1, 0.4, 1]):
        chosen = (low < risk) & (risk <= high)
        seen = int(wrong[chosen].sum())
        assert abs(risk[chosen].sum() - seen) < 0.1 * seen + 3 * math.sqrt(seen)
    assert wrong.sum() > 300
