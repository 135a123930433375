"""Runs a stretch of frames on one device: draw, decode and count, a batch at a time."""

import copy
import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchpolar._modules import Evaluation, is_ours, uncompiled
from torchpolar.codes import immutable
from torchpolar.decoders.adaptive import widenings
from torchpolar.decoders.backends import is_too_long
from torchpolar.decoders.options import SCFamily
from torchpolar.kernels.compiling import COMPILER
from torchpolar.kernels.cuda.sizes import LONGEST_LIST
from torchpolar.kernels.interrupts import stopped_by
from torchpolar.simulation.engine.batches import Batches
from torchpolar.simulation.engine.chunks import Chunks, chunk_frames, chunk_generator
from torchpolar.simulation.engine.long_lists import SharedTally
from torchpolar.simulation.engine.pace import OutOfTime, Pace
from torchpolar.simulation.engine.tally import Tally
from torchpolar.simulation.identity.references import reachable
from torchpolar.simulation.links import Failures, Frames, Link, Point
from torchpolar.simulation.links.counting import as_tensor, check_shape, checked_counts

_COPIES = 16  # tensors of a batch's size that are alive at once, for each path of a list
_FILTERED_CHUNKS = 32  # in one call
_MOST_SUSPECTS = 0.2  # a share of the frames, past which decoding them twice costs more than a filter saves
_GRACE_SECONDS = 1.0  # for which a search may go on past the deadline, as it may be about to end
_GATHERING_SECONDS = 5.0  # of a job on a GPU, so that it spans enough batches to fill the wide lists


class Job(NamedTuple):
    """Frames ``start`` to ``stop`` of a point. Work may end once ``errors`` of them have failed."""

    point: Point
    start: int
    stop: int
    errors: int

    def run(self, runner: "Runner") -> "Outcome":
        return runner.run(self)


class Outcome(NamedTuple):
    """A finished job, which ended before frame ``stop``."""

    stop: int
    failures: Failures
    own_counts: dict[str, np.ndarray]
    """What each of its frames adds to the user's counts."""
    seconds: float
    """The time that these frames took, without compilation."""
    batch_size: int


