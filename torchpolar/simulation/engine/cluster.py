"""Runs jobs on Dask distributed. Only this module imports Dask."""

import ctypes
import functools
import platform
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from typing import Any

from torchpolar.simulation.engine.pace import OutOfTime
from torchpolar.simulation.engine.pools import Pool, Work
from torchpolar.simulation.engine.runner import Runner
from torchpolar.simulation.identity.behaviour import Observation, observe
from torchpolar.simulation.identity.references import users_code
from torchpolar.simulation.links import Point

try:
    import cloudpickle  # type: ignore[import-untyped]
    import distributed
except ImportError as error:
    raise ImportError("a cluster needs Dask: install torchpolar with its cluster extra") from error

_JOBS_PER_SECOND = 50  # over the whole cluster, well below what a scheduler can take
_CENSUS_SECONDS = 2.0
_WAIT_SECONDS = 0.2
_LEAVING_SECONDS = 2.0  # for the workers to drop their copies of the runner
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from malloc.h
_ADVICE = "give every worker the same files and environment, and restart the workers after a change"


class _Delivery(distributed.WorkerPlugin):
    """Brings the runner once to every worker, including those that join later."""

    def __init__(self, runner: Runner, channel: Any) -> None:
        self.pickled = cloudpickle.dumps((runner, channel))
        self.code = users_code((runner.link._source, runner.decoder, runner.counts, channel))
        self.runners: dict[int, Runner] = {}
        self.checked: set[str] = set()  # the threads and points that have passed the check of behaviour

    def runner(self) -> Runner:
        """This thread's own copy, as a user's decoder may keep state."""
        thread = threading.get_ident()
        if thread not in self.runners:
            runner, channel = cloudpickle.loads(self.pickled)
            # A pickle only names what is in a file, and a worker keeps the version that it imported first.
            for name, value in users_code(
                (runner.link._source, runner.decoder, runner.counts, channel)
            ).items():
                if self.code.get(name, value) != value:
                    raise ValueError(f"a worker holds another version of {name}: {_ADVICE}")
            runner.prepare()
            _keep_freed_memory()
            self.runners[thread] = runner
        return self.runners[thread]


def _keep_freed_memory() -> None:
    """Dask sets glibc to give back all freed memory, and faulting it in again triples a frame's cost."""
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 64 << 20)


def _run(name: str, pickled: bytes, expected: Observation | None) -> Any:
    delivery, job = distributed.get_worker().plugins[name], cloudpickle.loads(pickled)
    runner = delivery.runner()
    if expected is not None and (mark := f"{threading.get_ident()} {job.point.key}") not in delivery.checked:
        if not observe(runner, job.point).matches(expected):
            raise ValueError(f"a worker's copy of the decoder or channel behaves differently: {_ADVICE}")
        delivery.checked.add(mark)
    return job.run(runner)


def _observe(name: str, pickled: bytes) -> Observation:
    return observe(distributed.get_worker().plugins[name].runner(), cloudpickle.loads(pickled))


def _waiting_for(call: Callable[[], Any], deadline: float) -> Any:
    """``call()``, which may wait for a worker or a scheduler that never answers."""
    future: Future[Any] = Future()

    def run() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    while not wait([future], _WAIT_SECONDS).done:
        if time.monotonic() >= deadline:
            raise OutOfTime
    return future.result()


class _RemoteJob:
    """A job's future. Its outcome must be fetched from a worker, so that wait has the deadline too."""

    def __init__(self, future: Any, deadline: float) -> None:
        self.done, self.cancel, self.add_done_callback = future.done, future.cancel, future.add_done_callback
        self.result = functools.partial(_waiting_for, future.result, deadline)


class Cluster:
    """Jobs depend on nothing, so the scheduler gives a lost worker's jobs to the others."""

    def __init__(self, cluster: Any, runner: Runner, channel: Any, deadline: float) -> None:
        self.runner, self.deadline, self.name = runner, deadline, f"torchpolar-{uuid.uuid4().hex}"
        self.address = cluster if isinstance(cluster, str) else None
        self.client: Any = cluster if self.address is None else None
        self.delivery: _Delivery | None = _Delivery(runner, channel)  # until the workers have it
        self.threads, self.counted = 1, -_CENSUS_SECONDS
        self.expected: dict[str, Observation] = {}  # by a point's key, how every worker must behave there

    def submit(self, job: Work) -> Any:
        future = self._submit(_run, cloudpickle.dumps(job), self.expected.get(job.point.key))
        return _RemoteJob(future, self.deadline)

    def observe(self, point: Point, deadline: float) -> Observation:
        if self.runner.has_device:
            with self.runner.prepared():
                self.expected[point.key] = observe(self.runner, point, deadline)
        else:  # with no GPU here, the first worker speaks for this process
            answer = self._submit(_observe, cloudpickle.dumps(point))
            self.expected[point.key] = _waiting_for(answer.result, deadline)
        return self.expected[point.key]

    def capacity(self) -> int:
        if time.monotonic() - self.counted > _CENSUS_SECONDS:
            if not (threads := sum(_waiting_for(self._connected().nthreads, self.deadline).values())):
                warnings.warn(
                    "the cluster has no workers, so the simulation is waiting for one", stacklevel=1
                )
            self.threads = max(1, threads)
            self.counted = time.monotonic()
        return 2 * self.threads

    def job_seconds(self) -> float:
        return max(0.5, self.threads / _JOBS_PER_SECOND)

    def close(self) -> None:
        """Take the runner back from the workers, without waiting for one that is stuck."""
        if self.client is None or self.client.status != "running":
            return
        # A worker that is going takes its copy along.
        with suppress(OSError, KeyError, ValueError, OutOfTime):
            leave = functools.partial(self.client.unregister_worker_plugin, self.name)
            _waiting_for(leave, time.monotonic() + _LEAVING_SECONDS)
        if self.address is not None:
            with suppress(OutOfTime):
                _waiting_for(self.client.close, time.monotonic() + _LEAVING_SECONDS)

    def _submit(self, function: Any, *arguments: Any) -> Any:
        return self._connected().submit(function, self.name, *arguments, key=f"simulate-{uuid.uuid4().hex}")

    def _connected(self) -> Any:
        """The client, once every worker has the runner."""
        if self.client is None:
            connect = functools.partial(distributed.Client, self.address, set_as_default=False)
            self.client = _waiting_for(connect, self.deadline)
        if self.delivery is not None:
            deliver = functools.partial(self.client.register_plugin, self.delivery, name=self.name)
            _waiting_for(deliver, self.deadline)
            self.delivery = None
        return self.client


@contextmanager
def cluster_pool(runner: Runner, deadline: float, channel: Any, cluster: Any) -> Iterator[Pool]:
    """A pool on a ``Client``, or on the scheduler at an address."""
    if not isinstance(cluster, distributed.Client) and not (isinstance(cluster, str) and cluster.strip()):
        raise TypeError(f"cluster must be a scheduler's address or a Dask Client, got {cluster!r}")
    pool = Cluster(cluster, runner, channel, deadline)
    try:
        yield pool
    except (distributed.KilledWorker, distributed.client.FutureCancelledError) as error:
        raise ConnectionError(f"the cluster dropped a job: {error}") from error
    finally:
        pool.close()
