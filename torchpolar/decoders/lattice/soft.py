"""Multistage decoding as a layer that gradients pass through."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from torchpolar import _checks, _tensors
from torchpolar.channels.aliased import bounded, log_density, log_normal, soft_round
from torchpolar.codes.encoding import read_bits
from torchpolar.codes.immutable import plan_of
from torchpolar.decoders.binary.soft_output import SoftOutputDecoder
from torchpolar.decoders.binary.soft_sc import CHECK_NODES, decision_llrs
from torchpolar.decoders.lattice.levels import Decision, decode_levels, genie_aided_loss
from torchpolar.decoders.lattice.multistage import MultistageDecoder
from torchpolar.decoders.lattice.parts import checked_level_decoders, demapping, level_llrs
from torchpolar.decoders.options import SCFamily
from torchpolar.lattice import ConstructionD
from torchpolar.lattice.basis import checked_points, lift


class SoftMultistageDecoder(MultistageDecoder):
    """``decoder(y, sigma)``: a soft estimate of the lattice point, differentiable in y and σ.

    It decodes as ``MultistageDecoder`` does, with a soft rounding at the uncoded level, and trusts that
    point to the degree c = Π tanh²(L/2), over the LLRs L of all its decisions::

        estimate = c · point + (1 − c) · E[x | y, for x anywhere in Z^n]

    The point jumps only where some L is 0, and there c is 0 and flat, so the estimate and its slope are
    continuous. A frame with NaN or ±inf comes out as NaN.

    With ``return_llrs=True`` the call gives ``(estimate, llrs)``. ``llrs[l]`` has shape ``[..., k[l]]``
    and holds the L of level l's bits, which ``SoftEncoder(lattice).bits(x)`` reads from a point.

    The estimate is flat where every decision is sure, even if one is wrong. ``cross_entropy`` is not.

    Args:
        straight_through: Give exactly the points of ``MultistageDecoder`` with the same options, and
            the gradient of the soft estimate.
        check_node, backend: As for ``SCDecoder``, but box-plus is the default, since it is smooth.
        demapper: As for ``MultistageDecoder``.
        level_decoders: For each level, None or a module from LLRs to the probability that each message
            bit is 1. Of ``BPDecoder`` and the learned decoders, ``soft`` is used.

    >>> from torchpolar import PolarCode
    >>> decoder = SoftMultistageDecoder(ConstructionD([PolarCode(4, [1, 2, 3])]))
    >>> [round(value, 2) for value in decoder(torch.tensor([0.9, 0.6, 0.1, 2.0]), 0.3).tolist()]
    [1.0, 0.99, 0.0, 2.0]
    """

    def __init__(
        self,
        lattice: ConstructionD,
        *,
        straight_through: bool = False,
        check_node: str = "exact",
        backend: str = "auto",
        demapper: nn.Module | None = None,
        level_decoders: Sequence[nn.Module | None] | None = None,
    ) -> None:
        super().__init__(
            lattice, check_node=check_node, backend=backend, demapper=demapper, level_decoders=level_decoders
        )
        self.straight_through = _checks.flag("straight_through", straight_through)
        for level, (decoder, code) in enumerate(zip(level_decoders or (), lattice.codes, strict=False)):
            if decoder is not None and (code.systematic or len(plan_of(code).mixed)):
                raise ValueError(
                    f"level_decoders[{level}] must be None: the message of a systematic or PAC code "
                    f"differs from the bits of its level, got {code}"
                )

    def forward(self, y: Tensor, sigma: float | Tensor, *, return_llrs: bool = False) -> Any:
        near, base, noise = self._centred(y, sigma)
        # A frame with NaN is decoded as zeros, so that it cannot reach the gradient of a shared σ or weight.
        nans = near + noise
        offset, llrs = self._soft_stages(near.nan_to_num(0), noise.nan_to_num(1))
        if self.straight_through:
            x = super().forward(y, sigma).reshape(near.shape) + (offset - offset.detach())
        else:
            x = base + offset
        x = _tensors.with_nan(x, nans).to(_tensors.float_dtype(y)).reshape(y.shape)
        if not _checks.flag("return_llrs", return_llrs):
            return x
        return x, tuple(_tensors.llrs_like(_tensors.with_nan(llr, nans), y) for llr in llrs)

    def cross_entropy(self, y: Tensor, sigma: float | Tensor, x: Tensor) -> Tensor:
        """For each frame, −log of the probability that the decoder gives to the sent point x, in nats.

        Every bit is judged with the true bits before it, so a sure mistake keeps its gradient. The
        uncoded level counts too, unless a ``demapper`` says that the noise is not Gaussian.
        """
        plan, parts = plan_of(self.lattice), checked_level_decoders(self.level_decoders, self.lattice)
        near, base, noise = self._centred(y, sigma)
        if _tensors.tensor("x", x).shape != y.shape:
            raise ValueError(f"x must have the shape of y, {list(y.shape)}, got {list(x.shape)}")
        sent, period = checked_points(plan, x).detach().reshape(near.shape), plan.period
        nans = near + noise + sent
        near, noise, sent = near.nan_to_num(0), noise.nan_to_num(1), sent.nan_to_num(0)

        def loss(level: int, llr: Tensor, word: Tensor) -> Tensor:
            part = parts[level]
            found = self._sc_llrs(level, llr, word) if part is None else self._part_llrs(level, part, llr)
            return -logsigmoid((1 - 2 * read_bits(plan.codes[level], word)) * found).sum(-1)

        total = genie_aided_loss(plan, near, noise, sent, demapping(self.demapper), loss)
        if self.demapper is None:
            r, s = (near - (sent.double() - base.nan_to_num(0, 0, 0))) / period, noise.double() / period
            total = total + (log_density(r, s) - log_normal(r, s)).sum(-1).to(total.dtype)
        return _tensors.with_nan(total[:, None], nans).reshape(y.shape[:-1])

    def _centred(self, y: Tensor, sigma: float | Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """y as ``[frames, n]``, split into a small part and a point of the uncoded level, and σ to match."""
        plan = plan_of(self.lattice)
        frames, period = _tensors.frames("y", y, plan.n, plan.device), plan.period
        noise = _tensors.per_frame(_tensors.moved(bounded(_tensors.noise_level(sigma, y), frames), frames), y)
        base = torch.round(frames.detach() / period) * period
        return frames - base, base, noise

    def _soft_stages(self, y: Tensor, sigma: Tensor) -> tuple[Tensor, list[Tensor]]:
        plan, parts = plan_of(self.lattice), checked_level_decoders(self.level_decoders, self.lattice)
        period, llrs = plan.period, []

        def step(level: int, llr: Tensor) -> Decision:
            if (part := parts[level]) is not None:
                llrs.append(self._part_llrs(level, part, llr))
                return Decision((llrs[-1] < 0).int())
            bits = (self._sc(plan.codes[level], llr.detach()).values == 1).int()
            llrs.append(self._sc_llrs(level, llr, lift(plan, level, bits) & 1))
            return Decision(bits)

        point = decode_levels(plan, y, sigma, demapping(self.demapper), step)
        known, decisions = (point % period).to(y.dtype), torch.cat(llrs, -1)
        x = known + period * soft_round((y - known) / period, sigma / period)
        # tanh²(L/2) as 1 − 4 P(0) P(1), whose gradient does not round to zero at a large L.
        trust = (1 - 4 * torch.exp(logsigmoid(decisions) + logsigmoid(-decisions))).prod(-1, keepdim=True)
        return x + (1 - trust) * (soft_round(y, sigma) - x), llrs

    def _sc_llrs(self, level: int, llr: Tensor, word: Tensor) -> Tensor:
        """The LLRs of a level's bits under SC, each given the bits of ``word`` before it."""
        found = decision_llrs(llr, word, CHECK_NODES[self.check_node])
        return found[:, plan_of(self.lattice).codes[level].info_positions]

    def _part_llrs(self, level: int, part: nn.Module, llr: Tensor) -> Tensor:
        if isinstance(part, SoftOutputDecoder):
            return part.soft(llr)
        return level_llrs(level, part, llr, self.lattice.k[level]).to(llr)

    def extra_repr(self) -> str:
        return f"straight_through={self.straight_through}, {SCFamily.extra_repr(self)}"
