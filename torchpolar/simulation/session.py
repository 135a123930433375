"""Measures points one after another, saving counts and showing progress as they come."""

import dataclasses
import importlib.util
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, ProgressColumn, TextColumn, TimeElapsedColumn
from rich.progress import Task as Line
from rich.text import Text

from torchpolar._files import StrPath
from torchpolar.kernels.compiling import COMPILER
from torchpolar.simulation.axes import AXES
from torchpolar.simulation.counts import Counts
from torchpolar.simulation.engine.chunks import draws_on
from torchpolar.simulation.engine.jobs import Limits, advance
from torchpolar.simulation.engine.pace import OutOfTime
from torchpolar.simulation.engine.pools import Pool, local_pool
from torchpolar.simulation.experiment import Experiment, Options
from torchpolar.simulation.identity.corrections import reason_for_new_code
from torchpolar.simulation.identity.task import Task, Tasks
from torchpolar.simulation.links import Point
from torchpolar.simulation.results import Result, Results
from torchpolar.simulation.storage.store import Store, Stream
from torchpolar.simulation.tables import printable

# Saves thin out as a point goes on, which keeps a billion frames to a few hundred rows.
_FIRST_SAVE_SECONDS, _LAST_SAVE_SECONDS = 0.25, 30.0


class Session:
    """An experiment with its workers, its results file and its progress bar."""

    def __init__(
        self, experiment: Experiment, pool: Pool, store: Store | None, bar: Progress, deadline: float
    ) -> None:
        self.runner, self.seed = experiment.runner, experiment.points.seed
        self.pool, self.store, self.bar, self.deadline = pool, store, bar, deadline
        self.tasks = Tasks(
            self.runner, experiment.points, pool.observe, deadline, store is not None, experiment.is_rare
        )
        self.results: list[Result] = []
        self.warned = False

    def measure(
        self, point: Point, blank: Result, limits: Limits, at_limit: str, skip: bool = False
    ) -> Result:
        """Add one point to ``results``. If it is skipped or the time is up, only its stored counts are found.

        ``at_limit`` is the status of a point that ends at its frame limit.
        """
        skip = skip or time.monotonic() >= self.deadline
        with self.line(place_of(blank)) as show:
            counts, (task, blank, stream) = Counts.of(blank), self.locate(point, blank)
            if stream:
                counts += stream.resume(limits)
                self._report(stream, task, blank, counts, limits)
            withheld = dict.fromkeys(self.runner.link._withheld(point.channel))

            def result(unfinished: str) -> Result:
                status = at_limit if counts.frames >= limits.frames else unfinished
                status = "max_errors" if counts.errors >= limits.errors else status
                totals: dict[str, Any] = vars(counts) | withheld
                return dataclasses.replace(blank, **totals, status=status)

            if skip:
                self.results.append(result("skipped"))
                return self.results[-1]
            began, wait = COMPILER.idle_clock(), _FIRST_SAVE_SECONDS
            ending = "interrupted"
            try:
                with closing(advance(self.runner, self.pool, point, counts, limits)) as totals:
                    for counts in totals:
                        done = max(counts.frames / limits.frames, counts.errors / limits.errors)
                        show(done, f"{counts.errors:,} errors in {counts.frames:,}")
                        if time.monotonic() >= self.deadline:
                            raise OutOfTime
                        if stream and (elapsed := COMPILER.idle_clock() - began) >= wait:
                            stream.record(result(""))
                            wait = elapsed + min(max(elapsed / 10, _FIRST_SAVE_SECONDS), _LAST_SAVE_SECONDS)
            except OutOfTime:
                ending = "time_limit"
            finally:
                self.results.append(result(ending))
                if stream:
                    stream.record(self.results[-1])
        return self.results[-1]

    def locate(self, point: Point, blank: Result) -> tuple[Task, Result, Stream | None]:
        """A point's task, its blank result under that name, and its stream in the results file."""
        task = self.tasks.at(point)
        if not self.store:
            return task, dataclasses.replace(blank, task=task.name, _curve=task.curve), None
        if self.tasks.gave_up:
            self._warn(
                "the time limit is too short for the check of this decoder's behaviour, so no stored "
                "counts are resumed, and the new ones are stored as a curve of their own"
            )
        stream = self.store.stream(task, self.seed, draws_on(self.runner.device))
        return task, dataclasses.replace(blank, task=stream.task, _curve=stream.curve), stream

    @contextmanager
    def line(self, place: str) -> Iterator[Callable[[float, str], None]]:
        """A line of the progress bar. It gives a function that shows the share done and what was found."""
        line = self.bar.add_task(place, total=1.0, found="")
        try:
            yield lambda done, found: self.bar.update(line, completed=done, found=found)
        finally:
            self.bar.remove_task(line)

    def say(self, blank: Result, text: str) -> None:
        self.bar.console.print(Text(printable(f"{blank.label}, {place_of(blank)}: {text}")), soft_wrap=True)

    def _report(self, stream: Stream, task: Task, blank: Result, stored: Counts, limits: Limits) -> None:
        """Say what the results file holds for this point."""
        path = stream.store.path
        if stored.frames:
            action = "already has" if limits.met_by(stored) else "resumes from"
            self.say(blank, f"{action} {stored.frames:,} frames stored in {path}")
        elif stream.is_drawn_anew():
            self.say(
                blank,
                f"{path} has other frames of this task, from an earlier release. "
                "This run starts from frame 0, and read_results and torchpolar plot add the two",
            )
        elif task.reasons and stream.store.has_curve(task.former_curve):
            self._warn(
                f"{path} has counts of {blank.label!r} from an earlier release, but "
                f"{' and '.join(task.reasons)}. So this run starts from frame 0, and those are kept apart"
            )
        elif not self.warned and stream.store.has_other_task(blank):
            cause = reason_for_new_code(self.runner.link._source)
            self._warn(
                f"{path} has the label {blank.label!r} under another task, so this run starts from frame 0. "
                "The stored counts are kept apart: their code, decoder, channel or counts were not the same"
                + (f". Note that {cause}" if cause else "")
            )

    def _warn(self, message: str) -> None:
        """One warning is enough for a whole curve."""
        if not self.warned:
            self.warned = True
            warnings.warn(message, stacklevel=1)


