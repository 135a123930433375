"""The paper's construction: quantise the channel, and merge outputs after every polarisation step.

This is Tal and Vardy's method. Merging outputs can only degrade a channel, so the results are bounds, however
coarse the quantisation. Each merge is the one that adds least to the Bhattacharyya parameter. Choosing by
capacity instead overlooks the reliable outputs, and loosens a bound of 1e-16 by a factor of 100 or more.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from torchpolar import _checks
from torchpolar.design.reliability import mixture, tree
from torchpolar.kernels.cpu.merge import degrade

_MAX_PAIRS = 1024


@dataclass(frozen=True, eq=False)
class BitChannels:
    """Bounds on the n bit channels of a polar code, each an array in the order of the positions."""

    bhattacharyya: NDArray
    """Upper bounds on the Bhattacharyya parameters."""
    error_probability: NDArray
    """Upper bounds on the error probabilities, given the earlier bits."""
    capacity: NDArray
    """Lower bounds on the capacities, in bits."""
    capacity_loss: float
    """The capacity lost to quantisation: the channel's own less the mean of ``capacity``."""


def merge_outputs(channels: NDArray, pairs: int) -> NDArray:
    """Degrade each of a batch of mixtures to this many pairs of outputs."""
    merged = np.zeros((len(channels), 2, pairs))
    with np.errstate(invalid="ignore"):
        order = np.argsort(np.nan_to_num(channels[:, 1] / channels[:, 0], nan=2.0))
    degrade(np.ascontiguousarray(channels), order, merged)
    return merged / merged.sum((1, 2), keepdims=True)


def _settled(channels: NDArray, size: int) -> NDArray:
    """A step at most doubles Z or 1 − Z, and 1 − 2 Pe ≤ √(2 (1 − Z))."""
    t = mixture.log_odds(channels)
    return (t > np.log(size / tree.PERFECT)) | (t < np.log((1 - 2 * tree.USELESS) ** 2 / (2 * size)))


def degraded_bounds(n: int, masses: NDArray, pairs: int = 32) -> tuple[NDArray, NDArray, NDArray]:
    """The log-odds, error probabilities and capacities of the degraded bit channels of a mixture."""
    i, j = np.triu_indices(pairs)
    orderings = np.where(i == j, 1.0, 2.0)

    def split(channels: NDArray, size: int) -> tuple[NDArray, NDArray]:
        merged = merge_outputs(channels, pairs)
        check, bit = mixture.combine(merged.take(i, -1) * orderings, merged.take(j, -1))
        return np.concatenate([check, np.zeros_like(check)], -1), bit

    odds, error, capacity = np.empty((3, n))
    for channels, below in tree.descend(merge_outputs(masses[None], pairs)[0], n, split, _settled):
        odds[below] = t = tree.bhattacharyya_recursion(mixture.log_odds(channels), below.shape[1])
        if below.shape[1] == 1:
            error[below[:, 0]], capacity[below[:, 0]] = channels[:, 1].sum(-1), mixture.capacity(channels)
        else:  # every channel has Pe ≤ Z / 2 and I ≥ 1 − Z
            error[below], capacity[below] = special.expit(-t) / 2, special.expit(t)
    return odds, np.minimum(error, 0.5), capacity


def tal_vardy(n: int, channel: mixture.KnownChannel, *, pairs: int = 32) -> BitChannels:
    """Bound the n bit channels of ``channel``, keeping ``2 * pairs`` outputs (``pairs`` is the paper's K).

    It merges the neighbouring outputs that add least to the Bhattacharyya parameter. Once a channel is nearly
    perfect or useless, it finishes with the Bhattacharyya recursion, which is also a bound.

    With ``n=1`` this describes the quantised channel itself. Time grows as n · pairs² · log(pairs).

    >>> from torchpolar import BEC
    >>> tal_vardy(4, BEC(0.5)).bhattacharyya.round(4).tolist()
    [0.9375, 0.5625, 0.4375, 0.0625]
    """
    n, pairs = _checks.length(n), _checks.integer("pairs", pairs, 1, _MAX_PAIRS)
    masses = mixture.mixture(channel)
    odds, error, capacity = degraded_bounds(n, masses, pairs)
    loss = max(float(mixture.capacity(masses) - capacity.mean()), 0.0)
    return BitChannels(special.expit(-odds), error, capacity, loss)
