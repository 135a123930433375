"""The decoders that need only a basis: the closest point, and Babai's where that would take too long."""

import torch
from torch import Tensor

from torchpolar import _checks, _tensors
from torchpolar.codes.immutable import BuiltOnCode
from torchpolar.kernels.cpu.reduction import MAX_REDUCED
from torchpolar.lattice import ConstructionD, Lattice
from torchpolar.lattice.dense import Reduction

MAX_DIMENSION = 32
_MAX_SIGMA_RATIO = 1e4  # beyond this, the weighted distances outrun float64
_MAX_COEFFICIENT = 2.0**40  # float64 then has 12 binary digits left to place y between two points


class ExactDecoder(BuiltOnCode):
    """``decoder(y, sigma=None)``: the point nearest y, for any lattice with n ≤ 32.

    It is a sphere decoder on an LLL-reduced basis, and shares nothing with the polar decoders. Its cost
    grows exponentially with n, Ctrl-C stops it, and it runs on the CPU whatever the device. With a σ per
    coordinate it minimises Σ (y − x)² / σ², where a σ counts as at most 10⁴ times the frame's least.
    The point has a gradient in a learned basis, and none in y.

    A frame with NaN or ±inf comes out as NaN. So does one that is too far from the origin for float64 to
    resolve the lattice: about 10¹² basis vectors away. A ``ConstructionD`` has no such limit.

    >>> ExactDecoder(Lattice([[2, 0], [1, 1]]))(torch.tensor([0.9, 0.3])).tolist()
    [1.0, 1.0]
    """

    def __init__(self, lattice: Lattice) -> None:
        super().__init__()
        self.lattice = _checks.instance("lattice", lattice, Lattice)
        if lattice.n > MAX_DIMENSION:
            has_levels = isinstance(lattice, ConstructionD)
            other = "MultistageDecoder with a large list_size" if has_levels else "BabaiDecoder"
            raise ValueError(
                f"ExactDecoder is limited to n ≤ {MAX_DIMENSION}, got n={lattice.n}: use {other}"
            )

    def forward(self, y: Tensor, sigma: float | Tensor | None = None) -> Tensor:
        return _decode(self.lattice, y, sigma, exact=True, reduce=True)


class BabaiDecoder(BuiltOnCode):
    """``decoder(y, sigma=None)``: Babai's nearest-plane point, for any lattice, in O(n²) a frame.

    It rounds one coefficient after another, so it is right whenever the noise lies in the box of the basis's
    Gram–Schmidt vectors. That is far from maximum likelihood on a good lattice. σ, the device, NaN and
    gradients are as for ``ExactDecoder``.

    Args:
        reduce: Use an LLL-reduced basis, for n ≤ 256. Otherwise it uses the basis as it is, last row first.

    >>> skewed, y = Lattice([[5, 1], [1, 0]]), torch.tensor([0.2, 0.4])
    >>> BabaiDecoder(skewed)(y).tolist(), BabaiDecoder(skewed, reduce=False)(y).tolist()
    ([0.0, 0.0], [-2.0, 0.0])
    """

    _OPTIONS = ("reduce",)

    def __init__(self, lattice: Lattice, *, reduce: bool = True) -> None:
        super().__init__()
        self.lattice = _checks.instance("lattice", lattice, Lattice)
        self.reduce = _checks.flag("reduce", reduce)
        _checks.dense_length(lattice.n, "BabaiDecoder")
        if self.reduce and lattice.n > MAX_REDUCED:
            raise ValueError(
                f"reducing a basis is limited to n ≤ {MAX_REDUCED}, got n={lattice.n}: give reduce=False"
            )

    def forward(self, y: Tensor, sigma: float | Tensor | None = None) -> Tensor:
        return _decode(self.lattice, y, sigma, exact=False, reduce=self.reduce)


def _decode(lattice: Lattice, y: Tensor, sigma: float | Tensor | None, exact: bool, reduce: bool) -> Tensor:
    frames = _tensors.frames("y", y, lattice.n, lattice.device).detach().double()
    given = _tensors.noise_level(1.0 if sigma is None else sigma, y).detach().to(frames)
    noise, scales = given.expand(y.shape).reshape(frames.shape).clamp(max=1e300), None
    if given.ndim and given.shape[-1] > 1:
        scales = (noise.amin(-1, keepdim=True) / noise).clamp(min=1 / _MAX_SIGMA_RATIO).nan_to_num(1)
    base = 0 * frames  # NaN where y is not finite
    if isinstance(lattice, ConstructionD):  # far from the origin, nothing is lost to rounding
        period = 2 ** len(lattice.k)
        base = torch.round(frames / period) * period
    near = _tensors.with_nan(frames - base, noise)
    reduction = Reduction.of(lattice.basis, reduce)
    z = reduction.nearest(near.nan_to_num(0), scales, exact=exact, reduces=reduce)
    is_resolved = (z.abs() <= _MAX_COEFFICIENT).all(-1, keepdim=True)
    x = reduction.points(z.where(is_resolved, 0)).where(is_resolved, torch.nan)
    return _tensors.points_like(_tensors.with_nan(base + x, near), y)