def place_of(result: Result) -> str:
    return f"{AXES[result._axis].title} {getattr(result, result._axis):.6g}"


class _CountsColumn(ProgressColumn):
    def render(self, task: Line) -> Text:
        return Text("compiling" if COMPILER.active else task.fields["found"])


def _can_draw_bar(console: Console) -> bool:
    """In a notebook, Rich needs ipywidgets, and without it warns at every refresh."""
    if console.is_jupyter:
        return importlib.util.find_spec("ipywidgets") is not None
    return console.is_terminal


@contextmanager
def open_session(
    experiment: Experiment, out: StrPath | None, options: Options, deadline: float
) -> Iterator[Session]:
    """Open the file, the workers and the progress bar. On Ctrl-C, print the table so far."""
    console, runner, channel = Console(stderr=True), experiment.runner, experiment.points.example.channel
    if advice := runner.link._advice(channel):
        warnings.warn(advice, stacklevel=4)
    store = None if out is None else Store(out)
    bar = Progress(
        TextColumn("{task.description}"),
        BarColumn(),
        _CountsColumn(),
        TimeElapsedColumn(),
        console=console,
        refresh_per_second=4,
        transient=True,
        redirect_stdout=False,
    )
    session = None
    try:
        with ExitStack() as stack:
            if options.get("cluster") is None:
                pool = stack.enter_context(
                    local_pool(runner, deadline, threaded=runner.is_thread_safe(channel))
                )
            else:
                from torchpolar.simulation.engine.cluster import cluster_pool

                pool = stack.enter_context(cluster_pool(runner, deadline, channel, options["cluster"]))
            if options.get("progress", True) and _can_draw_bar(console):
                stack.enter_context(bar)
            yield (session := Session(experiment, pool, store, bar, deadline))
    except KeyboardInterrupt:
        print(Results(session.results if session else ()), flush=True)
        raise
