"""What the binary decoders with a soft output share."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn

from torchpolar import _tensors
from torchpolar.codes import PolarCode
from torchpolar.codes.binary_matrix import unpack
from torchpolar.codes.immutable import plan_of
from torchpolar.codes.mapping import joined, mothers
from torchpolar.decoders.binary.base import BinaryDecoder
from torchpolar.decoders.tensor.nodes import saturate
from torchpolar.kernels.plan import CodePlan, MappedPlan


def parity_llrs(llr: Tensor, taps: Tensor) -> Tensor:
    """By min-sum, the LLR of the XOR of the bits that each row of the boolean ``taps`` marks."""
    terms = llr[:, None]
    odd = (taps & (terms < 0)).sum(-1) % 2
    return (1 - 2 * odd) * torch.where(taps, terms.abs(), torch.inf).amin(-1)


class SoftOutputDecoder(BinaryDecoder, ABC):
    """``decoder(llr)`` gives the message, as ``SCDecoder`` does, and ``decoder.soft(llr)`` its LLRs."""

    def forward(self, llr: Tensor) -> Tensor:
        with torch.no_grad():
            found = self._message_llrs(llr)
        bits = _tensors.with_nan((found < 0).to(found.dtype), found)
        return bits.to(llr.dtype).reshape(*llr.shape[:-1], self.code.k)

    def soft(self, llr: Tensor) -> Tensor:
        """The LLRs of the message, ``[..., k]``, with gradients. A negative one is decoded as 1."""
        return _tensors.llrs_like(self._message_llrs(llr), llr)

    def _message_llrs(self, llr: Tensor) -> Tensor:
        plan, frames, parts = plan_of(self.code), self._frames(llr), []
        for index, (mother, part) in enumerate(self._blocks(frames)):
            found = self._read(index, saturate(part).nan_to_num(0))
            if len(mother.mixed) and not mother.systematic:
                own = mother.mixed[:, None] == torch.arange(mother.k, device=frames.device)
                mixed = parity_llrs(found, mother.unmix_weights.bool() | own)
                found = found.scatter(-1, mother.mixed.expand_as(mixed), mixed)
            parts.append(found)
        found = joined(plan, parts)
        if isinstance(plan, MappedPlan) and len(plan.message_matrix):
            found = parity_llrs(found, unpack(plan.message_matrix, plan.k).T.bool())
        return _tensors.with_nan(found, frames)

    def _mother(self, index: int = 0) -> CodePlan:
        return mothers(plan_of(self.code))[index]

    def _loss(self, llr: Tensor, word: Tensor) -> Tensor | None:
        """A loss of the decoder's own, for a polar code's LLRs and integer codewords ``[frames, n]``."""
        return None

    @abstractmethod
    def _read(self, index: int, llr: Tensor) -> Tensor:
        """For finite LLRs of one mother code, those of the bits at its ``read_positions``."""


def training_loss(decoder: SoftOutputDecoder, llr: Tensor, word: Tensor, message: Tensor) -> Tensor:
    """The loss that suits this decoder, for each frame of LLRs, integer codewords and messages.

    By default it is log(1 + Σ e^−margin) over the message, which follows the worst bit as a word error does.
    """
    own = decoder._loss(llr, word) if isinstance(decoder.code, PolarCode) else None
    return (
        nn.functional.pad((2 * message - 1) * decoder.soft(llr), (0, 1)).logsumexp(-1) if own is None else own
    )
