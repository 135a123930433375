"""A lattice decoder as a vector quantiser."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from torchpolar import _checks, _tensors
from torchpolar.channels.noise import uniform
from torchpolar.codes.immutable import cpu_plan_of, plan_of
from torchpolar.decoders import ExactDecoder, MultistageDecoder
from torchpolar.decoders.lattice.defaults import DEFAULT_CARRIED
from torchpolar.decoders.lattice.exact import MAX_DIMENSION
from torchpolar.kernels.plan import LatticePlan
from torchpolar.lattice import ConstructionD, Lattice
from torchpolar.shaping import headerless
from torchpolar.shaping.codebook import side_of
from torchpolar.shaping.eager import never_compiled, warn_caller
from torchpolar.shaping.searching import Searching

# The decoder treats x as a point plus noise that is as large as a good quantiser's error.
_SIGMA_PER_SIDE = 1.1 / math.sqrt(2 * math.pi * math.e)
_BATCH_VALUES = 2**20

_Lattice = TypeVar("_Lattice", bound=Lattice)


class GranularGain(NamedTuple):
    """10 log10(1 / 12G), where G is the mean squared error a coordinate over V^(2/n). Z^n has 0 dB."""

    db: float
    """The gain in dB."""
    standard_error: float
    """Its standard error, in dB."""
    frames: int
    """The frames on which it was measured."""


class LatticeQuantizer(Searching, Generic[_Lattice]):
    """``quantizer(x, dither=None)``: the nearest point of ``scale`` times the lattice that it finds.

    x is ``[..., n]``, and the output has its shape and floating-point dtype. A frame with NaN or ±inf comes
    out as NaN. A ``ConstructionD`` is searched by ``MultistageDecoder``: a longer list finds nearer points.
    Any other lattice is searched by ``ExactDecoder``, with its limits on n and on the size of x, and lacks
    the methods that make bytes.

    With a dither d, the output is Q(x + d) − d. If d comes from ``sample_dither``, the error is independent
    of x, and uniform over the quantiser's cell.

    Args:
        lattice: ``quantizer_lattice`` makes one that suits the list size. A ``Lattice`` may learn its basis.
        scale: A number, or a ``Parameter`` to be learned.
        straight_through: Treat the search as the identity on the lattice's coefficients. So x gets the
            identity's gradient, and the error moves with a learned scale or basis. Otherwise x gets none, and
            the point moves with them.
        check_node, backend: As for ``SCDecoder``. Like ``list_size``, they do not affect an exact search.

    >>> from torchpolar import barnes_wall
    >>> LatticeQuantizer(barnes_wall(4), scale=0.5)(torch.tensor([0.45, 0.2, -0.05, 3.0])).tolist()
    [0.5, 0.5, 0.0, 3.0]
    """

    _OPTIONS = ("scale", "straight_through")

    def __init__(
        self,
        lattice: _Lattice,
        *,
        list_size: int = 1,
        scale: float | Tensor = 1.0,
        straight_through: bool = True,
        check_node: str = "minsum",
        backend: str = "auto",
    ) -> None:
        super().__init__()
        _checks.instance("lattice", lattice, Lattice)
        if isinstance(lattice, ConstructionD):
            options: dict[str, Any] = {"list_size": list_size, "check_node": check_node, "backend": backend}
            self.decoder = MultistageDecoder(lattice, carried=DEFAULT_CARRIED, **options)
        elif lattice.n <= MAX_DIMENSION:
            _checks.integer("list_size", list_size, 1)
            self.decoder = ExactDecoder(lattice)
        else:
            raise ValueError(
                f"a lattice without levels is searched exactly, which is limited to n ≤ {MAX_DIMENSION}, got "
                f"n={lattice.n}: use quantizer_lattice({lattice.n}), or BabaiDecoder for a rough search"
            )
        is_learned = isinstance(scale, Tensor) and (isinstance(scale, nn.Parameter) or scale.requires_grad)
        if isinstance(scale, Tensor) and scale.numel() != 1:
            raise ValueError(
                f"scale must be one number, got shape {list(scale.shape)}: divide x by the others"
            )
        number = _checks.positive("scale", scale.item() if isinstance(scale, Tensor) else scale)
        self.scale: float | Tensor = scale if is_learned else number
        self.straight_through = _checks.flag("straight_through", straight_through)

    @property
    def lattice(self) -> _Lattice:
        return self.decoder.lattice

    def forward(self, x: Tensor, dither: Tensor | None = None) -> Tensor:
        frames = self._frames("x", x)
        target, scale = frames.detach(), _fixed(self.scale, frames)
        if dither is None:
            found = point = self._nearest(target / scale) * scale
        else:
            offset = dither_for(dither, x.shape, frames)
            point = self._nearest((target + offset) / scale) * scale
            found = point - offset
        found = self._with_learned_gradients(found, found - target if self.straight_through else point)
        if self.straight_through:
            found = found + (frames - frames.detach())  # adds zero, and the identity's derivative
        return found.to(x.dtype if x.is_floating_point() else frames.dtype).reshape(x.shape)

    def sample_dither(
        self,
        batch_shape: int | Sequence[int] = (),
        generator: torch.Generator | None = None,
        *,
        dtype: torch.dtype = torch.float32,
    ) -> Tensor:
        """Dithers ``[*batch_shape, n]``, uniform over a period of the scaled lattice. They have no gradient.

        The period is a cube if the lattice has levels, and is otherwise spanned by its reduced basis.
        """
        lattice, sizes = self.lattice, batch_shape if isinstance(batch_shape, Iterable) else [batch_shape]
        compiling = torch.compiler.is_compiling()  # a size may then be a symbol
        shape = [size if compiling else _checks.integer("batch_shape", size) for size in sizes]
        draws = uniform(torch.empty((), device=lattice.device).expand(*shape, lattice.n), generator) - 0.5
        if isinstance(lattice, ConstructionD):
            draws = draws * plan_of(lattice).period
        else:
            draws = draws @ lattice.reduced_basis().detach()
        return (draws * _fixed(self.scale, draws)).to(_floating(dtype))

    def granular_gain(
        self, frames: int | None = None, generator: torch.Generator | None = None
    ) -> GranularGain:
        """Measure the gain over rounding each coordinate, on uniform inputs: by default about 2^20 values.

        >>> from torchpolar import barnes_wall
        >>> e8 = LatticeQuantizer(barnes_wall(8), list_size=16)
        >>> round(e8.granular_gain(generator=torch.Generator().manual_seed(0)).db, 1)
        0.7
        """
        batch = max(2, _BATCH_VALUES // self.lattice.n)
        count = batch if frames is None else _checks.integer("frames", frames, 2)
        dtype = torch.float32 if isinstance(self.lattice, ConstructionD) else torch.float64
        sizes = (min(batch, count - done) for done in range(0, count, batch))
        with torch.no_grad():
            draws = (self.sample_dither(size, generator, dtype=dtype) for size in sizes)
            errors = torch.cat([(self(x) - x).double().square().mean(-1) for x in draws])
            side = scale_of(self) * 2 ** (float(self.lattice.log2_volume) / self.lattice.n)
        mean = errors.mean().item()
        spread = errors.std().item() / mean / math.sqrt(count)
        return GranularGain(10 * math.log10(side**2 / (12 * mean)), 10 / math.log(10) * spread, count)

    @never_compiled
    def to_index(self, points: Tensor, rate: float) -> Tensor:
        """The indices of points of the scaled lattice, as uint8 ``[..., floor(n * rate / 8)]``.

        The points that have one are very nearly the 2^(n · rate) nearest the origin. Any other point is an
        error: ``has_index`` tells which they are.

        >>> from torchpolar import barnes_wall
        >>> quantizer = LatticeQuantizer(barnes_wall(8))
        >>> index = quantizer.to_index(torch.tensor([1.0, -1, 0, 2, 0, 0, 1, 1]), rate=3)
        >>> index.shape, quantizer.from_index(index).tolist()
        (torch.Size([3]), [1.0, -1.0, 0.0, 2.0, 0.0, 0.0, 1.0, 1.0])
        """
        index, fits = self._indices(points, rate)
        if not fits.all():
            raise ValueError(
                f"{(~fits).sum()} of {len(fits)} points lie too far from the origin for an index at rate "
                f"{rate}: raise the rate or the scale, or let compress choose the step"
            )
        return _shaped_like(index, points)

    @never_compiled
    def has_index(self, points: Tensor, rate: float) -> Tensor:
        """Whether each point of the scaled lattice has an index at this rate."""
        return self._indices(points, rate)[1].to(points.device).reshape(points.shape[:-1])

    @never_compiled
    def from_index(self, index: Tensor, *, dtype: torch.dtype = torch.float32) -> Tensor:
        """The points ``[..., n]`` of indices that ``to_index`` gave. Their length tells the rate."""
        rows, dtype = self._bytes("index", index), _floating(dtype)
        # Scaled in the precision that forward uses, so that the last bit agrees too.
        precision = torch.float64 if dtype == torch.float64 else torch.float32
        points = headerless.points_of(self._levels(), rows, precision)
        return _shaped_like(points.mul_(scale_of(self)).to(dtype), index)

    @never_compiled
    def compress(self, x: Tensor, rate: float, *, sigma: float | Tensor = 1.0) -> Tensor:
        """Any finite frames ``[..., n]`` as uint8 ``[..., floor(n * rate / 8)]``, at a loss.

        ``sigma`` is the source's standard deviation, or a tensor of them that broadcasts to x. The step
        follows from it and the rate, so ``scale`` plays no part. Each frame adapts its step a little: by up
        to 18% at n = 1024. A frame that is larger still comes back shrunk, and a smaller one gets too coarse
        a step. A warning says if that adds a fifth to the mean error, or makes one frame's 20 times larger,
        as it does at high rates for n ≤ 128. Then pass each frame's own ``sigma``, ``[..., 1]``, and store it
        too. It may be 0 for a frame of zeros. ``tp.compress`` has no such limit.

        The rate goes from about 1.2 bits, depending on the lattice, to 12.
        """
        frames, plan = self._frames("x", x).detach(), self._levels()
        _tensors.check_float64(x.device, "compression")
        data, growth = headerless.compress(plan, frames, _spreads(sigma, x), rate, self._nearest)
        if advice := headerless.advice_on_steps(growth):
            warn_caller(advice)
        return _shaped_like(data, x)

    @never_compiled
    def decompress(
        self, data: Tensor, *, sigma: float | Tensor = 1.0, dtype: torch.dtype = torch.float32
    ) -> Tensor:
        """The frames ``[..., n]`` of what ``compress`` gave, with the same ``sigma`` and any list size."""
        rows = self._bytes("data", data)
        spreads = _spreads(sigma, data.new_empty(()).expand(*data.shape[:-1], self.lattice.n))
        frames = headerless.decompress(self._levels(), rows, spreads, _floating(dtype))
        return _shaped_like(frames, data)

    def extra_repr(self) -> str:
        scale = "learned" if isinstance(self.scale, Tensor) else repr(self.scale)
        return f"scale={scale}, straight_through={self.straight_through}"

    def _load_from_state_dict(self, state: Any, prefix: str, *rest: Any) -> None:
        if isinstance(self.scale, nn.Parameter):  # an earlier release left it out
            state.setdefault(f"{prefix}scale", self.scale.detach())
        super()._load_from_state_dict(state, prefix, *rest)

    def _frames(self, name: str, x: Tensor) -> Tensor:
        return _tensors.frames(name, x, self.lattice.n, self.lattice.device)

    def _nearest(self, x: Tensor) -> Tensor:
        if isinstance(self.lattice, ConstructionD):
            return self.decoder(x, _SIGMA_PER_SIDE * side_of(plan_of(self.lattice)))
        return self.decoder(x).detach()

    def _with_learned_gradients(self, found: Tensor, moving: Tensor) -> Tensor:
        """Adds zero, with the derivative of ``moving`` as its coefficients in the scaled basis stay fixed."""
        if isinstance(self.scale, Tensor):
            scale = self.scale.reshape(()).to(found.dtype)
            found = found + moving.nan_to_num(0) * (scale / scale.detach() - 1)
        if not isinstance(self.lattice, ConstructionD) and _tensors.is_differentiated(self.lattice.basis):
            basis = self.lattice.basis.double()
            change = torch.linalg.solve(basis.detach(), basis - basis.detach())
            found = found + (moving.nan_to_num(0).double() @ change).to(found.dtype)
        return found

    def _levels(self) -> LatticePlan:
        if not isinstance(self.lattice, ConstructionD):
            raise TypeError(
                "indices and bytes need a lattice with levels, such as quantizer_lattice gives, and this one "
                "has only a basis: use lattice.coefficients for its points' integers, or tp.compress"
            )
        return cpu_plan_of(self.lattice)

    def _indices(self, points: Tensor, rate: float) -> tuple[Tensor, Tensor]:
        _tensors.check_float64(self.lattice.device, "an index")
        frames, dtype = self._frames("points", points).detach(), _tensors.float_dtype(points)
        return headerless.indices_of(self._levels(), frames, dtype, scale_of(self), rate)

    def _bytes(self, name: str, data: Tensor) -> Tensor:
        """As ``[frames, bytes]``."""
        if _tensors.tensor(name, data, device=self.lattice.device).dtype != torch.uint8:
            raise TypeError(f"{name} must be bytes of dtype torch.uint8, got {data.dtype}")
        return data.reshape(data.shape[:-1].numel(), data.shape[-1] if data.ndim else 1)


def scale_of(quantizer: LatticeQuantizer) -> float:
    """The scale's present value."""
    return quantizer.scale.item() if isinstance(quantizer.scale, Tensor) else quantizer.scale


