"""N(0, σ²) aliased modulo 1, on tensors and with gradients. Both series are cut below float64's rounding."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchpolar import _tensors

_SWITCH = 0.3  # the σ above which the dual series takes over
_NEGLIGIBLE = -60.0  # a floor for exponents, since exp is many times slower where it underflows

_Series = Callable[[Tensor, Tensor], Tensor]


def bounded(sigma: Tensor, like: Tensor) -> Tensor:
    """σ in the dtype of ``like``, within bounds that keep 1/σ⁴ and σ⁴ in range."""
    least = torch.finfo(like.dtype).tiny ** 0.2
    return sigma.to(like.dtype).clamp(least, 1 / least)


def log_normal(r: Tensor, sigma: Tensor) -> Tensor:
    """log N(r; σ²), not aliased."""
    return -0.5 * (r / sigma) ** 2 - torch.log(math.sqrt(2 * math.pi) * sigma)


def log_density(r: Tensor, sigma: Tensor) -> Tensor:
    """log Σₖ N(r − k; σ²) over the integers k."""
    return _by_series(
        r,
        sigma,
        lambda d, s: log_normal(d, s) + torch.log1p(sum(_neighbours(d, s).values(), d.new_zeros(()))),
        lambda d, s: _dual(d, s).log(),
    )


def soft_round(r: Tensor, sigma: Tensor) -> Tensor:
    """The mean of the integer k, given that r is k plus N(0, σ²). It equals r + σ² d/dr log_density."""

    def narrow(d: Tensor, s: Tensor) -> Tensor:
        p = _neighbours(d, s)
        return (p[1] - p[-1] + 2 * (p[2] - p[-2])) / sum(p.values(), 1)

    def wide(d: Tensor, s: Tensor) -> Tensor:
        slope = sum(-2 * math.pi * k * a * torch.sin(2 * math.pi * k * d) for k, a in _harmonics(s).items())
        return d + s**2 * slope / _dual(d, s)

    return r.round() + _by_series(r, sigma, narrow, wide)


def _by_series(r: Tensor, sigma: Tensor, narrow: _Series, wide: _Series) -> Tensor:
    """A function of r's offset from the nearest integer, by the series that suits σ."""
    d, sigma = r - r.round(), bounded(sigma, r)
    if sigma.numel() == 1 and _tensors.can_read(sigma):
        return narrow(d, sigma) if sigma <= _SWITCH else wide(d, sigma)
    return torch.where(
        sigma <= _SWITCH, narrow(d, sigma.clamp(max=_SWITCH)), wide(d, sigma.clamp(min=_SWITCH))
    )


def _neighbours(d: Tensor, sigma: Tensor) -> dict[int, Tensor]:
    """The likelihoods of the integers near 0, over that of 0."""
    return {k: ((d - k / 2) * (k / sigma**2)).clamp(min=_NEGLIGIBLE).exp() for k in (-2, -1, 1, 2)}


def _harmonics(sigma: Tensor) -> dict[int, Tensor]:
    return {k: 2 * torch.exp(-2 * (math.pi * k * sigma) ** 2) for k in range(1, 5)}


def _dual(d: Tensor, sigma: Tensor) -> Tensor:
    """The density as 1 + Σ aₖ cos(2πkd)."""
    return sum((a * torch.cos(2 * math.pi * k * d) for k, a in _harmonics(sigma).items()), d.new_ones(()))
