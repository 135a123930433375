"""Finds the stored counts of a task in a results file, and appends new ones."""

import dataclasses
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from io import FileIO
from pathlib import Path

from torchpolar._files import StrPath, check_file_size
from torchpolar.simulation.counts import Counts, is_possible
from torchpolar.simulation.engine.jobs import Limits
from torchpolar.simulation.identity.behaviour import same_name
from torchpolar.simulation.identity.digests import twelve_digits
from torchpolar.simulation.identity.task import Task, stream_of
from torchpolar.simulation.rare.replicates import Replicate
from torchpolar.simulation.results import Result
from torchpolar.simulation.storage.csv_format import Row, Sheet, parse
from torchpolar.simulation.storage.merging import chain, replicates_of

if sys.platform != "win32":
    import fcntl


@dataclasses.dataclass
class Stream:
    """The frames of one task and seed in a file. ``task`` and ``curve`` are the names that the file uses."""

    store: "Store"
    task: str
    curve: str
    seed: int
    draws: str
    names: set[str]  # of this stream, under each name that its task has in the file
    saved: int = 0

    def resume(self, limits: Limits) -> Counts:
        """The furthest stored totals that a fresh run with these limits would also reach."""
        rows = self._rows()
        on_error = {row.first_frame + row.result.frames for row in rows if row.result.status == "max_errors"}
        # With exactly the last error, a fresh run stops on that error's frame and not at the row's end.
        reached = (
            counts
            for frames, counts in chain(rows).items()
            if frames <= limits.frames and counts.errors < limits.errors + (frames in on_error)
        )
        counts = max(reached, key=lambda counts: counts.frames)
        self.saved = counts.frames
        return counts

    def record(self, total: Result) -> None:
        """Append the part of ``total`` that the file lacks, so that its columns still add up."""
        if total.frames <= self.saved:
            return
        with self.store.open() as file:
            totals = chain(self._rows())
            first = max(totals)
            new = Counts.of(total) - totals[first]
            if new.frames > 0 and is_possible(new, total._symbols):
                result = dataclasses.replace(total, **vars(new))
                self.store.append(
                    file, Row(result, first, stream_of(self.task, self.seed, self.draws), self.seed)
                )
            elif new.frames > 0:
                warnings.warn(
                    f"{self.store.path} holds other counts for the same frames, so these are not saved: "
                    "the decoder does not always give the same answer, or the file was edited",
                    stacklevel=1,
                )
        self.saved = total.frames

    def replicates(self) -> dict[tuple[float, int], Replicate]:
        """Those of ``simulate_rare``."""
        return replicates_of(self._rows())

    def record_replicate(self, blank: Result, replicate: Replicate) -> None:
        """Append a row with no frames, so that it adds to no count."""
        result = dataclasses.replace(blank, status="estimate", seconds=replicate.seconds)
        stream = stream_of(self.task, self.seed, self.draws)
        with self.store.open() as file:
            self.store.append(file, Row(result, 0, stream, self.seed, replicate=replicate))

    def is_drawn_anew(self) -> bool:
        """Whether the file has this task and seed, but drawn in another way."""
        other = stream_of(self.task, self.seed)
        return other not in self.names and any(row.stream == other for row in self.store.sheet.rows)

    def _rows(self) -> list[Row]:
        return [row for row in self.store.sheet.rows if row.stream in self.names]


class Store:
    """A results file that other runs may be writing to as well."""

    def __init__(self, path: StrPath) -> None:
        self.path = Path(path)
        self.sheet = Sheet()
        self.stamp: tuple[int, int, int] | None = None
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.open():  # an unreadable or unwritable file stops the run before any work
            pass

    def stream(self, task: Task, seed: int, draws: str) -> Stream:
        """The stream of a task. If the file knows the task by another name, new rows get that name."""
        with self.open():
            stored = {(row.result.task, row.result.noise): row.result for row in self.sheet.rows}.values()
        names = [result.task for result in stored if task.owns(result)] or [task.name]
        curve = next((result._curve for result in stored if same_name(result._curve, task.curve)), task.curve)
        return Stream(self, names[0], curve, seed, draws, {stream_of(name, seed, draws) for name in names})

    def has_curve(self, name: str) -> bool:
        return any(same_name(curve, name) for curve in {row.result._curve for row in self.sheet.rows})

    def has_other_task(self, point: Result) -> bool:
        """Whether the file has a point's label on another experiment, and nothing of the point's own task."""
        stored, noise = [row.result for row in self.sheet.rows], twelve_digits(point.noise or 0)
        return all(result.task != point.task for result in stored) and any(
            not same_name(result._curve, point._curve) or twelve_digits(result.noise or 0) == noise
            for result in stored
            if result.label == point.label
        )

    def append(self, file: FileIO, row: Row) -> None:
        """Add a row to the file that ``open`` gave."""
        self._write(file, self.sheet.encode(row))
        if self.sheet.header:  # otherwise the next use reads the new file
            self.sheet.rows.append(row)
            self.sheet.length, self.sheet.open_line, self.stamp = file.tell(), False, _stamp(file)

    def _write(self, file: FileIO, data: bytes) -> None:
        try:
            if file.seek(0, os.SEEK_END) > self.sheet.length:
                file.truncate(self.sheet.length)  # a torn line
            while data:
                data = data[file.write(data) :]
            os.fsync(file.fileno())
        except OSError as error:
            with suppress(OSError):
                file.truncate(self.sheet.length)
            message = f"{error.strerror}; earlier counts are safe, and the same run goes on from them"
            raise OSError(error.errno, message, str(self.path)) from error

    @contextmanager
    def open(self) -> Iterator[FileIO]:
        """Lock the file, and read it again if anyone else has changed it."""
        with FileIO(self.path, "a+") as file:
            if sys.platform != "win32":
                with suppress(OSError):  # some network file systems have no locks; rows may then overlap
                    fcntl.flock(file, fcntl.LOCK_EX)
            if (stamp := _stamp(file)) != self.stamp:
                check_file_size(self.path)
                file.seek(0)
                self.sheet, self.stamp = parse(file.read(stamp[1]), self.path), stamp
            yield file


def _stamp(file: FileIO) -> tuple[int, int, int]:
    status = os.fstat(file.fileno())
    return status.st_ino, status.st_size, status.st_mtime_ns
