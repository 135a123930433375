"""Lattice points over an additive channel, with no power limit."""

import math
from abc import abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpolar._modules import is_ours
from torchpolar.channels import AWGN
from torchpolar.channels.likelihood import NOISE_COSTS
from torchpolar.codes.conventions import mistake_among
from torchpolar.decoders import BabaiDecoder, ExactDecoder, MultistageDecoder
from torchpolar.kernels.cpu.prefilter import filter_lattice
from torchpolar.kernels.philox import draw_key
from torchpolar.lattice import ConstructionD, Lattice
from torchpolar.lattice.base import SAMPLED
from torchpolar.lattice.dense import Reduction
from torchpolar.simulation.axes import VNR, Axis
from torchpolar.simulation.links.additive import AdditiveLink
from torchpolar.simulation.links.bounds import Bound, lattice_bounds
from torchpolar.simulation.links.counting import check_shape, find_failures, rows_of
from torchpolar.simulation.links.frames import Failures, Frames, Point
from torchpolar.simulation.links.prefilter import Prefilter, prefilter

_GIVE_POINTS = MultistageDecoder, ExactDecoder, BabaiDecoder
_TOLERANCE = 1 / 8  # of the link's unit: an answer is right if no coordinate is further off
_NOISE_STEPS = 64  # the fewest steps of the dtype that σ must span


