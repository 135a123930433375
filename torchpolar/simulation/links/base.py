"""A kind of experiment: how its frames are drawn, decoded and counted."""

import math
from abc import ABC, abstractmethod
from contextlib import suppress
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchpolar import _checks, _tensors, theory
from torchpolar._modules import evaluating, is_ours
from torchpolar.channels import AWGN
from torchpolar.channels.noise import add_gaussian
from torchpolar.codes import BinaryCode
from torchpolar.lattice import Lattice
from torchpolar.modulation import SignalCode
from torchpolar.simulation.axes import EBN0, SNR, Axis
from torchpolar.simulation.identity.digests import digest
from torchpolar.simulation.links.bounds import Bound
from torchpolar.simulation.links.counting import find_failures
from torchpolar.simulation.links.frames import Failures, Frames, Point, has_rows
from torchpolar.simulation.links.noise_power import doubt_of_noise


class Link(nn.Module, ABC):
    """Base of any experiment, such as a relay, feedback or retransmission. ``simulate`` takes one.

    A subclass writes ``draw``, which holds all that is random. It writes ``decode`` too, if a frame takes
    more than one call of the decoder. Codes and networks that it keeps as attributes follow the device.
    With a ``decode`` of its own, the decoder may be anything, such as a tuple of decoders or None.

    Args:
        n: The real channel uses in a frame.
        k: The symbols in a frame that are compared, such as message bits.
        power: The mean power P of a real coordinate. With it, points can be given as an SNR of P / σ² or an
            Eb/N0 of n P / 2kσ². Without it, they are given as ``noise``.

    >>> import torchpolar as tp
    >>> class Uncoded(Link):
    ...     def draw(self, point, count, generator):
    ...         bits = torch.randint(2, (count, self.k), generator=generator, device=point.device)
    ...         return bits, point.channel(1.0 - 2 * bits, generator=generator)
    >>> (result,) = tp.simulate(Uncoded(1, 1, power=1), lambda y: y < 0, ebn0_db=0, max_errors=5000)
    >>> round(result.error_rate, 2)  # Q(√2)
    0.08
    """

    default_channel: ClassVar[Any] = AWGN
    """Makes the channel from a noise level, unless ``simulate`` is given another."""

    _NOUN: ClassVar[str] = "link"

    def __init__(self, n: int, k: int, *, power: float | None = None) -> None:
        super().__init__()
        self.n = _checks.integer("n", n, 1, _checks.MAX_LENGTH)
        self.k = _checks.integer("k", k, 0, 16 * _checks.MAX_LENGTH)
        self.power = None if power is None else _checks.positive("power", power)

    @abstractmethod
    def draw(self, point: Point, count: int, generator: torch.Generator) -> tuple[Any, ...]:
        """``(sent, received, ...)`` for ``count`` frames, with all their randomness from ``generator``.

        ``sent`` ``[count, k]`` is what the decoder should answer. The rest goes to ``decode``: tensors with a
        row for each frame, or numbers that are the same for the whole point.
        """

    def decode(self, decoder: Any, *received: Any) -> Any:
        """The answers ``[frames, k]`` for some rows of what ``draw`` gave. It must draw nothing at random.

        It may return ``(answers, counts)``, where ``counts`` is a dictionary of tensors ``[frames]``.
        """
        return decoder(*received)

    # The rest is for the engine. These defaults assume nothing about the frames, and our links refine them.

    @property
    def _source(self) -> nn.Module:
        """What the user gave to ``simulate``."""
        return self

    @property
    def _levels(self) -> int:
        """The length of ``Result.level_errors``."""
        return 0

    @property
    def _unit(self) -> float:
        """Two different words differ by at least this much in some symbol."""
        return 1.0

    def _name(self) -> str:
        """The start of a default label."""
        return f"{type(self).__name__}, n={self.n}, k={self.k}"

    @property
    def _axes(self) -> tuple[Axis, ...]:
        """Those in which points can be given, besides the noise. A threshold is found on the first."""
        return () if self.power is None else (SNR, EBN0) if self.k else (SNR,)

    def _decibels_at_unit_noise(self, axis: Axis, channel: Any) -> float:
        """The value on an axis at σ = 1. Each axis falls by 20 dB as σ grows tenfold."""
        assert self.power is not None
        return 10 * math.log10(self.power * (1 if axis == SNR else self.n / (2 * self.k)))

    def _noise_at(self, axis: Axis, value: float, channel: Any) -> float:
        """The noise level of a point. ``channel`` is any member of the family."""
        return 10 ** (-(value - self._decibels_at_unit_noise(axis, channel)) / 20)

    def _position(self, point: Point) -> dict[str, float]:
        """Where a point lies on each of ``_axes``."""
        noise_db = 20 * math.log10(_checks.positive("noise", point.noise)) if self._axes else 0
        return {axis.key: self._decibels_at_unit_noise(axis, point.channel) - noise_db for axis in self._axes}

    def _shows_axes_of_noise(self) -> bool:
        """Whether a point that is given as ``noise`` also gets its place on ``_axes``."""
        return True

    def _doubt(self, point: Point) -> str | None:
        """Why the formulas of ``_axes`` may not hold for a point's channel."""
        return doubt_of_noise(
            point, self.n, self.power, not is_ours(point.channel) and self._is_complex(point)
        )

    def _is_complex(self, point: Point) -> bool:
        """Whether the channel gives this link complex symbols."""
        with suppress(Exception), evaluating():  # the run itself says what is wrong
            drawn = self.draw(point._replace(device=torch.device("cpu")), 2, torch.Generator().manual_seed(0))
            return any(isinstance(part, Tensor) and part.is_complex() for part in drawn)
        return False

    def _check_channel(self, channel: Any) -> None:
        """Refuse a channel of the wrong kind."""

    def _check_decoder(self, decoder: Any) -> None:
        """Refuse a decoder of the wrong kind. A link that decodes in its own way may take anything."""
        if type(self).decode is Link.decode:
            check_callable(decoder)

    def _advice(self, channel: Any) -> str | None:
        """A warning about the source, or about its use over this family of channels."""
        return None

    def _prepare(self, decoder: Any, point: Point) -> None:
        """Learn what must be known of the decoder, on its device, before the first frame."""

    def _marks(self, channel: Any) -> list[str]:
        """What sets this experiment apart from another with the same source, decoder and frames."""
        return []

    def _prefilter(self, decoder: Any, point: Point) -> Any:
        """A ``Prefilter`` that gives the frames of ``draw`` which this decoder may get wrong, or None."""
        return None

    def _count(self, point: Point, frames: Frames, decoded: Tensor, decoder: Any) -> Failures:
        """Compare what ``decode`` gave for some frames with what was sent."""
        return find_failures(frames.sent, decoded, 0)[0]

    def _compared(self, frames: Frames, decoded: Tensor, decoder: Any) -> tuple[Tensor, Tensor]:
        """The arguments of a user's ``counts``."""
        return frames.sent, decoded

    def _withheld(self, channel: Any) -> tuple[str, ...]:
        """The counts that mean nothing over this channel, even if an earlier release stored them."""
        return ()

    def _hard_noise(self, channel: Any) -> float:
        """A noise level at which any decoder fails often. ``channel`` is any member of the family."""
        return self._noise_above_limit(1.0) if self._axes else 0.25

    def _noise_above_limit(self, decibels: float) -> float:
        """The σ that is this far on the good side of capacity."""
        snr_db = float(theory.awgn_capacity_snr_db(max(self.k, 1) / self.n)) + decibels
        return self._noise_at(SNR, snr_db, None)

    def _add_errors(self, frames: Frames, point: Point, share: Tensor, generator: torch.Generator) -> Frames:
        """Degrade each frame by its ``share`` ``[frames, 1]``: 0 leaves it, and at 1 decoding fails."""
        return Frames(frames.sent, tuple(_noisier(each, share, generator) for each in frames.arguments))

    def _first_guess(self, error_rate: float, channel: Any) -> tuple[Axis, float] | None:
        """An axis and a value on it from which to search for an error rate. None searches the noise."""
        if not self._axes:
            return None
        rate = max(self.k, math.log2(2 * self.n)) / self.n  # the approximation needs a few bits
        return SNR, float(theory.awgn_normal_approximation_snr_db(self.n, rate, error_rate))

    @staticmethod
    def _bounds(axis: Axis, result: Any, lowest: float) -> list[Bound]:
        """The bounds that fit a ``Result``, if it is of this kind of link, down to the rate ``lowest``."""
        return []


