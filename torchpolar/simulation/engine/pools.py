"""Where jobs run in this process: in the calling thread, or one to a core."""

import math
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, Protocol

import torch

from torchpolar.simulation.engine.runner import Runner
from torchpolar.simulation.identity.behaviour import Observation, observe
from torchpolar.simulation.links import Point

_JOB_SECONDS = 0.15  # short, so that Ctrl-C and the limits act at once


class Work(Protocol):
    """A stretch of frames, or a replicate of a rare error rate."""

    @property
    def point(self) -> Point: ...

    def run(self, runner: Runner) -> Any: ...


class Pool(Protocol):
    def submit(self, job: Work) -> Future[Any]: ...

    def observe(self, point: Point, deadline: float) -> Observation:
        """Run the check of behaviour at a point."""

    def capacity(self) -> int:
        """How many unfinished jobs keep the pool busy."""

    def job_seconds(self) -> float:
        """How long a job should last."""


class CallingThread:
    """Runs each job as it is submitted. Kernels may still split a batch over PyTorch's threads."""

    def __init__(self, runner: Runner) -> None:
        self.runner = runner

    def submit(self, job: Work) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(job.run(self.runner))
        return future

    def observe(self, point: Point, deadline: float) -> Observation:
        return observe(self.runner, point, deadline)

    def capacity(self) -> int:
        return 1

    def job_seconds(self) -> float:
        return _JOB_SECONDS


class Threads(CallingThread):
    """Gives whole jobs to single threads, which scales better than splitting every small kernel call."""

    def __init__(self, runner: Runner, count: int) -> None:
        super().__init__(runner)
        self.count = count
        self.executor = ThreadPoolExecutor(count, "torchpolar-simulate", _use_one_thread)

    def submit(self, job: Work) -> Future[Any]:
        return self.executor.submit(job.run, self.runner)

    def capacity(self) -> int:
        return 2 * self.count


def _use_one_thread() -> None:
    torch.get_num_threads()  # a thread's first call copies the process's setting, so it has to come first
    torch.set_num_threads(1)


@contextmanager
def local_pool(runner: Runner, deadline: float, *, threaded: bool) -> Iterator[Pool]:
    """A pool in this process, with as many threads as PyTorch is set to use if ``threaded``."""
    count, runner.deadline = torch.get_num_threads(), deadline
    with runner.prepared():
        if not threaded or count == 1 or runner.device.type != "cpu":
            yield CallingThread(runner)
            return
        pool = Threads(runner, count)
        try:
            yield pool
        finally:
            runner.deadline = -math.inf  # so that the running jobs end soon
            try:
                pool.executor.shutdown(cancel_futures=True)
            finally:
                torch.set_num_threads(count)  # the default for new threads, which the workers changed
