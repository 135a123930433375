import collections
import itertools
import json
import math

import numpy as np
import pytest
import scipy.io
import torch
from torch import nn

import torchpolar as tp
from torchpolar.kernels.cpu import closest

D4 = [[2, 0, 0, 0], [1, 1, 0, 0], [1, 0, 1, 0], [1, 0, 0, 1]]


def scrambled(basis, size):
    """Another basis of the same lattice, from row operations until some multiple exceeds ``size``."""
    rng, transform = np.random.default_rng(0), np.eye(len(basis))
    while abs(transform).max() < size:
        i, j = rng.choice(len(basis), 2, replace=False)
        transform[i] += rng.choice([-1, 1]) * transform[j]
    return torch.from_numpy(transform) @ basis


def nearest_in_e8(y):
    """Conway and Sloane's rule: in each coset of D8, round, and mend an odd sum at the worst coordinate."""
    points = []
    for shift in 0, 0.5:
        x = (y - shift).round()
        error = y - shift - x
        worst = nn.functional.one_hot(error.abs().argmax(1), 8)
        points.append(x + worst * error.sign() * (x.sum(1, keepdim=True) % 2) + shift)
    is_first = (y - points[0]).norm(dim=1) < (y - points[1]).norm(dim=1)
    return torch.where(is_first[:, None], *points)


