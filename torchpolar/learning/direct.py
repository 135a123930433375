"""A feed-forward network as the whole decoder of a short code."""

import torch
from torch import Tensor, nn

from torchpolar.codes import PolarCode
from torchpolar.codes.immutable import device_of, plan_of
from torchpolar.codes.transform import butterfly
from torchpolar.decoders.binary.soft_output import SoftOutputDecoder
from torchpolar.decoders.binary.soft_sc import minsum
from torchpolar.decoders.tensor.nodes import saturate
from torchpolar.learning.network import LLR_SCALE, Network, compress

MAX_LENGTH = 32


class DirectDecoder(SoftOutputDecoder):
    """One pass of a perceptron from the LLRs to the codeword, for n ≤ 32.

    Below rate 1/2 there are few codewords, and the network learns them from the LLRs. From rate 1/2 up there
    are few syndromes, so it sees the syndrome and the sizes of the LLRs, and says which signs are wrong.
    ``decoder(llr)`` gives the message, and ``decoder.soft(llr)`` its LLRs.

    >>> DirectDecoder(PolarCode(4, [1, 3]))(torch.zeros(5, 4)).shape
    torch.Size([5, 2])
    """

    def __init__(self, code: PolarCode, *, hidden: int = 128, layers: int = 2) -> None:
        super().__init__(code)
        if code.n > MAX_LENGTH:
            raise ValueError(
                f"DirectDecoder is limited to n ≤ {MAX_LENGTH}, got n={code.n}: "
                "use NeuralSCDecoder or WeightedBPDecoder"
            )
        inputs = code.n if 2 * code.k < code.n else 2 * code.n - code.k
        self.network = Network(inputs, hidden, layers, code.n).to(device_of(code))
        self.hidden, self.layers = int(hidden), int(layers)

    def _word_llrs(self, llr: Tensor) -> Tensor:
        code, ones = plan_of(self.code), llr < 0
        if 2 * code.k < code.n:
            return LLR_SCALE * self.network(compress(llr))
        u = butterfly(ones, torch.bitwise_xor)
        due = (u[:, None] & code.parities.bool()).sum(-1) % 2 == 1
        syndrome = (u ^ torch.zeros_like(u).index_copy(-1, code.dynamic_positions, due))[
            :, code.frozen_positions
        ]
        features = torch.cat([compress(llr.abs()), 1 - 2 * syndrome.to(llr.dtype)], -1)
        trust = LLR_SCALE * self.network(features)
        return torch.where(ones, -trust, trust)

    def _read(self, llr: Tensor) -> Tensor:
        word = self._word_llrs(llr)
        return (word if self.code.systematic else butterfly(word, minsum))[
            :, plan_of(self.code).read_positions
        ]

    def _loss(self, llr: Tensor, word: Tensor) -> Tensor:
        """The cross-entropy of the codeword's bits, which are easier to learn than their parities."""
        return -nn.functional.logsigmoid((1 - 2 * word) * self._word_llrs(saturate(self._frames(llr)))).sum(
            -1
        )

    def extra_repr(self) -> str:
        return f"hidden={self.hidden}, layers={self.layers}"