def _fixed(scale: float | Tensor, like: Tensor) -> float | Tensor:
    """A scale without its gradient."""
    return scale.detach().reshape(()).to(like.dtype) if isinstance(scale, Tensor) else scale


def _spreads(sigma: float | Tensor, x: Tensor) -> Tensor:
    """A source's σ, which may be 0, as ``[frames, n]`` or ``[frames, 1]``."""
    if isinstance(sigma, int | float) and sigma == 0:
        sigma = torch.zeros((), device=x.device)
    if isinstance(sigma, Tensor):
        spreads = _tensors.noise_level(sigma.masked_fill(sigma == 0, 1), x).masked_fill(sigma == 0, 0)
    else:
        spreads = _tensors.noise_level(sigma, x)
    width = spreads.shape[-1] if spreads.ndim else 1
    return spreads.to(x.device).expand(*x.shape[:-1], width).reshape(-1, width)


def dither_for(dither: Tensor, shape: Sequence[int], frames: Tensor) -> Tensor:
    """A user's dither, which must broadcast to ``shape``, in the shape and dtype of ``frames``."""
    given = _tensors.tensor("dither", dither, shape[-1], frames.device).detach()
    if given.ndim > len(shape) or any(given.shape[i] not in (1, shape[i]) for i in range(-given.ndim, 0)):
        raise ValueError(f"dither must broadcast to the shape {list(shape)}, got {list(given.shape)}")
    return given.to(frames.dtype).expand(shape).reshape(frames.shape)


def _shaped_like(rows: Tensor, like: Tensor) -> Tensor:
    return rows.to(like.device).reshape(*like.shape[:-1], rows.shape[1])


def _floating(dtype: Any) -> torch.dtype:
    if not (isinstance(dtype, torch.dtype) and dtype.is_floating_point):
        raise TypeError(f"dtype must be a floating-point torch.dtype, got {dtype!r}")
    return dtype