class LatticeLink(AdditiveLink):
    """The decoder gets ``(y, sigma)``, and must give the point x. A subclass says how they are compared."""

    _KEY = _NOUN = "lattice"
    source: Lattice

    def __init__(self, lattice: Lattice) -> None:
        super().__init__(lattice, lattice.n)

    def _words(self, point: Point, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        x = self.source.sample((count,), generator=generator, dtype=point.dtype)
        return x, x

    def _error_in_noise(self, signal: Tensor, decoded: Tensor) -> Tensor:
        return decoded - signal

    @property
    def _axes(self) -> tuple[Axis, ...]:
        return (VNR,)

    def _noise_at(self, axis: Axis, value: float, channel: Any) -> float:
        return float(self.source.sigma_at(value))

    def _position(self, point: Point) -> dict[str, float]:
        return {VNR.key: float(self.source.vnr_db(point.noise))}

    def _is_complex(self, point: Point) -> bool:
        return False

    @abstractmethod
    def _failures(self, frames: Frames, decoded: Tensor, decoder: Any) -> Failures:
        """The wrong frames, with all their counts but the ML errors."""

    @abstractmethod
    def _are_points(self, found: np.ndarray) -> np.ndarray:
        """Which of some answers are lattice points."""

    def _count(self, point: Point, frames: Frames, decoded: Tensor, decoder: Any) -> Failures:
        failures = self._failures(frames, decoded, decoder)
        if is_ours(point.channel, *NOISE_COSTS):
            failures["ml_errors"] = self._ml_errors(
                point.channel, failures["frame"], frames, decoded, decoder
            )
        return failures

    def _ml_errors(
        self, channel: Any, wrong: np.ndarray, frames: Frames, decoded: Tensor, decoder: Any
    ) -> np.ndarray:
        """In which of the wrong frames the answer is a lattice point that explains y better than x does."""
        if not len(wrong):
            return np.zeros(0, bool)
        sent, y, told, found = rows_of(wrong, frames.sent, *frames.arguments, decoded)
        cost, sigma = NOISE_COSTS[type(channel)], told if isinstance(told, np.ndarray) else channel.sigma
        with np.errstate(all="ignore"):
            likelier = cost(channel, (y - found) / sigma) < cost(channel, (y - sent) / sigma)
        if likelier.any() and not is_ours(decoder, *_GIVE_POINTS):
            likelier[likelier.copy()] = self._are_points(found[likelier])
        return likelier

    def _noise_above_limit(self, decibels: float) -> float:
        return float(self.source.sigma_at(decibels))

    def _add_errors(self, frames: Frames, point: Point, share: Tensor, generator: torch.Generator) -> Frames:
        return self._scale_noise(frames, frames.sent, point, share)

    def _first_guess(self, error_rate: float, channel: Any) -> tuple[Axis, float]:
        return VNR, 0.0


class ConstructionDLink(LatticeLink):
    """Points are integers, and an error is put down to the level that failed first."""

    _SOURCE = ConstructionD
    source: ConstructionD

    @property
    def _levels(self) -> int:
        return len(self.source.k) + 1

    def _advice(self, channel: Any) -> str | None:
        is_shortened = self.source.n < self.source.mother_length  # which changes the best positions
        return None if is_shortened else mistake_among(self.source.codes)

    def _prefilter(self, decoder: Any, point: Point) -> Prefilter | None:
        if not (is_ours(decoder, MultistageDecoder) and is_ours(point.channel, AWGN)):
            return None
        if decoder.demapper is not None or decoder.level_decoders is not None:
            return None
        told = (point.channel.sigma,)
        return prefilter(filter_lattice, self.source, decoder, point, lambda each, _: draw_key(each), told)

    def _failures(self, frames: Frames, decoded: Tensor, decoder: Any) -> Failures:
        failures, first_level = find_failures(frames.sent, decoded, self._levels - 1)
        return failures | {"level_errors": first_level[:, None] == np.arange(self._levels)}

    def _are_points(self, found: np.ndarray) -> np.ndarray:
        return self.source.contains(torch.from_numpy(found).to(self.source.device)).cpu().numpy()

    @staticmethod
    def _bounds(axis: Axis, result: Any, lowest: float) -> list[Bound]:
        """A ``Result`` does not say which kind of lattice it is of, so these are for both."""
        return list(lattice_bounds(result.n)) if (axis, result.channel) == (VNR, "AWGN") else []


class BasisLink(LatticeLink):
    """Points are real, so an answer is right if it is far nearer to x than any other point is."""

    _SOURCE = Lattice

    def __init__(self, lattice: Lattice) -> None:
        super().__init__(lattice)
        self._reduction = Reduction.of(lattice.basis.detach().cpu())
        # No vector is shorter than the shortest Gram–Schmidt vector.
        shortest = torch.linalg.qr(self._reduction.reduced.T).R.diagonal().abs().min().item()
        self._least_difference = shortest / math.sqrt(self.n)

    @property
    def _unit(self) -> float:
        return self._least_difference / math.e  # irrational, so that rounding a point in it meets no tie

    @property
    def _levels(self) -> int:
        return 1

    def _name(self) -> str:
        name = self.source.notes.get("name")
        return f"{name}, n={self.n}" if isinstance(name, str) else f"n={self.n}"

    def _words(self, point: Point, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        limits, largest = (
            torch.finfo(point.dtype),
            SAMPLED * self._reduction.reduced.abs().sum(0).max().item(),
        )
        finest = min(_TOLERANCE * self._unit / 2, point.noise / _NOISE_STEPS or math.inf)
        if finest < max(limits.eps * largest, limits.tiny) or largest + 1e3 * point.noise > limits.max:
            advice = ": give dtype=torch.float64" if point.dtype != torch.float64 else ""
            raise ValueError(
                f"{point.dtype} cannot resolve {finest:.1e} in points of up to {largest:.1e}, as this "
                f"lattice needs at σ = {point.noise:.3g}{advice}"
            )
        return super()._words(point, count, generator)

    def _compared(self, frames: Frames, decoded: Tensor, decoder: Any) -> tuple[Tensor, Tensor]:
        """A coordinate that is right but for its rounding is made exact."""
        check_shape(frames.sent, decoded)
        found = decoded.detach().to(frames.sent)
        return frames.sent, torch.where(
            (found - frames.sent).abs() <= _TOLERANCE * self._unit, frames.sent, found
        )

    def _failures(self, frames: Frames, decoded: Tensor, decoder: Any) -> Failures:
        failures = find_failures(*self._compared(frames, decoded, decoder), 0)[0]
        strays = np.zeros(len(failures["frame"]), bool)
        if len(strays) and not is_ours(decoder, *_GIVE_POINTS):
            strays = ~self._are_points(*rows_of(failures["frame"], decoded))
        return failures | {"level_errors": failures["errors"][:, None], "not_integer": strays}

    def _are_points(self, found: np.ndarray) -> np.ndarray:
        x = torch.from_numpy(found)
        nearest = self._reduction.points(self._reduction.nearest(x.nan_to_num(0, 0, 0), exact=False))
        return ((x - nearest).abs() <= _TOLERANCE * self._unit).all(1).numpy()