@pytest.fixture
def y():
    return 3 * torch.randn(100, 8, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize(
    ("name", "volume", "counts"),
    [
        ("d4", 2, {2: 24, 4: 24}),
        ("e8", 1, {2: 240, 4: 2160}),
        ("k12", 27, {4: 756}),
        ("leech", 1, {4: 196_560}),
    ],
)
def test_the_classical_lattices_have_their_published_theta_series(name, volume, counts):
    lattice = tp.load_lattice(name)
    norms = np.concatenate([part for part, _ in closest.squared_norms(lattice.reduced_basis().numpy(), 4.5)])
    assert collections.Counter(2 * norms.round(9).tolist()) == counts
    assert lattice.volume == pytest.approx(volume)


@pytest.mark.parametrize("size", [1, 1e4, 1e13])
@pytest.mark.parametrize("scale", [1, 2.0**-60, 2.0**70])
def test_any_basis_of_e8_gives_the_same_lattice(y, size, scale):
    lattice = tp.Lattice(scale * scrambled(tp.load_lattice("e8").basis, size))
    x = tp.ExactDecoder(lattice)(scale * y)
    assert torch.equal(x, scale * nearest_in_e8(y))
    assert lattice.log2_volume == pytest.approx(8 * math.log2(scale), abs=1e-9)
    assert lattice.contains(x).all()
    assert not lattice.contains(x + scale / 4).any()
    assert lattice.dual().contains(x / scale**2).all()  # E8 is its own dual


def test_no_small_part_of_a_lattice_is_lost_beside_a_large_one(y):
    e8, sizes = tp.load_lattice("e8").basis, torch.tensor([1e-9, 1e9], dtype=torch.float64)
    found = tp.ExactDecoder(tp.Lattice(torch.kron(sizes.diag(), e8)))(torch.kron(sizes[None], y))
    torch.testing.assert_close(found, torch.kron(sizes[None], nearest_in_e8(y)), rtol=1e-12, atol=1e-20)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", [tp.ExactDecoder, tp.BabaiDecoder, tp.LatticeQuantizer])
def test_a_frame_too_large_to_resolve_comes_out_as_nan(kind, dtype, y):
    lattice = tp.Lattice(nn.Parameter(tp.load_lattice("e8").basis))
    near, shifts = y[:5].to(dtype), torch.zeros(5, 8, dtype=dtype)
    near[:, 0] = 0
    shifts[:, 0] = torch.tensor([0, 2**36, 2**50, -1e30, torch.finfo(dtype).max], dtype=dtype)  # all in E8
    found = kind(lattice)(near + shifts)
    torch.testing.assert_close(found[:2, 1:], kind(lattice)(near)[:2, 1:])
    assert found[2:].isnan().all()
    found[:2].sum().backward()
    assert lattice.basis.grad.isfinite().all()


@pytest.mark.parametrize("fading", [False, True])
def test_the_closest_point_of_a_real_basis_is_that_of_a_full_search(fading, y, device):
    y = y.to(device)
    basis, y, sigma = y[:3, :3], y[3:, :3], (y[3:, 3:6] / 6).exp() if fading else torch.tensor(1.0)
    box = torch.tensor(list(itertools.product(range(-6, 7), repeat=3))).to(y)
    points = ((y @ basis.inverse()).round()[:, None] + box) @ basis
    best = (
        ((y[:, None] - points) / sigma[..., None, :] if fading else y[:, None] - points).norm(dim=2).argmin(1)
    )
    torch.testing.assert_close(tp.ExactDecoder(tp.Lattice(basis))(y, sigma), points[range(len(y)), best])


def test_a_search_that_goes_on_after_a_pause_finds_the_same_points():
    leech = tp.load_lattice("leech")
    y = 3 * torch.randn(600, 24, generator=torch.Generator().manual_seed(0))  # several times RUN_NODES
    decoder = tp.ExactDecoder(leech)
    x = decoder(y)
    assert torch.equal(x, torch.cat([decoder(part) for part in y.split(50)]))
    assert (x - y).square().sum(1).max() <= 2  # the covering radius, squared


@pytest.mark.parametrize("fading", [False, True])
def test_babais_error_lies_in_the_box_of_the_gram_schmidt_vectors(fading, generator, device):
    basis, y, gains = torch.randn(3, 40, 40, generator=generator, device=device, dtype=torch.float64)
    lattice, sigma = tp.Lattice(basis), gains[0].exp() if fading else torch.ones_like(gains[0])
    x = tp.BabaiDecoder(lattice, reduce=False)(y, sigma if fading else None)
    q, r = torch.linalg.qr((basis / sigma).T)
    assert lattice.contains(x).all()
    assert (((y - x) / sigma @ q / r.diagonal()).abs() <= 0.5).all()
    reduced = tp.decoder_for(lattice)(y, sigma if fading else None)
    assert ((y - reduced) / sigma).square().sum() < 0.9 * ((y - x) / sigma).square().sum()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", ["k12", "leech"])
def test_sampling_encoding_and_decoding_give_the_same_bits(name, dtype, generator, device):
    lattice = tp.load_lattice(name).to(device, dtype)
    x = lattice.sample(50, generator)
    assert (x.dtype, lattice.basis.dtype, len(x.unique(dim=0))) == (dtype, torch.float64, 50)
    z = lattice.coefficients(x)
    assert torch.equal(lattice.encode(z), x)
    assert torch.equal(tp.ExactDecoder(lattice)(tp.AWGN(0.05)(x, generator)), x)
    assert lattice.contains(z @ lattice.generator_matrix(dtype)).all()
    assert not lattice.contains(x + 1e-2).any()
    with pytest.raises(ValueError, match="must be a lattice point"):
        lattice.coefficients(x + 1e-2)
    with pytest.raises(ValueError, match="int64 cannot hold"):
        tp.ExactDecoder(lattice)(x.long())


def test_the_dual_has_the_inverse_basis():
    for lattice in tp.load_lattice("k12"), tp.barnes_wall(16):
        identity = torch.eye(lattice.n, dtype=torch.float64)
        torch.testing.assert_close(lattice.dual().basis @ lattice.basis.T, identity)


def test_a_learned_basis_has_gradients_and_is_followed(y):
    basis = nn.Parameter(scrambled(y[:8], 10))
    lattice = tp.Lattice(basis)
    decoder = tp.ExactDecoder(lattice)
    assert [parameter is basis for parameter in decoder.parameters()] == [True]
    for _ in range(2):
        x = decoder(y)
        z = (x @ basis.inverse()).detach().round()
        pairs = [
            (x, z @ basis),
            (lattice.encode(z), z @ basis),
            (lattice.volume, basis.det().abs()),
            (lattice.dual().log2_volume, -basis.det().abs().log2()),
        ]
        for found, expected in pairs:
            slopes = [torch.autograd.grad(each.square().sum(), basis) for each in (found, expected)]
            torch.testing.assert_close((found, slopes[0]), (expected, slopes[1]))
        assert torch.equal(x, tp.ExactDecoder(tp.Lattice(basis.detach().clone()))(y))
        basis.data[0] *= 3  # which even torch does not notice
    basis.data[0] = basis.data[1]
    with pytest.raises(ValueError, match="singular"):
        decoder(y)


@pytest.mark.parametrize(
    ("basis", "message"),
    [
        ([[1, 2, 3], [4, 5, 6], [7, 8, 9]], "singular: its rows are linearly dependent"),
        ([[0.1, 0.2], [0.3, 0.6]], "singular.*rounding of float64"),
        (torch.tensor([[0.1, 0.7], [0.3, 2.1]]), "singular.*rounding of float32"),
        ([[1, 1], [0, 0]], "row 1 is zero"),
        ([[1, 2], [3]], "row 1 of the basis has 1 entries, but row 0 has 2"),
        ([[1, -1, 0], [0, 1, -1]], "square, got 2 rows of 3 entries.*cholesky"),
        ([[1, 0], [0, 1], [1, 1]], "square, got 3 rows of 2"),
        ([1, 2], r"matrix.*shape \[2\]"),
        ([[1, 0], [math.nan, 1]], "finite, got nan in row 1, column 0"),
        ([[2**53 + 1, 0], [1, 1.0]], "entry of 54 bits"),
        (np.array([[2**53 + 1, 0], [1, 1]]), "entry of 54 bits"),
        (1j * np.eye(2), "must be real"),
        ("e8", "load_lattice"),
    ],
)
def test_a_bad_basis_is_refused(basis, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tp.Lattice(basis)


@pytest.mark.parametrize(
    "text",
    [
        "[[1 0 0]\n[0.5 2 0]\n[-1 0 3]\n]\n",
        "# a comment\r\n1, 0, 0\r\n1/2, 2, 0\r\n−1, 0, 3e0\r\n",
        "\ufeff1;0;0\n0,5;2;0\n-1;0;3\n",
        "3 3\n1 0 0\n.5 2 0\n-1 0 3",
        "B = [1 0 0; 0.5 2 0; -1 0 3];",
        "{{1, 0, 0}, {1/2, 2, 0}, {-1, 0, 3}}",
    ],
)
def test_a_basis_is_read_from_text(text, tmp_path):
    (tmp_path / "basis").write_bytes(text.encode())
    assert tp.load_lattice(tmp_path / "basis").basis.tolist() == [[1, 0, 0], [0.5, 2, 0], [-1, 0, 3]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 0\n\n0 1 0", "line 3: this row has 3 entries, but the first has 2"),
        ("1 0\n0 x", "line 2: an entry must be a finite number, got 'x'"),
        ("1 0\n1/0 1", "line 2: an entry must be a finite number"),
        (f"[[{2**64 + 1} 0]\n[1 1]]", "entry of 65 bits"),
        ("1 2\n2 4", "singular"),
        ("", "holds no basis"),
        (json.dumps({"format": "torchpolar-lattice", "version": 2, "n": 3, "basis": D4}), "n is 3"),
    ],
)
def test_a_bad_basis_file_is_named_with_the_cause(text, message, tmp_path):
    (tmp_path / "basis.txt").write_text(text)
    with pytest.raises(ValueError, match=rf"basis\.txt.*{message}"):
        tp.load_lattice(tmp_path / "basis.txt")


def test_what_is_saved_or_exported_is_read_back_exactly(tmp_path):
    lattice = tp.Lattice(tp.load_lattice("k12").basis, design_sigma=0.2, notes={"by": "test"})
    for ending in "npy", "mat", "txt":
        lattice.export_generator(tmp_path / f"k12.{ending}")
        assert tp.load_lattice(tmp_path / f"k12.{ending}").fingerprint() == lattice.fingerprint()
    assert np.array_equal(scipy.io.loadmat(tmp_path / "k12.mat")["B"], lattice.basis.numpy())
    lattice.save(tmp_path / "k12.json")
    loaded = tp.load_lattice(tmp_path / "k12.json")
    assert (loaded.fingerprint(), loaded.design_sigma, loaded.notes) == (
        lattice.fingerprint(),
        0.2,
        {"by": "test"},
    )
    with pytest.raises(ValueError, match="fplll takes only integers"):
        lattice.export_generator(tmp_path / "k12.fplll")
    tp.Lattice(D4).export_generator(tmp_path / "d4.fplll")
    assert (tmp_path / "d4.fplll").read_text().startswith("[[2 0 0 0]\n[1 1 0 0]")


def test_the_lattice_of_a_users_rows_is_offered_where_the_polar_rows_span_another():
    small = np.array([[0, 1, 1, 0, 1, 0, 0, 1], [0, 0, 1, 1, 1, 0, 1, 0]])
    generators = [small, np.vstack([small[:1], small[:1] ^ small[1:], [1] * 8])]
    with pytest.warns(UserWarning, match="rows of generator 0 are not all points.*from_codes"):
        ours = tp.ConstructionD(tp.nested_codes(generators))
    theirs, rows = tp.Lattice.from_codes(generators), torch.tensor(np.vstack([small, [2] * 8, 4 * np.eye(8)]))
    assert theirs.contains(rows).all()
    assert not ours.contains(rows).all()
    assert theirs.log2_volume == pytest.approx(ours.log2_volume)


@pytest.mark.filterwarnings("error")
def test_there_is_no_warning_where_the_rows_do_not_matter():
    reed_muller = [tp.extended_bch_generator(16, distance) for distance in (8, 2)]
    assert tp.ConstructionD(tp.nested_codes(reed_muller)).k == (5, 15)
    assert tp.ConstructionD(tp.nested_codes([reed_muller[0]] * 2, any_rows=True)).k == (5, 5)


def test_a_basis_of_one_entry_is_read_from_matlab(tmp_path):
    tp.Lattice([[1.5]]).export_generator(tmp_path / "line.mat")
    assert tp.load_lattice(tmp_path / "line.mat").basis.tolist() == [[1.5]]


@pytest.mark.parametrize("exponent", [-1200, 1200])
def test_a_volume_that_no_float_holds_is_refused(exponent):
    lattice = tp.Lattice(np.eye(30) * 2.0 ** (exponent / 30))
    assert lattice.log2_volume == pytest.approx(exponent)
    with pytest.raises(OverflowError, match="use log2_volume"):
        print(lattice.volume)


@pytest.mark.parametrize("make", [tp.MultistageDecoder, tp.SoftMultistageDecoder, tp.decoder_for])
def test_asking_for_a_list_names_the_decoders_of_a_basis(make):
    with pytest.raises(TypeError, match=r"no levels.*ExactDecoder.*BabaiDecoder"):
        make(tp.Lattice(D4), list_size=8)