class SourceLink(Link):
    """A link of ours, which sends the words of the lattice or code that the user gave."""

    _KEY: ClassVar[str]
    """The config key that gives the source, and the attribute in which a decoder holds it."""
    _SOURCE: ClassVar[type]

    def __init__(self, source: Any, k: int, power: float | None = None) -> None:
        super().__init__(source.n, k, power=power)
        self.source = source

    @property
    def _source(self) -> Any:
        return self.source

    @abstractmethod
    def _words(self, point: Point, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Random words: what the decoder should answer, and the signal that is sent."""

    @abstractmethod
    def _received(self, channel: Any, signal: Tensor, noise: Tensor) -> tuple[Any, ...]:
        """What the decoder gets, if the ``default_channel`` adds this noise ``[frames, n]``."""

    @abstractmethod
    def _error_in_noise(self, signal: Tensor, decoded: Tensor) -> Tensor:
        """The noise ``[frames, n]`` that would turn each signal into that of the decoder's answer."""

    def _name(self) -> str:
        matching = f" by {self.source.rate_matching}" if hasattr(self.source, "rate_matching") else ""
        return f"n={self.n}{matching}, k={self.source.k}"

    def _check_decoder(self, decoder: Any) -> None:
        check_callable(decoder)
        own, source = source_of(decoder), self.source
        if own is not None and own is not source and digest("", own) != digest("", source):
            raise ValueError(
                f"the decoder was built for another {self._KEY}: its {type(own).__name__} ({_sizes(own)}) "
                f"differs from the {type(source).__name__} to simulate ({_sizes(source)})"
            )


def _sizes(source: Any) -> str:
    return f"n={source.n}, k={source.k}" if hasattr(source, "k") else f"n={source.n}"


def _noisier(given: Any, share: Tensor, generator: torch.Generator) -> Any:
    """Received values with more noise, of up to their own strength. Bits and numbers stay as they are."""
    if not has_rows(given) or not (given.is_floating_point() or given.is_complex()):
        return given
    rows = _tensors.real_pairs(given.reshape(len(given), -1))
    if torch.equal(rows, rows.round()):
        return given
    size = rows.nan_to_num(0, 0, 0).square().mean().sqrt() * (share > 0) * 30 ** (share - 1)
    noise = size * add_gaussian(torch.zeros_like(rows), 1.0, generator)
    return given + (_tensors.complex_pairs(noise) if given.is_complex() else noise).to(given.dtype).view(
        given.shape
    )


def check_callable(decoder: Any) -> None:
    if isinstance(decoder, type) or not callable(decoder):
        raise TypeError(
            f"decoder must be a module or function, such as MultistageDecoder(lattice), got {decoder!r}"
        )


def source_of(decoder: object) -> Any:
    """The lattice or code that a decoder holds as ``.lattice`` or ``.code``, or None."""
    if isinstance(lattice := getattr(decoder, "lattice", None), Lattice):
        return lattice
    code = getattr(decoder, "code", None)
    return code if isinstance(code, BinaryCode | SignalCode) else None
