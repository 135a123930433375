"""Runs the replicates of a curve's points, or finds them in the results file, until each point is precise."""

import time
from concurrent.futures import Future
from contextlib import closing
from typing import NamedTuple

from torchpolar.simulation.engine.pace import OutOfTime
from torchpolar.simulation.links import Point
from torchpolar.simulation.links.counting import warn_of_fractions
from torchpolar.simulation.rare.checks import DependsOnSigma
from torchpolar.simulation.rare.estimate import FEWEST_REPLICATES, Estimate, estimated
from torchpolar.simulation.rare.job import ReplicateJob
from torchpolar.simulation.rare.replicates import EFFORTS, Replicate
from torchpolar.simulation.results import Result
from torchpolar.simulation.session import Session, place_of

_JUDGED_AFTER = 1.05  # a point is judged again once its replicates have grown by this factor
_ROUGH = 0.15  # a precision that the fewest full replicates would overshoot, so that smaller ones come first
_BEFORE_MORE_EFFORT, _BEFORE_GIVING_UP = 4, 16  # replicates, if they have too few ancestors


class Goal(NamedTuple):
    precision: float
    replicates: int  # at most, at one effort


class _Progress:
    """The replicates of one point. They are taken in order, so that a seed always ends on the same one."""

    def __init__(self, session: Session, point: Point, blank: Result, goal: Goal) -> None:
        self.point, self.goal = point, goal
        self.taken: list[Replicate] = []
        _, self.blank, self.stream = session.locate(point, blank)
        self.known = self.stream.replicates() if self.stream else {}
        if self.stream and self.known:
            path = self.stream.store.path
            session.say(self.blank, f"goes on from {len(self.known)} replicates stored in {path}")
        self.start(EFFORTS[0])

    def start(self, effort: float) -> None:
        self.effort, self.judged, self.unfinished = effort, estimated(self.blank, [], ""), "skipped"
        self.taken = [each for each in self.taken if each.effort < effort]

    def lacks(self, number: int) -> bool:
        return (self.effort, number) not in self.known

    def add(self, replicate: Replicate) -> None:
        if replicate.has_fractions:
            warn_of_fractions()
        if self.lacks(replicate.number):
            self.known[replicate.key] = replicate
            if self.stream:
                self.stream.record_replicate(self.blank, replicate)

    def take(self, number: int) -> None:
        if not self.lacks(number):
            self.taken.append(self.known[self.effort, number])
            count = sum(each.effort == self.effort for each in self.taken)
            if count >= _JUDGED_AFTER * self.judged.replicates:
                self.judged = estimated(self.blank, self.taken, "", self.effort)

    @property
    def needs_more_effort(self) -> bool:
        patience = _BEFORE_GIVING_UP if self.effort == EFFORTS[-1] else _BEFORE_MORE_EFFORT
        return self.judged._needs_more_effort and self.judged.replicates >= patience

    @property
    def ending(self) -> str | None:
        """Why this point needs no more replicates, if it does not."""
        if self.judged.reliable and self.judged.precision <= self.goal.precision:
            return "precision"
        is_out_of_reach = self.judged._is_hopeless or (self.needs_more_effort and self.effort == EFFORTS[-1])
        return "out_of_reach" if is_out_of_reach else None

    @property
    def share_done(self) -> float:
        precise, count = (self.goal.precision / self.judged.precision) ** 2, self.judged.replicates
        return max(min(precise, count / FEWEST_REPLICATES), count / self.goal.replicates)

    def result(self) -> Estimate:
        if self.ending:
            return estimated(self.blank, self.taken, self.ending, self.effort)
        allowed = [each for _, each in sorted(self.known.items()) if each.number < self.goal.replicates]
        return estimated(self.blank, allowed, self.unfinished)


def estimate_curve(session: Session, points: list[tuple[Point, Result]], goal: Goal) -> None:
    """Add the points to ``session.results``. One run passes through all, if the decoder allows."""
    by_sigma = {point.channel.sigma: (point, blank) for point, blank in points}
    progress = {sigma: _Progress(session, *each, goal) for sigma, each in by_sigma.items()}
    try:
        _estimate(session, [progress[sigma] for sigma in sorted(progress, reverse=True)], goal)
    except DependsOnSigma:
        for each in progress.values():
            each.start(EFFORTS[0])
        for each in progress.values():
            _estimate(session, [each], goal)
    finally:
        session.results += [progress[point.channel.sigma].result() for point, _ in points]


def _estimate(session: Session, group: list[_Progress], goal: Goal) -> None:
    """Slower replicates with more frames gain far more than as many quick ones, once ancestors are few."""
    has_time, unfinished = time.monotonic() < session.deadline, "interrupted"
    try:
        for effort in _efforts(group, goal):
            for each in group:
                each.start(effort)
            _run(session, group, goal)
            if not any(each.needs_more_effort and not each.ending for each in group):
                break
            group = [each for each in group if not each.ending]
        unfinished = "max_replicates"
    except OutOfTime:
        unfinished = "time_limit" if has_time else "skipped"
    finally:
        for each in group:
            each.unfinished = unfinished


def _efforts(group: list[_Progress], goal: Goal) -> tuple[float, ...]:
    """A rough goal begins with small replicates, unless the file has begun with full ones."""
    has_begun_full = all(
        (EFFORTS[1], 0) in each.known and (EFFORTS[0], 0) not in each.known for each in group
    )
    return EFFORTS if goal.precision >= _ROUGH and not has_begun_full else EFFORTS[1:]


def _run(session: Session, group: list[_Progress], goal: Goal) -> None:
    """Replicates of one effort. Each passes through all of these points."""
    with session.line(place_of(group[-1].blank)) as show, closing(_Jobs(session, group, goal)) as jobs:
        for number in range(goal.replicates):
            if any(each.lacks(number) and not each.ending for each in group):
                for each, replicate in zip(group, jobs.outcome(number), strict=True):
                    each.add(replicate)
            for each in group:
                each.take(number)
            # A hard point must not cut short those that this effort can finish.
            if all(each.ending or each.needs_more_effort for each in group):
                return
            found = f"{group[-1].judged.error_rate:.1e} from {number + 1} replicates"
            show(min(each.share_done for each in group), found)


class _Jobs:
    """Keeps the pool busy with the replicates that come after the one that is wanted."""

    def __init__(self, session: Session, group: list[_Progress], goal: Goal) -> None:
        self.session, self.group, self.goal = session, group, goal
        self.futures: dict[int, Future[list[Replicate]]] = {}

    def outcome(self, number: int) -> list[Replicate]:
        pool, points = self.session.pool, tuple(each.point for each in self.group)
        if (seconds := self.session.deadline - time.monotonic()) <= 0 and number not in self.futures:
            raise OutOfTime
        for ahead in range(number, min(number + pool.capacity(), self.goal.replicates)):
            if ahead not in self.futures and any(each.lacks(ahead) for each in self.group):
                self.futures[ahead] = pool.submit(ReplicateJob(points, self.group[0].effort, ahead, seconds))
        return self.futures.pop(number).result()

    def close(self) -> None:
        for future in self.futures.values():
            future.cancel()