@dataclass
class Runner:
    """A link with its decoder, on one device. It is pickled to reach a cluster's workers."""

    link: Link
    decoder: Any
    device: torch.device
    dtype: torch.dtype
    batch_size: int | None = None
    task_name: str | None = None
    counts: Callable[[Tensor, Tensor], Mapping[str, Tensor]] | None = None
    deadline: float = math.inf  # after which a job of several batches is given up
    paces: dict[str, Pace] = field(default_factory=dict)  # by a point's key, from the check of behaviour
    evaluation: Evaluation = field(default_factory=Evaluation)
    is_ready: bool = False  # the link has met the decoder

    def __post_init__(self) -> None:
        self.chunks = Chunks(self.link, self.chunk)
        self.stages: dict[int, Batches] = {}
        self.decodes_ours = is_ours(self.decoder) and is_ours(self.link._source)
        # A network's rounding depends on the shape of its batch, so a size that was asked for is kept.
        is_network = not self.decodes_ours or any(True for _ in self.decoder.parameters())
        self.splits_batches = self.batch_size is None or not is_network

    @property
    def chunk(self) -> int:
        return chunk_frames(self.link.n, self.device)

    @property
    def has_device(self) -> bool:
        """Whether this process can use the device."""
        return self.device.type != "cuda" or torch.cuda.is_available()

    @cached_property
    def list_sizes(self) -> list[int]:
        """The lists of an adaptive decoder of ours, which are run one by one. Empty for any other."""
        return widenings(self.decoder) if self.decodes_ours and self.counts is None else []

    @cached_property
    def long_lists(self) -> list[int]:
        """Those of them that the device's kernels cannot take."""
        return [
            size
            for size in self.list_sizes
            if is_too_long(self.decoder.backend, self.device, size, self.link.n)
        ]

    @cached_property
    def on_cpu(self) -> "Runner":
        """A copy for the ``long_lists``."""
        link, decoder = copy.deepcopy((self.link, self.decoder))
        for part in decoder.modules():
            if isinstance(part, SCFamily):
                part.backend = "auto"
        return Runner(link.cpu(), decoder.cpu(), torch.device("cpu"), self.dtype)

    @property
    def least_job_seconds(self) -> float:
        return _GATHERING_SECONDS if self.device.type == "cuda" and self.list_sizes else 0.0

    def is_defined(self, channel: Any) -> bool:
        """Whether only the library's code runs in a frame."""
        return self.decodes_ours and self.counts is None and is_ours(channel)

    def is_thread_safe(self, channel: Any) -> bool:
        """Whether several threads may share the work. A user's code may keep state."""
        if not self.is_defined(channel):
            return False
        parts = (part for thing in (self.link, self.decoder, channel) for part in thing.modules())
        return all(uncompiled(part) is part for part in parts)

    def prepare(self) -> None:
        """Put the modules on the device, and all that the user's code refers to in evaluation mode."""
        if not self.has_device:
            raise ValueError(f"device is {str(self.device)!r}, but this PyTorch finds no CUDA device")
        for module in self._own_modules():
            module.to(self.device)
        for module in reachable((self.link, self.decoder, self.counts), nn.Module):
            self.evaluation.add(module)
        # glibc gives freed memory back to the system unless it has seen a larger block freed, and
        # every batch would then pay for its pages again.
        torch.empty(31 << 20, dtype=torch.uint8, device="cpu")

    @contextmanager
    def prepared(self) -> Iterator[None]:
        """As :meth:`prepare`, for modules that belong to the caller and go back as they came."""
        homes = [(module, device_of(module)) for module in self._own_modules()]
        try:
            self.prepare()
            yield
        finally:
            for module, home in reversed(homes):
                if home is not None:
                    module.to(home)
            self.evaluation.restore()

    @contextmanager
    def running(self, point: Point, deadline: float = math.inf) -> Iterator[None]:
        """The state in which a point's frames are drawn and decoded. A long search ends at a deadline."""
        began = COMPILER.idle_clock()

        def check_time() -> None:
            is_late = time.monotonic() >= min(deadline, self.deadline)
            if is_late and COMPILER.idle_clock() > began + _GRACE_SECONDS:
                raise OutOfTime

        with torch.no_grad(), torch.autocast(self.device.type, enabled=False), stopped_by(check_time):
            if isinstance(point.channel, nn.Module):
                point.channel.to(self.device)
            if not self.is_ready:
                self.link._prepare(self.decoder, point)
                self.is_ready = True
            yield

    def run(self, job: Job) -> Outcome:
        """Simulate a job's frames."""
        drawing = []

        def decode(start: int, stop: int) -> None:
            frames, unused_seconds = self.chunks.frames(job.point, start, stop)
            drawing.append(unused_seconds)
            tally.add(frames, np.arange(start, stop))

        kind = SharedTally if self.long_lists else Tally
        with self.running(job.point), closing(kind(self, job.point)) as tally:
            self.chunks.check_repeatable(job.point)
            began = COMPILER.idle_clock()
            for stop in self._steps(job, tally, decode):  # noqa: B007
                tally.widen(self.batches().size)
                if tally.errors >= job.errors or time.monotonic() >= self.deadline:
                    break
            tally.widen(0)
        if stop < job.stop and tally.errors < job.errors:
            raise OutOfTime
        seconds = max(COMPILER.idle_clock() - began - sum(drawing), 1e-6)
        return Outcome(stop, tally.failures(), tally.own_counts(), seconds, self.batches().size)

    def decode(self, frames: Frames) -> tuple[Tensor, dict[str, np.ndarray]]:
        """The answers, and what each frame adds to the user's counts. A user's code gets copies."""
        arguments = frames.arguments
        if not self.decodes_ours:
            arguments = tuple(each.clone() if isinstance(each, Tensor) else each for each in arguments)
        decoded, own = self.link.decode(self.decoder, *arguments), {}
        if isinstance(decoded, tuple) and len(decoded) == 2 and isinstance(decoded[1], Mapping):
            decoded, own = decoded[0], checked_counts(decoded[1], len(frames.sent))
        decoded = as_tensor(decoded)
        if self.counts is not None:
            pair = self.link._compared(frames, decoded.to(frames.sent.device), self.decoder)
            check_shape(*pair)
            more = checked_counts(self.counts(*(each.clone() for each in pair)), len(frames.sent))
            if shared := sorted(own.keys() & more.keys()):
                raise ValueError(f"both the link and counts give the count {shared[0]!r}")
            own |= more
        return decoded, own

    def batches(self, list_size: int = 1) -> Batches:
        """Those of the first stage of decoding, or of one of an adaptive decoder's wider lists."""
        if list_size not in self.stages:
            self.batch_size = self.batch_size or self._default_batch_size()
            self.stages[list_size] = Batches(self.batch_size)
        return self.stages[list_size]

    def _steps(self, job: Job, tally: Tally, decode: Callable[[int, int], None]) -> Iterator[int]:
        """Run batches, but put whole chunks through the link's prefilter while that leaves few frames."""
        size, done = self.chunk, job.start
        index, end = -(-job.start // size), job.stop // size
        can_filter = index < end and self.counts is None
        if can_filter and (prefilter := self.link._prefilter(self.decoder, job.point)):
            yield from self.batches().run(job.start, index * size, decode)
            while index < end:
                wanted = range(index, min(end, index + _FILTERED_CHUNKS))
                found = prefilter((chunk_generator(job.point.key, i, self.device) for i in wanted), size)
                if len(found.numbers) or not tally.found:
                    tally.add(found.frames, found.numbers + index * size)
                index += found.chunks
                yield (done := index * size)
                if len(found.numbers) > _MOST_SUSPECTS * found.chunks * size:
                    break
        yield from self.batches().run(done, job.stop, decode)

    def _own_modules(self) -> list[nn.Module]:
        """A bound method stands for its module, and a user's link may take several decoders."""
        decoders = self.decoder if isinstance(self.decoder, list | tuple) else [self.decoder]
        owners = [getattr(decoder, "__self__", decoder) for decoder in decoders]
        return [self.link._source, *(owner for owner in owners if isinstance(owner, nn.Module))]

    def _default_batch_size(self) -> int:
        if self.device.type != "cuda":
            return self.chunk
        free, _ = torch.cuda.mem_get_info(self.device)
        paths = 1 if self.list_sizes else min(getattr(self.decoder, "list_size", 1), LONGEST_LIST)
        values = free // (_COPIES * paths * self.dtype.itemsize)
        return min(1 << max(values // self.link.n, 1).bit_length() - 1, self.chunk)


def tensors_of(thing: Any) -> Iterator[Tensor]:
    """A module's parameters and buffers, and nothing for any other callable."""
    return chain(thing.parameters(), thing.buffers()) if isinstance(thing, nn.Module) else iter(())


def device_of(thing: Any) -> torch.device | None:
    """Where a module's weights are, or else its code."""
    parts = thing.modules() if isinstance(thing, nn.Module) else ()
    codes = (immutable.device_of(part) for part in parts if isinstance(part, immutable.Immutable))
    return next(chain((tensor.device for tensor in tensors_of(thing)), codes), None)
