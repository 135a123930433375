import numpy as np
import pytest
import torch
from scipy import stats

import torchpolar as tp
from torchpolar.design import density_evolution

CHECKS = {
    "minsum": lambda a, b: np.sign(a * b) * np.minimum(abs(a), abs(b)),
    "exact": lambda a, b: np.logaddexp(0, a + b) - np.logaddexp(a, b),
}


def genie_errors(llr, check):
    """Each bit's error when zeros were sent and the earlier bits are known. A tie is half an error."""
    if llr.shape[1] == 1:
        return (llr < -1e-9) + (abs(llr) <= 1e-9) / 2
    a, b = np.split(llr, 2, 1)
    return np.hstack([genie_errors(check(a, b), check), genie_errors(a + b, check)])


@pytest.mark.parametrize(("check_node", "tolerance"), [("minsum", 1e-12), ("exact", 1e-9)])
def test_every_error_pattern_of_the_symmetric_channel(check_node, tolerance):
    n, p = 16, 0.05
    flips = np.arange(2**n)[:, None] >> np.arange(n) & 1
    chance = p ** flips.sum(1) * (1 - p) ** (n - flips.sum(1))
    expected = chance @ genie_errors((1 - 2 * flips) * np.log(1 / p - 1), CHECKS[check_node])
    np.testing.assert_allclose(
        density_evolution(n, tp.BSC(p), check_node=check_node), expected, rtol=tolerance
    )


@pytest.mark.parametrize("check_node", CHECKS)
@pytest.mark.parametrize("channel", [tp.Mod2AWGN(0.38), tp.BPSKAWGN(1.1)], ids=repr)
def test_agrees_with_a_genie_aided_decoder(channel, check_node):
    frames, n = 20_000, 32
    y = channel(torch.zeros(frames, n, dtype=torch.float64), torch.Generator().manual_seed(0))
    counts = genie_errors(channel.llr(y).numpy(), CHECKS[check_node]).sum(0)
    low, high = stats.binom.interval(1 - 1e-5, frames, density_evolution(n, channel, check_node=check_node))
    assert ((low <= counts) & (counts <= high)).all()


@pytest.mark.parametrize("check_node", CHECKS)
@pytest.mark.parametrize("sigma", [1.0, 2.0, 30.0])
def test_repetition_is_the_q_function(sigma, check_node):
    last = density_evolution(64, tp.BPSKAWGN(sigma), check_node=check_node)[-1]
    assert last == pytest.approx(stats.norm.sf(8 / sigma), rel=0.06, abs=0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("check_node", CHECKS)
def test_perfect_and_useless_channels(check_node):
    for channel in (tp.Mod2AWGN(1e-200), tp.BPSKAWGN(1e-200), tp.BSC(0), tp.BSC(1), tp.BEC(0)):
        assert not density_evolution(16, channel, check_node=check_node).any()
    for channel in (tp.Mod2AWGN(1e200), tp.BPSKAWGN(1e200), tp.BSC(0.5), tp.BEC(1)):
        assert density_evolution(16, channel, check_node=check_node) == pytest.approx(0.5, abs=1e-9)
