"""BPSK through a linear filter, and the equaliser of Bahl, Cocke, Jelinek and Raviv (BCJR).

With m + 1 taps, a state of the trellis is the last m bits, and a branch is the last m + 1. Both are numbered
with the newest bit lowest, so branch b leads from state b // 2 to state b mod 2^m.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchpolar import _checks, _tensors
from torchpolar.channels.binary import GaussianBinaryChannel
from torchpolar.channels.noise import add_gaussian
from torchpolar.kernels.cpu.bcjr import bcjr_llrs

MAX_TAPS = 12


class BPSKISI(GaussianBinaryChannel):
    """Intersymbol interference: yᵢ = Σⱼ taps[j] · xᵢ₋ⱼ + w, with x = 1 − 2·bit and w from N(0, σ²).

    A frame lies along the last dimension. Silence comes before it, and the echo past its end is lost, so y is
    as long as the frame. The taps are not normalised.

    ``llr`` gives each bit's exact LLR given the whole frame, if all bits are independent and uniform. Its
    cost doubles with each tap. These LLRs are not independent, so they do not add up to a word's likelihood.
    On a GPU, or where y needs a gradient, ``llr`` loops over the symbols in Python, which is far slower.

    There may be up to 12 taps, and the first must not be 0.

    >>> channel = BPSKISI(0.1, taps=[0.6, 0.8])
    >>> (channel.llr(channel(torch.tensor([0, 1, 1, 0]))) < 0).int().tolist()
    [0, 1, 1, 0]
    """

    _OPTIONS = ("sigma", "taps")

    exact_llrs = False

    def __init__(self, sigma: float, taps: Sequence[float]) -> None:
        super().__init__(sigma)
        given = _checks.array("taps", taps)
        if given.ndim != 1 or not 1 <= len(given) <= MAX_TAPS:
            raise ValueError(f"taps must list from 1 to {MAX_TAPS} numbers, got shape {list(given.shape)}")
        self.taps = tuple(_checks.real("each tap", tap) for tap in given)
        if self.taps[0] == 0:
            raise ValueError("the first tap must not be 0, or a frame's last bit would never arrive")

    @property
    def bit_energy(self) -> float:
        """Σ taps², so that Es/N0 = bit_energy / 2σ²."""
        return sum(tap**2 for tap in self.taps)

    def _send(self, bits: Tensor, generator: torch.Generator | None) -> Tensor:
        x = 1 - 2 * _framed("bits", bits)
        filtered = self.taps[0] * x
        for delay, tap in enumerate(self.taps[1:], 1):
            filtered[..., delay:] += tap * x[..., :-delay]
        return add_gaussian(filtered, self.sigma, generator)

    def _llr(self, y: Tensor) -> Tensor:
        if _framed("y", y).numel() == 0:
            return y.clone()
        frames = y.reshape(-1, y.shape[-1])
        is_finite = frames.detach().abs().amax(-1, keepdim=True).isfinite()
        precision = min(1 / self.sigma / self.sigma, torch.finfo(y.dtype).max ** 0.5)
        equalise = bcjr_llrs if y.is_cpu and not _tensors.is_differentiated(y) else _bcjr
        llr = equalise(frames.nan_to_num(0, 0, 0), self._levels(y), precision)
        return (llr + torch.zeros_like(llr[:, :1]).masked_fill(~is_finite, torch.nan)).reshape(y.shape)

    def _levels(self, like: Tensor) -> Tensor:
        """``[taps, branches]``: what each branch sends at symbol 0, 1, ... The last row then holds."""
        taps = self.taps if len(self.taps) > 1 else (*self.taps, 0.0)  # a trellis needs two states
        branches = torch.arange(2 ** len(taps), device=like.device)
        echoes = [tap * (1 - 2 * (branches >> delay & 1)).to(like.dtype) for delay, tap in enumerate(taps)]
        return torch.stack(echoes).cumsum(0)


def _framed(name: str, value: Tensor) -> Tensor:
    if value.ndim == 0:
        raise ValueError(f"{name} must have shape [..., n], got a scalar")
    return value


def _bcjr(y: Tensor, levels: Tensor, precision: float) -> Tensor:
    """The LLRs of ``[frames, n]``, where ``precision`` is 1 / σ². All probabilities are logarithms."""
    (frames, n), states = y.shape, levels.shape[1] // 2

    def branch_metrics(i: int) -> Tensor:
        return -0.5 * precision * (y[:, i, None] - levels[min(i, len(levels) - 1)]) ** 2

    def normalised(metrics: Tensor) -> Tensor:
        return metrics - metrics.amax(1, keepdim=True)

    alphas = [y.new_zeros(frames, states)]
    for i in range(n - 1):
        paths = alphas[i].repeat_interleave(2, 1) + branch_metrics(i)
        alphas.append(normalised(paths.view(frames, 2, states).logsumexp(1)))
    beta, llrs = y.new_zeros(frames, states), []
    for i in reversed(range(n)):
        onward = (branch_metrics(i) + beta.repeat(1, 2)).view(frames, states, 2)
        zero, one = (alphas[i][..., None] + onward).logsumexp(1).unbind(1)
        llrs.append(zero - one)
        beta = normalised(onward.logsumexp(2))
    return torch.stack(llrs[::-1], 1)
