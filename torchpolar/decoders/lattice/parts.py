"""The parts of a multistage decoder that a user may replace: the demapper and the level decoders."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchpolar import _checks, _tensors
from torchpolar.channels.mod2 import mod2_llr
from torchpolar.codes import BinaryCode
from torchpolar.decoders.lattice.levels import Demap
from torchpolar.lattice import ConstructionD


def demapping(demapper: nn.Module | None) -> Demap:
    """The function from a level's residual and σ to its LLRs. Without a demapper, the noise is Gaussian."""
    if demapper is None:
        return mod2_llr

    def demap(r: Tensor, sigma: Tensor) -> Tensor:
        return _tensors.output_of("the demapper", demapper(r, _tensors.moved(sigma, r)), r.shape).to(r.dtype)

    return demap


def checked_level_decoders(
    decoders: Sequence[nn.Module | None] | nn.ModuleList | None, lattice: ConstructionD
) -> list[nn.Module | None]:
    """One module or None for each level. A module that names its ``code`` must name that level's."""
    if decoders is None:
        return [None] * len(lattice.k)
    if not isinstance(decoders, (Sequence, nn.ModuleList)) or len(decoders) != len(lattice.k):
        raise ValueError(
            f"level_decoders must be a list with one entry for each of the {len(lattice.k)} levels"
        )
    for level, (decoder, code) in enumerate(zip(decoders, lattice.codes, strict=True)):
        if decoder is not None:
            own = getattr(_checks.instance(f"level_decoders[{level}]", decoder, nn.Module), "code", None)
            if isinstance(own, BinaryCode) and own.fingerprint() != code.fingerprint():
                raise ValueError(
                    f"level_decoders[{level}] decodes another code than lattice.codes[{level}]: {own}"
                )
    return list(decoders)


def level_output(level: int, decoder: nn.Module, llr: Tensor, k: int) -> Tensor:
    """What a level's decoder says: for each of the k message bits, the probability that it is 1."""
    return _tensors.output_of(f"the decoder of level {level}", decoder(llr), (llr.shape[0], k))


def level_llrs(level: int, decoder: nn.Module, llr: Tensor, k: int) -> Tensor:
    """``level_output`` as float64 LLRs."""
    ones = level_output(level, decoder, llr, k).double()
    message = f"the decoder of level {level} must return probabilities between 0 and 1"
    _tensors.require(~((ones < 0) | (ones > 1)), message, lambda: ones)
    return -torch.logit(ones, 1e-15)
