"""What the binary decoders with a soft output share."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn

from torchpolar import _tensors
from torchpolar.codes.encoding import messages
from torchpolar.codes.immutable import plan_of
from torchpolar.decoders.binary.base import BinaryDecoder
from torchpolar.decoders.tensor.nodes import saturate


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
        plan, frames = plan_of(self.code), saturate(self._frames(llr))
        found = self._read(frames.nan_to_num(0))
        if len(plan.mixed) and not plan.systematic:
            own = plan.mixed[:, None] == torch.arange(plan.k, device=frames.device)
            found = found.index_copy(-1, plan.mixed, parity_llrs(found, plan.unmix_weights.bool() | own))
        return _tensors.with_nan(found, frames)

    def _loss(self, llr: Tensor, word: Tensor) -> Tensor:
        """Each frame's training loss, for LLRs and integer codewords ``[frames, n]``.

        It is log(1 + Σ e^−margin) over the message, which follows the worst bit as a word error does.
        """
        margins = (1 - 2 * messages(plan_of(self.code), word)) * self.soft(llr)
        return nn.functional.pad(-margins, (0, 1)).logsumexp(-1)

    @abstractmethod
    def _read(self, llr: Tensor) -> Tensor:
        """For finite ``[frames, n]``, the LLRs at the plan's ``read_positions``."""


def training_loss(decoder: SoftOutputDecoder, llr: Tensor, word: Tensor) -> Tensor:
    """The loss that suits this decoder, for each frame of LLRs and integer codewords ``[frames, n]``."""
    return decoder._loss(llr, word)
