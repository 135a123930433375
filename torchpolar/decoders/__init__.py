"""Decoders for binary polar codes and for lattices."""

from torchpolar.decoders.binary.bp import BPDecoder
from torchpolar.decoders.binary.sc import SCDecoder
from torchpolar.decoders.binary.scl import Candidates, SCLDecoder
from torchpolar.decoders.lattice.exact import ExactDecoder
from torchpolar.decoders.lattice.multistage import MultistageDecoder
from torchpolar.decoders.lattice.soft import SoftMultistageDecoder

__all__ = [
    "BPDecoder",
    "Candidates",
    "ExactDecoder",
    "MultistageDecoder",
    "SCDecoder",
    "SCLDecoder",
    "SoftMultistageDecoder",
]
