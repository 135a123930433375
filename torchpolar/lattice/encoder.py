"""Encoding from bits that passes gradients, and reading the bits of a lattice point."""

import torch
from torch import Tensor

from torchpolar import _checks, _tensors
from torchpolar.codes import PolarCode
from torchpolar.codes.encoding import codewords
from torchpolar.codes.immutable import BuiltOnCode, device_of, plan_of
from torchpolar.codes.pretransform import weighted_sums
from torchpolar.codes.transform import butterfly
from torchpolar.kernels.plan import CodePlan
from torchpolar.lattice.basis import checked_points, level_bits, lift
from torchpolar.lattice.construction_d import ConstructionD


class SoftEncoder(BuiltOnCode):
    """``encoder(bits)``: encodes the probability that each bit is 1, and is exact on 0 and 1.

    For a code, it maps ``[..., k]`` to the probability that each codeword bit is 1, if the message bits are
    independent. On 0 and 1 that is ``code(bits)``, and its gradient is the change that flipping a bit makes.

    For a lattice, it maps ``[..., sum(k)]``, level 0 first, to Σ 2^l · (level l's rows, added over the
    integers). That is linear in the bits. ``x % 2**len(k)`` brings a point into the cube of ``sample``.

    >>> SoftEncoder(PolarCode(4, [1, 3]))(torch.tensor([1.0, 0.25])).tolist()
    [0.75, 0.75, 0.25, 0.25]
    """

    def __init__(self, source: PolarCode | ConstructionD) -> None:
        super().__init__()
        if not isinstance(source, PolarCode | ConstructionD):
            raise TypeError(f"source must be a PolarCode or a ConstructionD, got {type(source).__name__}")
        if isinstance(source, PolarCode) and (source.systematic or len(plan_of(source).filled_positions)):
            _checks.dense_length(source.n, "soft encoding of a systematic or pre-transformed code")
        self.source = source

    def forward(self, bits: Tensor) -> Tensor:
        source = self.source
        size = source.k if isinstance(source, PolarCode) else sum(source.k)
        ones = _tensors.tensor("bits", bits, size, device_of(source)).double()
        _tensors.require(~((ones < 0) | (ones > 1)), "bits must lie between 0 and 1", lambda: ones)
        clean, dtype = ones.nan_to_num(0), _tensors.float_dtype(bits)
        if isinstance(source, PolarCode):
            return _tensors.with_nan((1 - _signs(plan_of(source), 1 - 2 * clean)) / 2, ones).to(dtype)
        parts = enumerate(clean.split(source.k, -1))
        words = [2**level * lift(plan_of(source), level, part) for level, part in parts]
        return _tensors.with_nan(_tensors.cast(torch.stack(words).sum(0), dtype), ones)

    def bits(self, x: Tensor) -> Tensor:
        """The bits ``[..., sum(k)]`` that encode to the point x modulo ``2**len(k)``, in x's dtype."""
        lattice = self.source
        if not isinstance(lattice, ConstructionD):
            raise TypeError("bits(x) is for a lattice: read a codeword's message with SCDecoder")
        plan = plan_of(lattice)
        levels = level_bits(plan, checked_points(plan, x).detach())
        return _tensors.with_nan(torch.cat([level.bits for level in levels], -1).to(x.dtype), x)


def _signs(code: CodePlan, message: Tensor) -> Tensor:
    """From E[(−1)^bit] of the message to that of the codeword: a product over each generator column."""
    if not code.systematic and not len(code.filled_positions):
        u = message.new_ones(*message.shape[:-1], code.n).index_copy(-1, code.info_positions, message)
        return butterfly(u, torch.mul)
    columns = codewords(code, torch.eye(code.k, dtype=torch.uint8, device=message.device)).T
    message = message + 1e-100  # keeps the logarithm, and so the gradient, at a probability of 1/2
    odd = weighted_sums((message < 0).double(), columns) % 2
    return (1 - 2 * odd) * weighted_sums(message.abs().log(), columns).exp()
