"""The list decoder. ``decoders/tensor/scl.py`` defines the algorithm."""

from __future__ import annotations  # torch 2.6 cannot trace the X | Y in an inner function's signature

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchpolar import _checks, _tensors
from torchpolar.codes import BinaryCode
from torchpolar.codes.encoding import read_bits, unmixed
from torchpolar.codes.immutable import plan_of, tables_of
from torchpolar.codes.mapping import joined, joined_message, mothers
from torchpolar.decoders.adaptive import ODDS, Widening, check_adaptive, list_sizes, widen
from torchpolar.decoders.backends import backend_on
from torchpolar.decoders.binary.base import BinaryDecoder
from torchpolar.decoders.binary.rivals import frozen_bits, word_limit, word_odds
from torchpolar.decoders.options import SCFamily, check_list_size, useful_list_size
from torchpolar.decoders.tensor.nodes import saturate
from torchpolar.decoders.tensor.scl import follow
from torchpolar.decoders.tensor.soft_scl import frozen_ahead, soft_list
from torchpolar.kernels.backend import Decoded, DecodedList, SoftList
from torchpolar.kernels.plan import NO_MASS, CodePlan

_NEGLIGIBLE = -60.0  # a floor for exponents, since exp is many times slower where it underflows


class Candidates(NamedTuple):
    """The final list, best first. It has ``min(list_size, 2**k)`` entries."""

    messages: Tensor
    """``[..., entries, k]``, in the dtype of the LLRs."""
    metrics: Tensor
    """``[..., entries]``: −log P(codeword | LLRs), less a constant of the frame under min-sum."""
    passed: Tensor
    """``[..., entries]``: whether the CRC passed, that is, the LLR of every check bit favoured it."""


