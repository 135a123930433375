"""Error rates below the reach of plain simulation."""

import warnings
from collections.abc import Iterable
from typing import Any, Unpack

from torchpolar import _checks
from torchpolar._files import StrPath
from torchpolar._modules import is_ours, uncompiled
from torchpolar.codes import BinaryCode
from torchpolar.lattice import Lattice
from torchpolar.modulation import SignalCode
from torchpolar.simulation.axes import AXES
from torchpolar.simulation.experiment import Options, checked_experiment, checked_points, deadline_after
from torchpolar.simulation.links import Link, Point, link_for
from torchpolar.simulation.links.base import SourceLink
from torchpolar.simulation.points import channel_name
from torchpolar.simulation.rare.curve import Goal, estimate_curve
from torchpolar.simulation.rare.estimate import Estimate
from torchpolar.simulation.results import Results
from torchpolar.simulation.session import open_session, place_of

LONGEST = 2**14
_ARGUMENTS = (*AXES, "precision", "max_replicates", "seed", "out", "time_limit")


def simulate_rare(
    source: Lattice | BinaryCode | SignalCode,
    decoder: Any,
    *,
    vnr_db: float | Iterable[float] | None = None,
    ebn0_db: float | Iterable[float] | None = None,
    esn0_db: float | Iterable[float] | None = None,
    snr_db: float | Iterable[float] | None = None,
    noise: float | Iterable[float] | None = None,
    precision: float = 0.1,
    max_replicates: int = 500,
    seed: int = 0,
    out: StrPath | None = None,
    time_limit: float | None = None,
    **options: Unpack[Options],
) -> Results:
    """Estimate word error rates such as 1e-12 over Gaussian noise, for any decoder.

    It collects failing frames where errors are common, and follows them as the noise falls to each point's.
    Independent runs of this, the replicates, give the interval. One run gives all the points if the decoder's
    answers do not depend on the σ that it is told. Otherwise each point has its own runs, at its own σ.

    The arguments are those of :func:`simulate`, without ``counts`` and the limits on frames and errors. The
    channel must be ``AWGN``, or ``BPSKAWGN`` for a binary code.

    Args:
        source: A lattice, a binary code or a ``SignalCode``, with n up to 16,384.
        precision: A point ends once it is reliable and its relative standard error is this small. At 0.1,
            the 95% interval is about ±20%. From 0.15 up the replicates are smaller, for a slow decoder.
        max_replicates: Or else it ends after so many replicates of one effort. Where the failing frames have
            too few ancestors, the replicates start again with more effort, at up to 16 times the cost.
        out: A results file that takes each replicate as it comes. It may also hold counted points.

    Returns:
        One :class:`Estimate` for each point, in the order given. Any that is not ``reliable`` warns.

    >>> import torchpolar as tp
    >>> code = tp.PolarCode(2, [1])  # the repetition code, whose rate is Q(√20) = 3.9e-6
    >>> (point,) = simulate_rare(code, tp.SCDecoder(code), ebn0_db=10)
    >>> point.reliable, point.interval[0] < 3.9e-6 < point.interval[1]
    (True, True)
    """
    deadline = deadline_after(time_limit)
    _check_source(link_for(source))
    if options.get("counts") is not None:
        raise TypeError(
            "counts is for simulate alone: simulate_rare decodes only frames that are near failing"
        )
    experiment = checked_experiment(source, decoder, seed, options, _ARGUMENTS)._replace(is_rare=True)
    _check_channel(experiment.runner.link, experiment.points.example)
    goal = Goal(_precision(precision), _checks.integer("max_replicates", max_replicates, 1, 10**6))
    axis, values = checked_points(vnr_db=vnr_db, ebn0_db=ebn0_db, noise=noise, esn0_db=esn0_db, snr_db=snr_db)
    points = [experiment.point(axis, value) for value in values]
    for point, _ in points:
        _check_channel(experiment.runner.link, point)
    with open_session(experiment, out, options, deadline) as session:
        estimate_curve(session, points, goal)
    for result in session.results:
        if isinstance(result, Estimate) and not result.reliable:
            warnings.warn(
                f"the estimate at {place_of(result)} is not reliable, as {result.reason}", stacklevel=2
            )
    return Results(session.results)


def _check_source(link: Link) -> None:
    if not isinstance(link, SourceLink):
        raise TypeError(
            f"simulate_rare must choose the noise itself, but the link {type(link).__name__} draws its own: "
            "give a lattice, a binary code or a SignalCode"
        )
    if link.n > LONGEST:
        raise ValueError(f"simulate_rare takes n up to {LONGEST:,}, got {link.n:,}")


def _check_channel(link: Link, point: Point) -> None:
    if not is_ours(point.channel, link.default_channel):
        raise ValueError(
            f"simulate_rare does not cover the channel {channel_name(uncompiled(point.channel))}: it needs "
            f"the law of the noise, so a {link._NOUN} must go over {link.default_channel.__name__} itself"
        )


def _precision(precision: float) -> float:
    if _checks.positive("precision", precision) >= 1:
        raise ValueError(f"precision is a relative standard error below 1, such as 0.1, got {precision!r}")
    return float(precision)
