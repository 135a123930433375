"""Multistage decoding as a layer that gradients pass through."""

import functools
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
from torchpolar.decoders.lattice.defaults import DEFAULT_CARRIED
from torchpolar.decoders.lattice.fused import fused
from torchpolar.decoders.lattice.levels import (
    Decision,
    LatticeChain,
    decode_levels,
    genie_aided_loss,
    round_uncoded,
)
from torchpolar.decoders.lattice.multistage import MultistageDecoder
from torchpolar.decoders.lattice.parts import checked_level_decoders, demapping, level_llrs
from torchpolar.decoders.options import useful_list_size
from torchpolar.kernels.backend import SoftLattice
from torchpolar.lattice import ConstructionD
from torchpolar.lattice.basis import checked_points, lift, padded, unpadded


class SoftMultistageDecoder(MultistageDecoder):
    """``decoder(y, sigma)``: a soft estimate of the lattice point, differentiable in y and σ.

    With ``list_size`` above 1, the estimate is the posterior mean of x over the final list. The search passes
    no gradient and always uses min-sum. Each candidate stands for a whole coset of the uncoded level::

        estimate = Σ_x x · exp(−‖y − x‖² / 2σ²) / Σ_x exp(−‖y − x‖² / 2σ²)

    With a ``demapper``, a candidate's weight is the product of its bits' probabilities at every level.

    With a list of 1, it decodes as ``MultistageDecoder`` does, with a soft rounding at the uncoded level, and
    weighs that point by the confidence c = Π tanh²(L/2), over the LLRs L of all its decisions::

        estimate = c · point + (1 − c) · E[x | y, for x anywhere in Z^n]

    The point jumps only where some L is 0, and there c is 0 and flat, so the estimate and its slope are
    continuous. A frame with NaN or ±inf comes out as NaN.

    With ``return_llrs=True`` the call gives ``(estimate, llrs)``. ``llrs[l]`` has shape ``[..., k[l]]``
    and holds the L of level l's bits, which ``SoftEncoder(lattice).bits(x)`` reads from a point.

    The estimate is flat where every decision is sure, even if one is wrong. ``cross_entropy`` is not.

    Args:
        list_size: The candidates at each level. With 8, the estimate is both better and quicker than with 1.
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

    _OPTIONS = ("list_size", "straight_through", "check_node", "backend")

    def __init__(
        self,
        lattice: ConstructionD,
        *,
        list_size: int = 1,
        straight_through: bool = False,
        check_node: str = "exact",
        backend: str = "auto",
        demapper: nn.Module | None = None,
        level_decoders: Sequence[nn.Module | None] | None = None,
    ) -> None:
        super().__init__(
            lattice,
            list_size=list_size,
            carried=DEFAULT_CARRIED,
            check_node=check_node,
            backend=backend,
            demapper=demapper,
            level_decoders=level_decoders,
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
        nans = (near + noise).detach()
        clean, return_llrs = (
            (near.nan_to_num(0), noise.nan_to_num(1)),
            _checks.flag("return_llrs", return_llrs),
        )
        offset, llrs = (
            self._soft_stages(*clean) if self.list_size == 1 else self._list_mean(*clean, return_llrs)
        )
        if self.straight_through:
            x = super().forward(y, sigma).reshape(near.shape) + (offset - offset.detach())
        else:
            x = base + offset
        x = _tensors.with_nan(x, nans).to(_tensors.float_dtype(y)).reshape(y.shape)
        if not return_llrs:
            return x
        return x, tuple(_tensors.llrs_like(_tensors.with_nan(llr, nans), y) for llr in llrs)

    def cross_entropy(self, y: Tensor, sigma: float | Tensor, x: Tensor) -> Tensor:
        """For each frame, −log of the probability that the decoder gives to the sent point x, in nats.

        Every bit is judged with the true bits before it, so a sure mistake keeps its gradient. The
        uncoded level counts too, unless a ``demapper`` says that the noise is not Gaussian.
        """
        plan = plan_of(self.lattice)
        near, base, noise = self._centred(y, sigma)
        if _tensors.tensor("x", x, device=plan.kinds.device).shape != y.shape:
            raise ValueError(f"x must have the shape of y, {list(y.shape)}, got {list(x.shape)}")
        sent = x.detach().reshape(near.shape)
        nans = near.detach() + noise.detach() + sent
        near, noise = near.nan_to_num(0), noise.nan_to_num(1)
        sent = ((sent if sent.dtype == near.dtype else sent.double()) - base.nan_to_num(0, 0, 0)).nan_to_num(
            0
        )

        def definition(y: Tensor, sigma: Tensor) -> Tensor:
            return self._cross_entropy(y, sigma, sent)

        kernels = self._kernels(near, noise) if self._exact and _tensors.can_read(sent) else None
        if kernels is None:
            checked_points(plan, x)
            total = definition(near, noise)
        else:
            loss, to_y, to_sigma, is_point = kernels.cross_entropy(
                plan, padded(plan, near.detach()), padded(plan, sent.to(near.dtype)), noise.item()
            )
            to_y = unpadded(plan, to_y)
            if not is_point.all():
                checked_points(plan, x)
            total = fused(loss, lambda g: (g[:, None] * to_y, g * to_sigma), definition, near, noise)
        return _tensors.with_nan(total[:, None], nans).reshape(y.shape[:-1])

    def _cross_entropy(self, y: Tensor, sigma: Tensor, x: Tensor) -> Tensor:
        plan, parts = plan_of(self.lattice), checked_level_decoders(self.level_decoders, self.lattice)

        def loss(level: int, llr: Tensor, word: Tensor) -> Tensor:
            found = self._level_llrs(level, parts[level], llr, word)
            return -logsigmoid((1 - 2 * read_bits(plan.codes[level], word)) * found).sum(-1)

        total = genie_aided_loss(plan, y, sigma, x, demapping(self.demapper), loss)
        if self.demapper is not None:
            return total
        r, s = (y - x.double()) / plan.period, sigma.double() / plan.period
        return total + (log_density(r, s) - log_normal(r, s)).sum(-1).to(total.dtype)

    def _kernels(self, y: Tensor, sigma: Tensor) -> SoftLattice | None:
        """The back end's kernels for this layer, if it has any for these options."""
        if self.demapper is not None or self.level_decoders is not None:
            return None
        return self._backend_for(y, self._exact).soft_lattice(plan_of(self.lattice), y, sigma)

    def _list_mean(self, y: Tensor, sigma: Tensor, with_llrs: bool) -> tuple[Tensor, list[Tensor]]:
        """The posterior mean over the list, and if asked, the LLRs along its best candidate."""
        plan, size = plan_of(self.lattice), useful_list_size(self.list_size, sum(self.lattice.k))
        kernels, plain, llrs = self._kernels(y, sigma), padded(plan, y.detach()), []
        cosets = None if kernels is None else kernels.cosets(plan, plain, sigma.detach(), size)
        if cosets is None:
            with torch.no_grad():
                noise = sigma.detach()[:, None] if sigma.ndim else sigma.detach()
                points, metrics, _ = self._candidates(y.detach()[:, None], noise, size, size, False)
            cosets = torch.where(metrics.isinf()[..., None], -1, points % plan.period).to(torch.int16)
            cosets = padded(plan, cosets)

        def note_llrs(level: int, llr: Tensor, word: Tensor) -> Tensor:
            llrs.append(self._level_llrs(level, None, llr, word))
            return llr[:, 0]

        if with_llrs:
            genie_aided_loss(
                plan, y, sigma, unpadded(plan, cosets[:, 0]), demapping(self.demapper), note_llrs
            )
        definition = functools.partial(self._posterior_mean, cosets)
        if kernels is None:
            return definition(y, sigma), llrs

        def kernel(gradient: Tensor | None) -> tuple[Tensor, Tensor]:
            given = None if gradient is None else padded(plan, gradient)
            found, to_sigma = kernels.posterior_mean(plain, cosets, plan.period, noise_level, given)
            return unpadded(plan, found), to_sigma

        noise_level = sigma.item()
        return fused(kernel(None)[0], kernel, definition, y, sigma), llrs

    def _posterior_mean(self, cosets: Tensor, y: Tensor, sigma: Tensor) -> Tensor:
        """The mean of x, if it lies in one of the ``cosets`` of the uncoded level, which are padded."""
        plan, y, sigma = plan_of(self.lattice), y[:, None], sigma[:, None] if sigma.ndim else sigma
        cosets = unpadded(plan, cosets)
        if self.demapper is None:
            known = cosets.to(y.dtype)
            r, s = (y - known) / plan.period, sigma / plan.period
            masses, means = log_density(r, s).sum(-1), known + plan.period * soft_round(r, s)
        else:
            masses = -genie_aided_loss(
                plan, y.expand(cosets.shape), sigma, cosets, demapping(self.demapper), _bit_loss
            )
            means = round_uncoded(plan, y.detach(), cosets.int())
        return (masses.masked_fill(cosets[..., 0] < 0, -torch.inf).softmax(1)[..., None] * means).sum(1)

    def _centred(self, y: Tensor, sigma: float | Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """y as ``[frames, n]``, split into a small part and a point of the uncoded level, and σ to match."""
        plan = plan_of(self.lattice)
        frames, period = _tensors.frames("y", y, self.lattice.n, plan.kinds.device), plan.period
        noise = _tensors.per_frame(_tensors.moved(bounded(_tensors.noise_level(sigma, y), frames), frames), y)
        base = torch.round(frames.detach() / period) * period
        return frames - base, base, noise

    def _soft_stages(self, y: Tensor, sigma: Tensor) -> tuple[Tensor, list[Tensor]]:
        plan, parts = plan_of(self.lattice), checked_level_decoders(self.level_decoders, self.lattice)
        period, llrs = plan.period, []

        def step(level: int, llr: Tensor) -> Decision:
            if parts[level] is not None:
                llrs.append(self._level_llrs(level, parts[level], llr, llr))
                return Decision((llrs[-1] < 0).int())
            bits = (self._sc(plan.codes[level], llr.detach()).values == 1).int()
            llrs.append(self._level_llrs(level, None, llr, lift(plan, level, bits) & 1))
            return Decision(bits)

        point = decode_levels(LatticeChain(plan, y, sigma, demapping(self.demapper)), step)
        known, decisions = (point % period).to(y.dtype), torch.cat(llrs, -1)
        x = known + period * soft_round((y - known) / period, sigma / period)
        # tanh²(L/2) as 1 − 4 P(0) P(1), whose gradient does not round to zero at a large L.
        confidence = (1 - 4 * torch.exp(logsigmoid(decisions) + logsigmoid(-decisions))).prod(
            -1, keepdim=True
        )
        return x + (1 - confidence) * (soft_round(y, sigma) - x), llrs

    def _level_llrs(self, level: int, part: nn.Module | None, llr: Tensor, word: Tensor) -> Tensor:
        """The LLRs of a level's bits. Under SC, each is given the bits of ``word`` before it."""
        if part is None:
            found = decision_llrs(llr, word, CHECK_NODES[self.check_node])
            return found[:, plan_of(self.lattice).codes[level].info_positions]
        if isinstance(part, SoftOutputDecoder):
            return part.soft(llr)
        return level_llrs(level, part, llr, self.lattice.k[level]).to(llr)

    def _definition(self) -> dict[str, Any]:
        options = super()._definition()
        if self.list_size == 1:  # version 0.1 had no list, and its tasks keep their names
            del options["list_size"]
        return options


def _bit_loss(level: int, llr: Tensor, word: Tensor) -> Tensor:
    return -logsigmoid((1 - 2 * word) * llr).sum(-1)