class SCLDecoder(BinaryDecoder, SCFamily, Widening):
    """``decoder(llr)``: the likeliest message in a list of any size, with the conventions of ``SCDecoder``.

    CRC and other parity bits are decided like frozen bits, so every path is a codeword, and a path
    that contradicts its CRC pays for it in the metric. With ``list_size >= 2**k`` this is maximum
    likelihood. The list takes about ``4 * n * list_size`` bytes a thread on the CPU.

    Args:
        adaptive: Start with SC, and widen the list only for the frames whose best word fails its CRC.
            A wrong word passes r check bits with a probability near 2^−r, so choose r to suit the
            error rate. ``"odds"`` needs no CRC: it widens the list while the odds against the word that
            was found are high, and needs the channel's true LLRs.
            On CUDA, each widening waits for the device.

    >>> from torchpolar import PolarCode
    >>> decoder = SCLDecoder(PolarCode(4, [1, 3]), list_size=2)
    >>> found = decoder.candidates(torch.tensor([-2.0, 0.5, 1.0, 3.0]))
    >>> found.messages.tolist(), found.metrics.tolist()
    ([[1.0, 0.0], [0.0, 0.0]], [0.5, 2.0])
    """

    _OPTIONS = ("list_size", "adaptive", "check_node", "backend")
    _TABLES = (frozen_bits,)

    def __init__(
        self,
        code: BinaryCode,
        list_size: int = 8,
        *,
        adaptive: bool | str = False,
        check_node: str = "minsum",
        backend: str = "auto",
    ) -> None:
        super().__init__(code)
        self._set_options(check_node, backend)
        plans = mothers(plan_of(code))
        self.list_size = check_list_size(list_size, plans[0].n, code.k)
        self.adaptive = check_adaptive(adaptive, plans)

    def forward(self, llr: Tensor, *, return_passed: bool = False) -> Any:
        if (
            self.adaptive == ODDS
            and return_passed is not False
            and _checks.flag("return_passed", return_passed)
        ):
            raise ValueError(
                "adaptive='odds' tests no CRC, so there is no return_passed: use confidence(llr)"
            )
        return self._decide(llr, self._best_word, return_passed)

    def candidates(self, llr: Tensor) -> Candidates:
        """The whole list for each frame. It is always decoded at full size, even if ``adaptive``."""
        bits, metrics, passed = self._whole_list(self._frames(llr).detach())
        shape = *llr.shape[:-1], metrics.shape[-1]
        return Candidates(self._messages(bits, llr), metrics.reshape(shape), passed.reshape(shape))

    def soft(self, llr: Tensor) -> Tensor:
        """The LLRs of the message, ``[..., k]``, with gradients.

        They come from a box-plus list of full size, and from an estimate of the codewords that it missed,
        whose bits are taken to be 0 or 1 alike (Yuan, Duffy and Médard, arXiv:2412.03623). The CPU has a
        kernel for calls that need no gradient.
        """
        plan, frames, found = plan_of(self.code), self._frames(llr), []
        for mother, part in self._blocks(frames.nan_to_num(0)):
            bits, masses, unvisited = self._soft_list(mother, part)
            message = unmixed(mother, bits)
            message = joined_message(plan, [message]) if len(mothers(plan)) == 1 else message
            zero, one = (
                _mass_where(each, masses, unvisited - math.log(2)) for each in (1 - message, message)
            )
            found.append(zero - one)
        message = found[0] if len(found) == 1 else joined(plan, found)
        return _tensors.llrs_like(_tensors.with_nan(message, frames), llr)

    def confidence(self, llr: Tensor) -> Tensor:
        """``[...]``: the probability that ``decoder(llr)`` is the message that was sent, in at least float32.

        It is that word's likelihood, over those of all the codewords that ``soft`` knows of. The LLRs must be
        the channel's true ones. In the tests, the errors that it predicts are within 20% of those seen.
        """
        frames = self._frames(llr).detach()
        logarithm = frames.new_zeros(frames.shape[0], 1)
        for mother, part in self._blocks(frames.nan_to_num(0)):
            word = self._best_word(_reading_codewords(mother), part).values
            words, masses, unvisited = self._soft_list(_reading_codewords(mother), part)
            own = logsigmoid(saturate(part) * (1 - 2 * word)).sum(-1)
            rivals = masses.masked_fill((words == word[:, None]).all(-1), NO_MASS).logsumexp(1)
            logarithm = logarithm + logsigmoid(own - torch.logaddexp(rivals, unvisited))[:, None]
        return _tensors.with_nan(logarithm.exp(), frames).reshape(llr.shape[:-1])

    def _soft_list(self, plan: CodePlan, frames: Tensor) -> SoftList:
        given = plan, frames, frozen_ahead(plan, frames), useful_list_size(self.list_size, plan.k)
        return backend_on(self.backend, frames).soft_list(*given) or soft_list(*given)

    def _best_word(self, plan: CodePlan, frames: Tensor) -> Decoded:
        def decode(size: int, chosen: Tensor | None) -> Decoded:
            return self._best_of(size, plan, frames if chosen is None else frames[chosen])

        size = useful_list_size(self.list_size, plan.k)
        return widen(decode, size) if self.adaptive and not frames.is_meta else decode(size, None)

    def _best_of(self, size: int, plan: CodePlan, frames: Tensor) -> Decoded:
        """The best word of this list, and which frames need no wider one."""
        if self.adaptive != ODDS:
            return self._search(size, plan, frames)
        word = self._search(size, _reading_codewords(plan), frames).values
        frozen = tables_of(self.code, frozen_bits)
        odds = word_odds(self.backend, plan, frozen, frames, word)
        bits = read_bits(plan, _tensors.as_bits(word == 1, torch.uint8))
        return Decoded(_tensors.with_nan(bits.to(word.dtype), word), odds < word_limit(frozen, size))

    def _search(self, size: int, plan: CodePlan, frames: Tensor) -> Decoded:
        if size == 1:
            return self._sc(plan, frames)
        best = self._best_paths(plan, frames, size, 1)
        return Decoded(best.bits[:, 0], best.passed[:, 0])

    def _widenings(self) -> list[int]:
        first, *others = mothers(plan_of(self.code))  # each segment of a code widens by itself
        return list_sizes(useful_list_size(self.list_size, first.k)) if self.adaptive and not others else []

    def _attempt(self, size: int, *arguments: Any) -> Decoded:
        (llr,) = arguments
        ((plan, frames),) = self._blocks(self._frames(llr))
        found = self._best_of(size, plan, frames)
        return Decoded(self._messages([found.values], llr), found.passed)

    def _whole_list(self, frames: Tensor) -> tuple[list[Tensor], Tensor, Tensor]:
        """Each mother code's bits, the metrics and the CRC results. Two segments give their best pairs."""
        size = useful_list_size(self.list_size, self.code.k)
        first, *rest = [self._best_paths(*block, size, size) for block in self._blocks(frames)]
        if not rest:
            return [first.bits], first.metrics, first.passed
        # The pair of the i-th and j-th best comes after (i + 1)(j + 1) − 1 others.
        ranks = [(i, j) for i in range(size) for j in range(size // (i + 1))]
        left, right = torch.tensor(ranks, device=frames.device).T
        metrics, best = (first.metrics[:, left] + rest[0].metrics[:, right]).sort(stable=True)
        pairs = [(first, left[best[:, :size]]), (rest[0], right[best[:, :size]])]
        one, other = (follow(each.passed, chosen) for each, chosen in pairs)
        return [follow(each.bits, chosen) for each, chosen in pairs], metrics[:, :size], one & other

    def _best_paths(self, plan: CodePlan, frames: Tensor, size: int, count: int) -> DecodedList:
        return self._list(
            plan, frames[:, None], self._exact, frames.new_zeros(frames.shape[0], 1), size, count
        )


def _mass_where(chosen: Tensor, masses: Tensor, extra: Tensor) -> Tensor:
    """For each bit, log(e^extra + Σ e^mass), over the paths with a 1 in ``chosen`` ``[frames, paths, k]``."""
    terms = torch.addcmul(masses[..., None], 1 - chosen, masses.new_full((), NO_MASS))
    largest = torch.maximum(terms.amax(1), extra[:, None]).detach()
    shares = (terms - largest[:, None]).clamp(min=_NEGLIGIBLE).exp().sum(1)
    return largest + (shares + (extra[:, None] - largest).clamp(min=_NEGLIGIBLE).exp()).log()


def _reading_codewords(plan: CodePlan) -> CodePlan:
    """The plan with which a decoder gives the whole codeword."""
    fields = {name: getattr(plan, name) for name in CodePlan._fields}  # torch 2.6 cannot compile _replace
    fields.update(systematic=True, read_positions=torch.arange(plan.n, device=plan.kinds.device))
    return CodePlan(**fields)
