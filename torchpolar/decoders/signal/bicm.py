"""The receiver of bit-interleaved coded modulation."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchpolar import _checks, _tensors
from torchpolar._modules import Configured
from torchpolar.codes import BinaryCode
from torchpolar.codes.matrices import messages_of
from torchpolar.decoders.binary.word import gives_codewords
from torchpolar.modulation import BICM


class BICMDecoder(Configured):
    """``receiver(y, sigma)``: demap, de-interleave and decode, from symbols to the message ``[..., k]``.

    y and ``sigma`` are as for ``Constellation.llr``. The LLRs pass gradients to a decoder that takes them.

    Args:
        decoder: Any module or function from the code's LLRs to its message, or to its codeword.
        max_log: Demap by the nearest points alone.

    >>> import torchpolar as tp
    >>> scheme = BICM(tp.PolarCode(8, [3, 5, 6, 7]), tp.PSK(4))
    >>> BICMDecoder(scheme, tp.SCDecoder(scheme.code))(scheme(torch.tensor([1, 0, 1, 1])), 0.5).tolist()
    [1.0, 0.0, 1.0, 1.0]
    """

    _OPTIONS = ("max_log",)

    def __init__(self, scheme: BICM, decoder: Callable[[Tensor], Tensor], *, max_log: bool = False) -> None:
        super().__init__()
        self.scheme = _checks.instance("scheme", scheme, BICM)
        if isinstance(decoder, type) or not callable(decoder):
            raise TypeError(f"decoder must be a module or function, such as SCDecoder(code), got {decoder!r}")
        own = getattr(decoder, "code", None)
        if isinstance(own, BinaryCode) and own.fingerprint() != scheme.code.fingerprint():
            raise ValueError(f"the decoder was built for another code than the scheme's {scheme.code}: {own}")
        self._gives_codewords = gives_codewords(scheme.code, decoder)
        self.decoder, self.max_log = decoder, _checks.flag("max_log", max_log)

    @property
    def code(self) -> BICM:
        """The signal code, as every decoder of one names it."""
        return self.scheme

    @property
    def list_size(self) -> int:
        """That of the binary decoder, or 1 if it has no list."""
        return getattr(self.decoder, "list_size", 1)

    def forward(self, y: Tensor, sigma: float | Tensor) -> Tensor:
        values = _tensors.real_pairs(y) if self.scheme.constellation.is_complex else y
        precise = y if y is not values else _tensors.tensor("y", y).to(_tensors.working_dtype(y))
        llr, code = self.scheme.llr(precise, sigma, max_log=self.max_log), self.scheme.code
        found = self.decoder(llr.reshape(-1, code.n))
        if isinstance(found, Tensor) and self._gives_codewords and found.shape[1:] == (code.n,):
            message = messages_of(code, (found > 0.5).to(torch.uint8))
            is_hard = ((found == 0) | (found == 1)).all(1, keepdim=True)
            found = torch.where(is_hard, message.to(llr.dtype), torch.nan)
        found = _tensors.output_of("the decoder", found, (llr.numel() // code.n, code.k))
        return found.to(_tensors.float_dtype(values)).reshape(*llr.shape[:-1], code.k)
