import itertools
import math

import numpy as np
import pytest
from reference import kronecker
from scipy import stats

import torchpolar as tp
from torchpolar.design.lists import position_search, tabu
from torchpolar.design.lists.lost_paths import LostPaths
from torchpolar.design.lists.short_vectors import ShortVectors, counts, integer_series
from torchpolar.design.lists.tilted_noise import tilted_noise
from torchpolar.design.reliability.rate_matching import Pattern
from torchpolar.design.reliability.tables import ErrorTables

WHOLE = Pattern(np.zeros(0, int), True)


def free_of(lattice):
    return np.stack([np.isin(np.arange(lattice.n), code.info_positions) for code in lattice.codes])


def flipped(free, at):
    free = free.copy()
    free[at] ^= True
    return free


@pytest.mark.parametrize(("period", "n"), [(2, 4), (4, 4), (4, 3)])
def test_short_vectors_are_counted_as_by_brute_force(period, n):
    x = np.array(list(itertools.product(range(-3, 4), repeat=n)))
    u = x @ np.linalg.inv(kronecker(4)).round().astype(int)[:n] % period
    first, norms, expected = (u != 0).argmax(1), (x**2).sum(1), np.zeros((n, 12))
    chosen = (u[np.arange(len(u)), first] % 2 == 1) & (norms <= 12)
    np.add.at(expected, (first[chosen], norms[chosen] - 1), 1)
    assert counts(integer_series(period, 12), n, Pattern(np.arange(n, 4), True)).tolist() == expected.tolist()


@pytest.mark.parametrize("pattern", [Pattern(np.array([0, 4]), False), Pattern(np.array([3, 7]), True)])
def test_the_words_of_a_rate_matched_code_of_rate_one_are_all_words(pattern):
    weights = counts(np.eye(7, 2), 6, pattern).sum(0)
    assert weights.tolist() == [math.comb(6, weight) for weight in range(1, 7)]


def test_counts_beyond_the_range_of_a_float_stay_finite():
    assert np.isfinite(counts(integer_series(2, 185), 2048, WHOLE)).all()


def test_the_short_vectors_of_a_checkerboard_lattice_give_its_union_bound():
    n, sigma = 16, 0.13  # D16 has 2n(n − 1) vectors of norm 2, and no parity that could be random
    rate, _ = ShortVectors.of_lattice(n, WHOLE, 1, sigma).error_rates(np.arange(n)[None] > 0)
    assert rate == pytest.approx(2 * n * (n - 1) * stats.norm.sf(2**0.5 / 2 / sigma), rel=0.05)


def test_the_lightest_vectors_of_a_long_lattice_are_counted_with_their_signs():
    """Level 0 repeats each bit 16 times, in 256 words of weight 16. Level 1 is an extended Hamming code, of
    whose 13 checks only 5 restrict the signs of such a word.
    """
    n, sigma, positions = 4096, 0.24, np.arange(4096)
    free = np.stack([positions >= n - 256, np.bitwise_count(positions) > 1])
    short = ShortVectors.of_lattice(n, WHOLE, 2, sigma, with_lightest=True)
    without_level_0 = short.error_rates(free & [[False], [True]])[0]
    expected = 256 * 2 ** (16 - 5) * stats.norm.sf(16**0.5 / 2 / sigma)
    assert 1 < (short.error_rates(free)[0] - without_level_0) / expected < 1.6  # the radii are coarse


def test_tilted_noise_is_gaussian_once_it_is_weighted():
    n, sigma = 64, 0.45
    demappers = position_search.level_demappers(3, 1.3 * sigma)
    noise, weights = tilted_noise(n, demappers, sigma, 1e-5, 20_000, np.random.default_rng(0))
    for tail in 1e-2, 1e-5:
        beyond = (noise**2).sum(1) > sigma**2 * stats.chi2.isf(tail, n)
        assert weights[beyond].sum() == pytest.approx(tail, rel=0.1)


@pytest.fixture(scope="module")
def model():
    """The record of n=128, under a list of 32 at 1.6 dB."""
    lattice = tp.load_lattice("record-128")
    sigma, demappers = lattice.sigma_at(1.6), position_search.level_demappers(3, lattice.sigma_at(0))
    sample = tilted_noise(128, demappers, sigma, 1e-3, 4000, np.random.default_rng(0))
    lost = LostPaths(*sample, demappers, WHOLE, 32, 16)
    return free_of(lattice), lost, ShortVectors.of_lattice(128, WHOLE, 3, sigma)


def test_the_model_is_near_a_simulated_error_rate(model):
    free, lost, short = model
    whole = lost.error_rates(free)[0]
    assert whole + short.error_rates(free)[0] == pytest.approx(300 / 192_697, rel=0.3)  # as simulated
    thinned = lost.thinned(free, 1000, np.random.default_rng(0))
    assert thinned.error_rates(free)[0] == pytest.approx(whole, rel=0.1)


@pytest.mark.parametrize("at", [(0, 63), (0, 95), (0, 118), (0, 124), (1, 15), (1, 21), (1, 65), (1, 67)])
def test_a_flip_is_predicted_as_if_it_had_been_made(model, at):
    free, lost, short = model
    assert lost.error_rates(free)[1][at] == pytest.approx(lost.error_rates(flipped(free, at))[0], rel=1e-5)
    assert short.error_rates(free)[1][at] == pytest.approx(short.error_rates(flipped(free, at))[0], rel=0.03)


def test_the_search_finds_the_shipped_lattice_at_its_scale():
    scale = position_search.Scale(ErrorTables(64), 1e-5, 2048, 0.38 * 2 ** (1 / 6), 3)
    scale.search()
    assert scale.lattice().fingerprint() == tp.load_lattice("record-64").fingerprint()


@pytest.mark.parametrize(("n", "options"), [(48, {}), (16, {"levels": 2})])
def test_a_design_meets_its_target_on_fresh_noise_near_the_sphere_bound(n, options, monkeypatch):
    monkeypatch.setattr(tabu, "_SAMPLE", 1024)
    monkeypatch.setattr(tabu, "_FRAMES", 256)
    lattice = tp.design_lattice(n, 0.01, list_size=32, search="positions", **options)
    assert lattice.n == n
    assert lattice.notes["command"].endswith("search='positions')")
    decoder, vnr_db = (
        tp.MultistageDecoder(lattice, **lattice.notes["decoder"]),
        tp.design.report(lattice).vnr_db,
    )
    (found,) = tp.simulate(lattice, decoder, vnr_db=vnr_db, max_errors=300, seed=9)
    assert found.error_rate == pytest.approx(0.01, rel=0.5)  # 40 errors set it
    assert vnr_db < tp.theory.sphere_bound_vnr_db(n, found.error_rate) + 0.3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"list_size": 1}, "list_size above 1"),
        ({"rule": "capacity"}, "takes no rule='capacity'"),
        ({"n": 8}, "n from 16 to 8192, got 8"),
        ({"n": 8193}, "n from 16 to 8192, got 8193"),
        ({"search": "position"}, "search must be"),
    ],
)
def test_what_the_model_does_not_cover_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        tp.design_lattice(**{"n": 64, "error_rate": 1e-3, "list_size": 8, "search": "positions", **options})
