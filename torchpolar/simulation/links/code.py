"""The words of a binary code over a binary-input channel."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchpolar.channels import BPSKAWGN
from torchpolar.codes import PolarCode
from torchpolar.simulation.definition import package_of
from torchpolar.simulation.links.base import Failures, Frames, Link, Point
from torchpolar.simulation.links.counting import find_failures


class CodeLink(Link):
    """The decoder gets the LLRs, and must give the message."""

    key = "code"
    noun = "binary code"
    source_type = PolarCode
    axes: ClassVar = {"ebn0_db": "Eb/N0 (dB)"}
    default_channel = BPSKAWGN
    source: PolarCode

    @property
    def symbols(self) -> int:
        return self.source.k

    def default_decoder(self, options: Mapping[str, Any]) -> dict[str, Any]:
        return {"name": "SCLDecoder" if options.keys() & {"list_size", "adaptive"} else "SCDecoder"}

    def check_channel(self, channel: Any) -> None:
        if not callable(channel) or not hasattr(channel, "llr"):
            raise TypeError(f"channel gave {type(channel).__name__}, but a code needs one with .llr")

    def noise_at(self, axis: str, value: float, channel: Any) -> float:
        """Eb/N0 = n / 2kσ². The rate counts message bits alone, and no CRC."""
        if not hasattr(channel, "sigma"):
            raise ValueError(f"{type(channel).__name__} has no Eb/N0: give its parameter as noise")
        if self.source.k == 0:
            raise ValueError("a code with k = 0 has no Eb/N0: give σ as noise")
        return math.sqrt(self.source.n / (2 * self.source.k)) * 10 ** (-value / 20)

    def draw(self, point: Point, count: int, generator: torch.Generator | None, like: Tensor) -> Frames:
        channel, message = point.channel, _random_bits(count, self.source.k, generator, like.device)
        word = self.source(message)
        if like.dtype != torch.float32 or package_of(channel) != "torchpolar":
            word = word.to(like.dtype)  # ours take booleans, which need no checking, and give float32
        llr = channel.llr(channel(word, generator=generator))
        return Frames(message.to(like.dtype), llr.to(like.dtype), None)

    def count(self, frames: Frames, decoded: Any) -> Failures:
        return find_failures(frames.sent, decoded, 0)[0]

    def hard_noise(self, channel: Any) -> float:
        return self.noise_at("ebn0_db", 2.0, channel) if hasattr(channel, "sigma") and self.source.k else 0.1

    def harden(self, frames: Frames, point: Point, hardness: Tensor, generator: torch.Generator) -> Frames:
        """Turn some weak, right LLRs wrong, or erase certain ones. The channel could have done the same."""
        code, llr = self.source, frames.received
        if llr.shape[-1] != code.n:
            return frames
        right = llr * (1 - 2 * code(frames.sent)) > 0
        shuffle = 1 + torch.rand(llr.shape, generator=generator, device=llr.device)
        rank = (
            torch.where(right, llr.abs().clamp(max=1e6) * shuffle, torch.inf).argsort(stable=True).argsort()
        )
        chosen = right & (rank < hardness * (2 + (code.n - code.k) / 3))
        return frames._replace(received=torch.where(chosen, torch.where(llr.isinf(), 0, -llr), llr))


def _random_bits(count: int, k: int, generator: torch.Generator | None, device: torch.device) -> Tensor:
    """``[count, k]`` booleans, eight from each draw."""
    octets = torch.randint(256, (count * -(-k // 8),), generator=generator, device=device)
    table = (torch.arange(256, device=device)[:, None] >> torch.arange(8, device=device) & 1).bool()
    return table.index_select(0, octets).view(count, -1)[:, :k]
