"""Makes hard decisions of a trained decoder's output, so that it can be simulated."""

from typing import Any

from torch import Tensor, nn

from torchpolar._modules import is_ours
from torchpolar.decoders import MultistageDecoder
from torchpolar.decoders.binary.base import BinaryDecoder
from torchpolar.decoders.binary.word import decides_code_bits


class _Rounded(nn.Module):
    def __init__(self, decoder: nn.Module) -> None:
        super().__init__()
        self.decoder = decoder
        self.__name__ = type(decoder).__name__  # for a curve's default label

    def forward(self, *received: Any) -> Tensor:
        found = self.decoder(*received)
        return found.round() if found.is_floating_point() else found


def hard(decoder: nn.Module) -> nn.Module:
    """A decoder that gives the integer vector nearest to this one's output."""
    is_hard = type(decoder) is MultistageDecoder or (isinstance(decoder, BinaryDecoder) and is_ours(decoder))
    return decoder if is_hard or decides_code_bits(decoder) else _Rounded(decoder)
