"""What the links that send symbols over an additive channel share."""

from typing import Any

import torch
from torch import Tensor

from torchpolar._modules import is_ours
from torchpolar.channels.additive import transmit
from torchpolar.channels.noise import coordinates, received_like
from torchpolar.simulation.links.base import SourceLink
from torchpolar.simulation.links.frames import Frames, Point

# Above the limit of the channel: the Poltyrev bound, or the capacity.
_EASY_DB, _HOPELESS_DB = 3.0, -1.0


class AdditiveLink(SourceLink):
    """The decoder gets ``(y, sigma)``."""

    def _check_channel(self, channel: Any) -> None:
        if not callable(channel) or hasattr(channel, "llr"):
            raise TypeError(
                f"channel gave {type(channel).__name__}, but a {self._NOUN} needs one such as AWGN"
            )

    def draw(self, point: Point, count: int, generator: torch.Generator) -> tuple[Any, ...]:
        (sent, x), channel = self._words(point, count, generator), point.channel
        given = x if is_ours(channel) else x.clone()  # a user's may add its noise in place
        y, sigma = transmit(channel, given, point.noise, generator)
        return sent, y, sigma.expand(y.shape) if isinstance(sigma, Tensor) else sigma

    def _received(self, channel: Any, signal: Tensor, noise: Tensor) -> tuple[Any, ...]:
        return received_like(coordinates(signal) + noise, signal), channel.sigma

    def _scale_noise(self, frames: Frames, x: Tensor, point: Point, share: Tensor) -> Frames:
        """Scale the noise on x to between easy and hopeless. The decoder is still told the point's σ."""
        y = frames.received
        if y.shape != x.shape or not (y.is_floating_point() or y.is_complex()) or point.noise <= 0:
            return frames
        easy = min(self._noise_above_limit(_EASY_DB) / point.noise, 1e6)
        gain = easy * 10 ** (share * (_EASY_DB - _HOPELESS_DB) / 20)
        return frames.receiving(torch.where(share > 0, (x + gain * (y - x)).to(y.dtype), y))
