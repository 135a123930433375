"""Cuts a point's frames into jobs, and reads their outcomes in order until a limit is met.

A point ends at its frame limit or on the very frame that brings its last error. How the frames
were cut and who ran them therefore has no bearing on the counts.
"""

import copy
import queue
import time
import warnings
from collections import deque
from collections.abc import Generator
from concurrent.futures import Future
from typing import NamedTuple

import numpy as np

from torchpolar.simulation.counts import Counts
from torchpolar.simulation.engine.pace import Pace
from torchpolar.simulation.engine.pools import Pool
from torchpolar.simulation.engine.runner import Job, Outcome, Runner
from torchpolar.simulation.links import Point
from torchpolar.simulation.links.counting import warn_of_fractions

_MAX_JOB_FAILURES = 2**16  # bounds the memory of an outcome
_WAIT_SECONDS = 0.2
_BACKLOG = 8  # times the pool's capacity, in jobs that may wait behind a slow one


class Limits(NamedTuple):
    frames: int
    errors: int

    def met_by(self, counts: Counts) -> bool:
        return counts.frames >= self.frames or counts.errors >= self.errors


def advance(runner: Runner, pool: Pool, point: Point, counts: Counts, limits: Limits) -> Generator[Counts]:
    """Go on from ``counts``, yielding the totals as they grow and now and then while waiting."""
    jobs: deque[tuple[Job, Future[Outcome]]] = deque()
    wakeups: queue.SimpleQueue[object] = queue.SimpleQueue()
    planned, running, finished = counts.frames, 0, 0
    batch, rate = runner.batch_size or runner.chunk, 0.0
    clock, pace = time.perf_counter(), copy.copy(runner.paces.get(point.key, Pace()))
    try:
        while not limits.met_by(counts):
            # Start slowly: nothing is known yet of the speed or the error rate.
            capacity = min(pool.capacity(), 4 + 2 * finished)
            while planned < limits.frames and running < capacity and len(jobs) < _BACKLOG * capacity:
                seconds = max(pool.job_seconds(), runner.least_job_seconds)
                most = pace.most_frames(seconds)
                if running and most < batch and pace.may_grow(most):
                    break  # the running job will allow a larger one
                size = min(most, _job_frames(counts, limits, planned, rate * seconds, capacity))
                step = min(most, batch) if runner.splits_batches else batch
                stop = min(limits.frames, (planned + max(size, step)) // step * step)
                job = Job(point, planned, stop, limits.errors - counts.errors)
                future = pool.submit(job)
                future.add_done_callback(wakeups.put)
                jobs.append((job, future))
                planned, running = stop, running + 1
            try:
                wakeups.get(timeout=_WAIT_SECONDS)
                running, finished = running - 1, finished + 1
            except queue.Empty:
                yield counts
            while jobs and jobs[0][1].done() and not limits.met_by(counts):
                job, future = jobs.popleft()
                outcome = future.result()
                batch, rate = outcome.batch_size, (outcome.stop - job.start) / outcome.seconds
                pace.note(outcome.stop - job.start, outcome.seconds)
                # Jobs overlap on several workers, so a job is charged no more than the wait for it.
                previous, clock = clock, time.perf_counter()
                seconds = min(clock - previous, outcome.seconds)
                counts = _with_outcome(counts, job, outcome, limits.errors - counts.errors, seconds)
                yield counts
    finally:
        for _, future in jobs:
            future.cancel()


def _job_frames(counts: Counts, limits: Limits, planned: int, full: float, capacity: int) -> int:
    """A job's size: ``full``, or less towards the expected end so that all workers finish together."""
    frames_per_error = (counts.frames + 1) / (counts.errors + 1)
    end = min(limits.frames, counts.frames + (limits.errors - counts.errors) * frames_per_error)
    share = max((end - planned) / capacity, full / 8)
    return int(min(full, share, _MAX_JOB_FAILURES * frames_per_error))


def _with_outcome(counts: Counts, job: Job, outcome: Outcome, errors_left: int, seconds: float) -> Counts:
    """The totals after a job's frames, up to the one that brings the last error."""
    wrong = outcome.failures["frame"][outcome.failures["errors"] > 0]
    reaches_limit = len(wrong) >= errors_left
    stop = int(wrong[errors_left - 1]) + 1 if reaches_limit else outcome.stop
    counted, frames = outcome.failures["frame"] < stop, stop - job.start
    failures = {name: column[counted] for name, column in outcome.failures.items()}
    own = {name: column[:frames] for name, column in outcome.own_counts.items()}
    if failures["not_integer"].any():
        warn_of_fractions()
    for name, column in own.items():
        if not np.isfinite(column).all():
            warnings.warn(
                f"the count {name!r} is not finite in some frames, and so nor is its sum", stacklevel=1
            )
    return counts.extended(frames, seconds * frames / (outcome.stop - job.start), failures, own)
