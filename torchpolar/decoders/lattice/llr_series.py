"""The Z/2Z channel's LLR as a Chebyshev series, which costs a kernel a quarter of the closed form.

With t the distance to 2Z and d the distance to Z, the LLR is (1 − 2t) · P(d), and P is smooth. It is
constant, to within rounding, once d > reach · σ² / 2, so the series only has to cover the range below.
"""

import functools
import math

import torch
from torch import Tensor

from torchpolar import _tensors
from torchpolar.channels.mod2 import bounded_sigma, mod2_llr

_REACH_AND_TERMS = {torch.float32: (14, 18), torch.float64: (34, 76)}


def llr_series(sigma: Tensor, levels: int, dtype: torch.dtype) -> Tensor:
    """``[levels, 1 + terms]``: each level's end of range D, then P's coefficients in 2d / D − 1."""
    if torch.compiler.is_compiling() or _tensors.is_transformed(sigma):
        return _fit(sigma, levels, dtype)
    return _remembered(sigma.item(), levels, dtype)


@functools.lru_cache(maxsize=256)
def _remembered(sigma: float, levels: int, dtype: torch.dtype) -> Tensor:
    return _fit(torch.tensor(sigma, dtype=torch.float64, device="cpu"), levels, dtype)


def _fit(sigma: Tensor, levels: int, dtype: torch.dtype) -> Tensor:
    reach, terms = _REACH_AND_TERMS[dtype]
    steps = torch.arange(max(levels, terms), dtype=torch.float64, device="cpu")
    sigmas = bounded_sigma(sigma.double() / 2 ** steps[:levels, None], dtype)
    end = (reach / 2 * sigmas**2).clamp(max=0.5)
    angles = math.pi / terms * (steps[:terms] + 0.5)
    d = end * (angles / 2).cos() ** 2
    values = mod2_llr(d, sigmas) / (1 - 2 * d)
    mean = values.mean(1, keepdim=True)
    rest = (values - mean) @ torch.outer(angles, steps[1:terms]).cos() * (2 / terms)
    return torch.cat([end, mean, rest], 1).to(dtype)
