"""Adds up the rows of results files, with no frame counted twice.

The frames of one task and seed form a stream, and they are the same in every run. Rows say which
stretch of the stream they cover, so chaining them from frame 0 gives the totals at each row's end,
however often a stretch was written.
"""

import warnings
from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import Any

from torchpolar._files import StrPath, check_file_size
from torchpolar.kernels.compiling import collector_paused
from torchpolar.simulation.axes import NOISE
from torchpolar.simulation.counts import Counts
from torchpolar.simulation.engine.chunks import DRAWS
from torchpolar.simulation.identity.behaviour import same_name
from torchpolar.simulation.identity.digests import twelve_digits
from torchpolar.simulation.identity.task import stream_of
from torchpolar.simulation.rare.estimate import estimated
from torchpolar.simulation.rare.replicates import Replicate
from torchpolar.simulation.results import Result, Results, curves
from torchpolar.simulation.storage import upgrades
from torchpolar.simulation.storage.csv_format import Row, parse

_NOTHING = Counts()

Located = tuple[StrPath, Row]


def read_results(*paths: StrPath) -> Results:
    """Read results files into one result for each task, by curve and then by falling noise.

    Counts from different seeds add. Frames that appear in several rows or files count once. The
    replicates of ``simulate_rare`` add likewise, to an ``Estimate`` that stands apart from the task's counts.
    """
    with collector_paused():
        return _merged([(path, row) for path in paths for row in _rows(path)])


def _rows(path: StrPath) -> list[Row]:
    check_file_size(path)
    return parse(Path(path).read_bytes(), path).rows


def _merged(located: list[Located]) -> Results:
    rows = [row for _, row in located]
    task_names, curve_names = _task_names(rows), _first_names(row.result._curve for row in rows)
    tasks: dict[str, list[Row]] = {}
    totals: dict[str, Counts] = {}
    replicates: dict[str, list[Replicate]] = {}
    for task, stream in _streams(located, task_names):
        stream_totals = chain(row for _, row in stream)
        _warn_of_misfits(stream, stream_totals)
        tasks.setdefault(task, []).extend(row for _, row in stream)
        replicates.setdefault(task, []).extend(replicates_of(row for _, row in stream).values())
        counts = stream_totals[max(stream_totals)]
        totals[task] = totals[task] + counts if task in totals else counts
    # A curve that was given a new label and then extended is still one curve.
    labels = {curve_names[each[-1].result._curve]: each[-1].result.label for each in tasks.values()}
    merged: list[Result] = []
    for task, each in tasks.items():
        # A point that was extended by its noise keeps its axis.
        placed = next((row for row in reversed(each) if row.result._axis != NOISE.key), each[-1]).result
        curve = curve_names[each[-1].result._curve]
        fields: dict[str, Any] = vars(placed) | vars(totals[task])
        fields |= {"task": task, "_curve": curve, "label": labels[curve], "status": "stored"}
        if totals[task].frames:
            merged.append(Result(**fields))
        if replicates[task]:
            merged.append(estimated(Result(**fields), replicates[task], "stored"))
    _warn_of_doubtful_counts(located)
    in_order = (sorted(points, key=lambda r: -(r.noise or 0)) for points in curves(merged).values())
    return Results(result for points in in_order for result in points)


def _streams(located: list[Located], task_names: dict[str, str]) -> list[tuple[str, list[Located]]]:
    """The rows of each stream, with the name of its task."""
    # Streams need comparing only where a task has two names. A spreadsheet may round a seed, but the
    # stream's name shows whether it is still right.
    renamed = {name for task, first in task_names.items() if task != first for name in (task, first)}
    claims = {(row.result.task, row.seed) for _, row in located if row.result.task in renamed}
    seeds = {
        stream_of(task, seed, draws): (seed, draws)
        for task, seed in claims
        if seed is not None
        for draws in DRAWS
    }
    streams: dict[tuple[str, Hashable], list[Located]] = {}
    for path, row in located:
        # With the seed unknown, its frames might be counted already under the task's other name.
        task = task_names[row.result.task] if row.stream in seeds else row.result.task
        streams.setdefault((task, seeds.get(row.stream, row.stream)), []).append((path, row))
    return [(task, rows) for (task, _), rows in streams.items()]


def chain(rows: Iterable[Row]) -> dict[int, Counts]:
    """The counts of a stream's first f frames, for each f that its rows reach without a gap."""
    totals = {0: _NOTHING}
    for row in sorted(rows, key=lambda row: row.first_frame):
        if row.first_frame in totals:
            totals.setdefault(row.first_frame + row.result.frames, totals[row.first_frame] + row.counts)
    return totals


def replicates_of(rows: Iterable[Row]) -> dict[tuple[float, int], Replicate]:
    """A stream's replicates by their key. Of two with one key, the first counts."""
    found: dict[tuple[float, int], Replicate] = {}
    for row in rows:
        if row.replicate:
            found.setdefault(row.replicate.key, row.replicate)
    return dict(sorted(found.items()))


def _first_names(names: Iterable[str]) -> dict[str, str]:
    """For each name, the first one that stands for the same behaviour."""
    firsts: dict[str, list[str]] = {}
    found = {}
    for name in dict.fromkeys(names):
        earlier = firsts.setdefault(name.partition(".")[0], [])
        found[name] = next((first for first in earlier if same_name(first, name)), name)
        earlier += [name] * (found[name] == name)
    return found


def _task_names(rows: list[Row]) -> dict[str, str]:
    """For each task, the name under which it is added up."""
    names = _first_names(row.result.task for row in rows)
    if all(row.version > 1 for row in rows):
        return names
    first_rows = {row.result.task: row for row in sorted(rows, key=lambda row: row.version)[::-1]}
    points: dict[tuple[str, str, str], list[list[Row]]] = {}
    for task in names:
        row = first_rows[task]
        if "." not in task:
            groups = points.setdefault(
                (row.result._curve, row.result.channel, twelve_digits(row.result.noise or 0)), []
            )
            group = next(
                (each for each in groups if all(upgrades.may_be_one_task(row, other) for other in each)), []
            )
            groups += [group] * (not group)
            group.append(row)
            names[task] = group[0].result.task
    return names


def _warn_of_doubtful_counts(located: list[Located]) -> None:
    for path, row in located:
        if upgrades.has_doubtful_ml_errors(row.result, row.version):
            warnings.warn(
                f"{path}, line {row.line}: an earlier release counted ml_errors from the LLRs of the channel "
                f"{row.result.channel}. They bound maximum likelihood only if those LLRs are exact",
                stacklevel=4,
            )
            return


def _warn_of_misfits(rows: list[Located], totals: dict[int, Counts]) -> None:
    reached, is_repeated = max(totals), len(rows) >= len(totals)  # or else each row gave one total
    for path, row in rows:
        stop = row.first_frame + row.result.frames
        if stop > reached:
            problem = f"frames from {reached} on are left out, as the row that starts there is missing"
        elif (
            is_repeated and row.first_frame in totals and totals[row.first_frame] + row.counts != totals[stop]
        ):
            problem = "another row counts the same frames differently, and that one is used"
        else:
            continue
        warnings.warn(f"{path}, line {row.line}: {problem}", stacklevel=4)
        return
