"""The list decoder. ``decoders/tensor/scl.py`` defines the algorithm."""

from typing import NamedTuple

from torch import Tensor

from torchpolar.codes import PolarCode
from torchpolar.codes.immutable import plan_of
from torchpolar.decoders.adaptive import check_adaptive, widen
from torchpolar.decoders.binary.base import BinaryDecoder
from torchpolar.decoders.options import SCFamily, check_list_size, useful_list_size
from torchpolar.kernels.backend import Decoded, DecodedList


class Candidates(NamedTuple):
    """The final list, best first. It has ``min(list_size, 2**k)`` entries."""

    messages: Tensor
    """``[..., entries, k]``, in the dtype of the LLRs."""
    metrics: Tensor
    """``[..., entries]``: −log P(codeword | LLRs), less a constant of the frame under min-sum."""
    passed: Tensor
    """``[..., entries]``: whether the CRC passed, that is, every check bit agreed with its LLR."""


class SCLDecoder(BinaryDecoder, SCFamily):
    """``decoder(llr)``: the likeliest message in a list of any size, with the conventions of ``SCDecoder``.

    CRC and other parity bits are decided like frozen bits, so every path is a codeword, and a path
    that contradicts its CRC pays for it in the metric. With ``list_size >= 2**k`` this is maximum
    likelihood. The list takes about ``4 * n * list_size`` bytes a thread on the CPU.

    Args:
        adaptive: Start with SC, and widen the list only for the frames whose best word fails its CRC.
            A wrong word passes r check bits with a probability near 2^−r, so choose r to suit the
            error rate. On CUDA, each widening waits for the device.

    >>> import torch
    >>> decoder = SCLDecoder(PolarCode(4, [1, 3]), list_size=2)
    >>> found = decoder.candidates(torch.tensor([-2.0, 0.5, 1.0, 3.0]))
    >>> found.messages.tolist(), found.metrics.tolist()
    ([[1.0, 0.0], [0.0, 0.0]], [0.5, 2.0])
    """

    def __init__(
        self,
        code: PolarCode,
        list_size: int = 8,
        *,
        adaptive: bool = False,
        check_node: str = "minsum",
        backend: str = "auto",
    ) -> None:
        super().__init__(code)
        self._set_options(check_node, backend)
        self.list_size = check_list_size(list_size, code.n, code.k)
        self.adaptive = check_adaptive(adaptive, [plan_of(code)])

    def forward(self, llr: Tensor) -> Tensor:
        plan, frames = plan_of(self.code), self._frames(llr).detach()

        def decode(size: int, chosen: Tensor | None) -> Decoded:
            part = frames if chosen is None else frames[chosen]
            if size == 1:
                return self._sc(plan, part)
            best = self._best_paths(part, size, 1)
            return Decoded(best.bits[:, 0], best.passed[:, 0])

        size = useful_list_size(self.list_size, plan.k)
        bits = widen(decode, size) if self.adaptive and not llr.is_meta else decode(size, None).values
        return self._messages(bits, llr)

    def candidates(self, llr: Tensor) -> Candidates:
        """The whole list for each frame. It is always decoded at full size, even if ``adaptive``."""
        size = useful_list_size(self.list_size, self.code.k)
        bits, metrics, passed, _ = self._best_paths(self._frames(llr).detach(), size, size)
        shape = *llr.shape[:-1], size
        return Candidates(self._messages(bits, llr), metrics.reshape(shape), passed.reshape(shape))

    def _best_paths(self, frames: Tensor, size: int, count: int) -> DecodedList:
        return self._list(
            plan_of(self.code), frames[:, None], frames.new_zeros(frames.shape[0], 1), size, count
        )

    def extra_repr(self) -> str:
        return f"list_size={self.list_size}, adaptive={self.adaptive}, {super().extra_repr()}"
