import binascii

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given
from reference import all_words, codebook, kronecker, random_codes

import torchpolar as tp


@given(random_codes(max_stages=3))
def test_encoder_is_v_times_t_times_g(codes):
    (code,) = codes
    assert np.array_equal(code(torch.from_numpy(all_words(code.k))), codebook(code))


@given(random_codes())
def test_systematic_encoding_shows_the_message_in_a_word_of_the_same_code(codes):
    (plain,) = codes
    code = tp.PolarCode(plain.n, plain.info_positions, pretransform=plain.pretransform, systematic=True)
    bits = torch.eye(code.k)
    x = code(bits)
    assert torch.equal(x[:, code.systematic_positions], bits)
    assert torch.equal(plain(tp.SCDecoder(plain)(1 - 2 * x)), x)
    for backend in "tensor", "numba":
        assert torch.equal(tp.SCDecoder(code, backend=backend)(1 - 2 * x), bits)
    if plain.pretransform is None:
        assert torch.equal(code.systematic_positions, code.info_positions)


def test_crc_16_is_the_standard_one():
    bits = torch.from_numpy(np.unpackbits(np.frombuffer(b"123456789", np.uint8)))
    code = tp.PolarCode(128, range(72), pretransform=tp.PreTransform.crc(128, range(72), range(100, 116)))
    crc = np.packbits(tp.polar_transform(code(bits))[100:116].numpy()).tobytes()
    assert int.from_bytes(crc) == binascii.crc_hqx(b"123456789", 0) == 0x31C3


@pytest.mark.parametrize("width", range(1, 33))
def test_a_default_crc_detects_every_burst_of_its_width(width):
    parities = tp.PreTransform.crc(128, range(80), range(80, 80 + width)).to_dense()[:80, 80 : 80 + width]
    for start in 0, 80 - width:
        assert round(np.linalg.det(parities[start : start + width].double().numpy())) % 2 == 1


def test_convolution_is_polynomial_multiplication():
    v = np.random.default_rng(0).integers(0, 2, 32)
    u = v @ tp.PreTransform.convolution(32).to_dense().numpy()
    assert np.array_equal(u, np.convolve(v, [1, 0, 1, 1, 0, 1, 1])[:32])


def test_dense_and_sparse_matrices_give_one_pretransform():
    random = tp.PreTransform.random(16, [5, 12], seed=1)
    assert (
        random
        == tp.PreTransform(random.to_dense())
        == tp.PreTransform(scipy.sparse.csc_array(random.to_dense()))
    )
    assert random != tp.PreTransform.random(16, [5, 12], seed=2)


def test_frozen_positions_go_in_and_come_back():
    code = tp.PolarCode.from_frozen(8, np.array([4, 0, 1, 2]))
    assert (code.info_positions.tolist(), code.frozen_positions.tolist()) == ([3, 5, 6, 7], [0, 1, 2, 4])


@pytest.mark.parametrize(
    ("n", "distance", "k", "minimum_words"),
    [(8, 4, 4, 14), (16, 6, 7, 48), (32, 12, 11, 496), (64, 24, 16, 5040)],
)
def test_extended_bch_codes_have_their_known_weights(n, distance, k, minimum_words):
    generator = tp.extended_bch_generator(n, distance).numpy()
    (code,) = tp.nested_codes([generator])
    words = all_words(k) @ generator % 2
    assert np.sort(words.sum(1))[1] == distance
    assert (words.sum(1) == distance).sum() == minimum_words
    assert np.array_equal(np.unique(codebook(code), axis=0), np.unique(words, axis=0))


def test_nested_codes_keep_their_codewords_whatever_the_basis():
    rng = np.random.default_rng(0)
    large = rng.integers(0, 2, (9, 16))
    small = rng.integers(0, 2, (4, 9)) @ large % 2
    generators = [np.vstack([small, small[:1]]), torch.from_numpy(large).bool()]
    for code, rows in zip(tp.nested_codes(generators), (small, large), strict=True):
        assert set(map(tuple, codebook(code))) == set(map(tuple, all_words(len(rows)) @ rows % 2))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: tp.PolarCode(12, []), r"n must be a power of two, got 12 \(nearest: 8, 16\)"),
        (lambda: tp.PolarCode(2**40, []), "limit"),
        (lambda: tp.PolarCode(8, [1, 3, 3]), "position 3 is repeated"),
        (lambda: tp.PolarCode(8, [8]), "got 8"),
        (lambda: tp.PolarCode(8, [-1]), "got -1"),
        (lambda: tp.PolarCode(8, [1.5]), "integers, got 1.5"),
        (lambda: tp.PolarCode(8, 4), "sequence"),
        (lambda: tp.PolarCode(4, [0, 1, 0, 1]), "mask"),
        (lambda: tp.PolarCode(2, torch.tensor([False, True])), "mask"),
        (lambda: tp.PolarCode(4, [3], check_positions=[3]), "check position 3"),
        (lambda: tp.PolarCode(4, [3], pretransform=np.eye(4)), "must be a PreTransform"),
        (lambda: tp.PolarCode(4, [3], pretransform=tp.PreTransform(np.eye(8))), "size 8, but n is 4"),
        (lambda: tp.PolarCode(4, [3])(torch.zeros(2)), r"\[..., 1\], got \[2\]"),
        (lambda: tp.PolarCode(4, [3])(torch.zeros(1, device="meta")), "on meta but the module is on cpu"),
        (lambda: tp.PolarCode(4, [3]).systematic_positions, "not systematic"),
        (lambda: tp.PreTransform(kronecker(4)), "upper triangular, got 1 at row 1, column 0"),
        (lambda: tp.PreTransform(np.zeros((4, 4))), "ones on its diagonal"),
        (lambda: tp.PreTransform(2 * np.eye(4)), "only 0 and 1, got 2"),
        (
            lambda: tp.PreTransform.crc(8, [1, 7], [5, 6]),
            "check position 5 must come after message position 7",
        ),
        (lambda: tp.PreTransform.crc(8, [1], [5, 6], polynomial=0b1011), "degree 3, but there are 2"),
        (lambda: tp.PreTransform.convolution(2**20), "limited to n"),
        (lambda: tp.nested_codes([[[1, 1, 0, 0]], [[0, 1, 1, 0]]]), "code 0 is not inside code 1"),
        (lambda: tp.nested_codes([np.ones((1, 7))]), "power of two, got 7"),
        (lambda: tp.extended_bch_generator(16, 5), "even"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
