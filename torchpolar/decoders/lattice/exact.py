"""The closest lattice point, as the maximum-likelihood baseline for small lattices."""

import torch
from torch import Tensor

from torchpolar import _checks, _tensors
from torchpolar.codes.immutable import BuiltOnCode, device_of
from torchpolar.kernels.cpu.closest import closest_point
from torchpolar.lattice import ConstructionD

MAX_DIMENSION = 32
_MAX_SIGMA_RATIO = 1e4  # beyond this, the weighted Gram matrix outruns float64


class ExactDecoder(BuiltOnCode):
    """``decoder(y, sigma=None)``: the lattice point nearest y, for n ≤ 32.

    It is a sphere decoder on an LLL-reduced basis, and shares nothing with the polar decoders. Its cost
    grows exponentially with n, and it runs on the CPU whatever the device. With a σ per coordinate it
    minimises Σ (y − x)² / σ², where a σ counts as at most 10⁴ times the frame's least.

    >>> from torchpolar import PolarCode
    >>> ExactDecoder(ConstructionD([PolarCode(4, [1, 2, 3])]))(torch.tensor([0.9, 0.3, 0.1, 0.0])).tolist()
    [1.0, 1.0, 0.0, 0.0]
    """

    def __init__(self, lattice: ConstructionD) -> None:
        super().__init__()
        self.lattice = _checks.instance("lattice", lattice, ConstructionD)
        if lattice.n > MAX_DIMENSION:
            raise ValueError(
                f"ExactDecoder is limited to n ≤ {MAX_DIMENSION}, got n={lattice.n}: "
                "use MultistageDecoder with a large list_size"
            )

    def forward(self, y: Tensor, sigma: float | Tensor | None = None) -> Tensor:
        frames = _tensors.frames("y", y, self.lattice.n, device_of(self.lattice)).detach().double()
        noise = _tensors.noise_level(1.0 if sigma is None else sigma, y).detach().to(frames)
        noise = noise.expand(y.shape).reshape(frames.shape).clamp(max=1e300)
        weights = (noise / noise.amin(-1, keepdim=True)).clamp(max=_MAX_SIGMA_RATIO) ** -2
        period = 2 ** len(self.lattice.k)
        base = torch.round(frames / period) * period
        near = _tensors.with_nan(frames - base, weights)
        inputs = near.nan_to_num(0), weights.nan_to_num(1), self.lattice.generator_matrix(torch.float64)
        x = closest_point(*(part if y.is_meta else part.cpu() for part in inputs)).to(y.device)
        return _tensors.points_like(_tensors.with_nan(base + x, near), y)
