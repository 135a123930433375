"""What every decoder of a binary code shares."""

from torch import Tensor

from torchpolar import _checks, _tensors
from torchpolar.codes import PolarCode
from torchpolar.codes.encoding import unmixed
from torchpolar.codes.immutable import BuiltOnCode, plan_of


class BinaryDecoder(BuiltOnCode):
    """Holds its ``code``, checks the LLRs, and gives the message their shape and dtype."""

    def __init__(self, code: PolarCode) -> None:
        super().__init__()
        self.code = _checks.instance("code", code, PolarCode)

    def _frames(self, llr: Tensor) -> Tensor:
        """The LLRs as ``[frames, n]`` in their working precision, with their gradient."""
        return _tensors.frames("llr", llr, self.code.n, plan_of(self.code).device)

    def _messages(self, bits: Tensor, llr: Tensor) -> Tensor:
        """From the bits ``[frames, ..., k]`` that a back end has read, to messages shaped like ``llr``."""
        return unmixed(plan_of(self.code), bits).to(llr.dtype).reshape(*llr.shape[:-1], *bits.shape[1:])
