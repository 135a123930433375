"""The words of a signal code over an additive channel, at its mean power."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from torchpolar import _tensors
from torchpolar._modules import has_our_class, is_ours
from torchpolar.channels.noise import coordinates
from torchpolar.codes.conventions import mistake_among
from torchpolar.modulation import MultilevelCode, SignalCode
from torchpolar.modulation.signal_code import is_complex, measured_power
from torchpolar.shaping import NestedLatticeCode
from torchpolar.shaping.mismatch import channel_mismatch
from torchpolar.simulation.axes import EBN0, SNR, Axis
from torchpolar.simulation.links.additive import AdditiveLink
from torchpolar.simulation.links.base import check_callable, source_of
from torchpolar.simulation.links.bounds import Bound, signal_bounds
from torchpolar.simulation.links.frames import Frames, Point
from torchpolar.simulation.links.messages import random_bits

_POWER_SLACK_DB = 0.2  # between a declared power and the measured one


class SignalLink(AdditiveLink):
    """The decoder gets ``(y, sigma)``, and must give the message."""

    _KEY, _NOUN = "code", "signal code"
    _SOURCE = SignalCode
    source: SignalCode

    def __init__(self, code: SignalCode) -> None:
        super().__init__(code, code.k, code.power)

    def _words(self, point: Point, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        message = _tensors.convert(random_bits(count, self.k, generator, point.device), point.dtype)
        return message, self.source(message)

    def _error_in_noise(self, signal: Tensor, decoded: Tensor) -> Tensor:
        found = self.source((decoded > 0.5).to(signal.real.dtype))
        return coordinates(found - signal)

    def _is_complex(self, point: Point) -> bool:
        return is_complex(self.source)

    def _check_decoder(self, decoder: Any) -> None:
        check_callable(decoder)
        # A user's receiver may well hold the binary code that is inside the encoder.
        if has_our_class(decoder) or isinstance(source_of(decoder), SignalCode):
            super()._check_decoder(decoder)

    def _advice(self, channel: Any) -> str | None:
        code = self.source
        return self._doubt_of_power() or channel_mismatch(code, channel) or mistake_among(_users_parts(code))

    def _doubt_of_power(self) -> str | None:
        code, declared = self.source, self.source.declared_power
        if declared is None or is_ours(code, NestedLatticeCode):  # which measured itself when it was built
            return None
        excess = 10 * math.log10((measured := measured_power(code)) / declared)
        if abs(excess) <= _POWER_SLACK_DB:
            return None
        return (
            f"the code's power is declared as {declared:g}, but is {measured:.3g} in each real coordinate, "
            f"so the true SNR and Eb/N0 are {excess:+.2f} dB from those shown"
        )

    def _add_errors(self, frames: Frames, point: Point, share: Tensor, generator: torch.Generator) -> Frames:
        return self._scale_noise(frames, self.source(frames.sent), point, share)

    @staticmethod
    def _bounds(axis: Axis, result: Any, lowest: float) -> list[Bound]:
        if not result.k or axis not in (SNR, EBN0) or result.channel not in ("AWGN", "RayleighFading"):
            return []
        shift = 0 if axis == SNR else -10 * math.log10(2 * result.k / result.n)
        bounds = signal_bounds(result.n, result.k, result.channel != "AWGN", lowest)
        return [bound.shifted(shift) for bound in bounds]


def _users_parts(code: SignalCode) -> Iterable[nn.Module]:
    """The parts that the user may have built. A designer breaks the rules of polar codes on purpose."""
    if isinstance(code, NestedLatticeCode | MultilevelCode) and code.notes.keys() & {"command", "channel"}:
        return ()
    return code.coding.codes if isinstance(code, NestedLatticeCode) else code.modules()
