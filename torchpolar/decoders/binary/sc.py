"""The successive cancellation decoder. ``decoders/tensor/sc.py`` defines the algorithm."""

from torch import Tensor

from torchpolar.codes import PolarCode
from torchpolar.codes.immutable import plan_of
from torchpolar.decoders.binary.base import BinaryDecoder
from torchpolar.decoders.options import SCFamily


class SCDecoder(BinaryDecoder, SCFamily):
    """``decoder(llr)``: from LLRs ``[..., n]`` to the message ``[..., k]``, in the same dtype.

    An LLR is log P(0) / P(1), which is the opposite of Sionna's sign. A tie decides 0, ±inf is legal,
    and a frame with NaN comes out as NaN. Decisions are hard, so they pass no gradient.

    Args:
        check_node: ``"minsum"``, or ``"exact"`` for box-plus.
        backend: ``"tensor"`` on any device, ``"numba"`` on the CPU, ``"triton"`` on CUDA, or
            ``"auto"`` for the fastest that applies. All give the same words. On CUDA, ``"auto"`` first
            checks the Triton kernel against the tensor version, and falls back with a warning. Triton
            has no list kernel, so under ``"triton"`` a list is decoded by the tensor version.

    >>> import torch
    >>> SCDecoder(PolarCode(4, [1, 3]))(torch.tensor([-2.0, 0.5, 1.0, 3.0])).tolist()
    [1.0, 0.0]
    """

    def __init__(self, code: PolarCode, *, check_node: str = "minsum", backend: str = "auto") -> None:
        super().__init__(code)
        self._set_options(check_node, backend)

    def forward(self, llr: Tensor) -> Tensor:
        return self._messages(self._sc(plan_of(self.code), self._frames(llr).detach()).values, llr)
