"""The error-rate curve of a lattice, a code or a link."""

import math
import warnings
from collections.abc import Callable, Iterable
from typing import Any, Unpack

from torchpolar import _checks
from torchpolar._files import StrPath
from torchpolar.codes import BinaryCode
from torchpolar.lattice import ConstructionD
from torchpolar.modulation import SignalCode
from torchpolar.simulation.axes import AXES
from torchpolar.simulation.engine.jobs import Limits
from torchpolar.simulation.experiment import Options, checked_experiment, checked_points, deadline_after
from torchpolar.simulation.links import Link
from torchpolar.simulation.results import Results
from torchpolar.simulation.session import open_session

Source = ConstructionD | BinaryCode | SignalCode | Link

MAX_FRAMES = 10**15

_ARGUMENTS = (*AXES, "max_frames", "max_errors", "seed", "out", "floor", "time_limit")


def simulate(
    lattice: Source,
    decoder: Any,
    *,
    vnr_db: float | Iterable[float] | None = None,
    ebn0_db: float | Iterable[float] | None = None,
    esn0_db: float | Iterable[float] | None = None,
    snr_db: float | Iterable[float] | None = None,
    noise: float | Iterable[float] | None = None,
    max_frames: int = 1_000_000,
    max_errors: int | None = 100,
    seed: int = 0,
    out: StrPath | None = None,
    floor: float | None = None,
    time_limit: float | None = None,
    **options: Unpack[Options],
) -> Results:
    """Measure the word error rate at each noise level, with random transmitted words.

    One seed gives the same counts for any threads, batch size, cluster or interruptions.

    Args:
        lattice: A lattice, a binary code, a ``SignalCode`` or a ``Link``.
        decoder: Any module or function, ``(y, sigma) -> points`` for a lattice, ``llr -> message``
            or ``llr -> codeword`` for a binary code, and ``(y, sigma) -> message`` for a signal code.
            It runs in evaluation mode without gradients.
        vnr_db: The points, for a lattice.
        ebn0_db: The points, for a binary code or a signal code.
        esn0_db: The same, for a binary code.
        snr_db: The same, for a signal code.
        noise: The points as the channel's own parameter, σ or p. Give one of these five.
        max_frames: A point ends after exactly this many frames,
        max_errors: or on the frame that brings this many word errors. None sets no such limit.
        seed: Runs with different seeds are independent, and their counts add.
        out: A CSV file that takes the counts as they come. A run goes on from what it holds.
        floor: Once a point's error rate is below this, points with less noise are skipped. No point
            takes more than ``max_errors / floor`` frames.
        time_limit: Seconds for the whole call. Points that it does not reach are skipped.
        channel: Makes the channel from σ or p. The default is ``AWGN``, or ``BPSKAWGN`` for a binary
            code.
        counts: A function ``(sent, decoded) -> {name: tensor [frames]}``. The sums over all frames are
            ``result.counts[name]``.
        label: The curve's name.
        task_name: Vouches that runs with this name are one experiment, whatever the names and weights of
            your own functions and modules. They must still behave alike on a few fixed frames.
        device: Where everything runs. The default is the decoder's device.
        dtype: ``torch.float32``, the default unless the decoder's weights are ``torch.float64``.
        batch_size: The frames in each call of the decoder. The default suits the cache or free GPU memory.
        cluster: A Dask ``Client``, or a scheduler's address.
        progress: Whether to show a progress bar on a terminal, or in a notebook that has ipywidgets.

    Returns:
        One :class:`Result` for each point, in the order given. Print them for a table.

    >>> import torchpolar as tp
    >>> lattice = tp.ConstructionD([tp.PolarCode(4, [3])])
    >>> (point,) = simulate(lattice, tp.MultistageDecoder(lattice), vnr_db=0.0, max_errors=50)
    >>> point.errors, point.status
    (50, 'max_errors')
    """
    deadline = deadline_after(time_limit)
    experiment = checked_experiment(lattice, decoder, seed, options, _ARGUMENTS)
    limits = Limits(
        _checks.integer("max_frames", max_frames, 1, MAX_FRAMES),
        MAX_FRAMES + 1 if max_errors is None else _checks.integer("max_errors", max_errors, 1, MAX_FRAMES),
    )
    floor = 0.0 if floor is None else _checks.probability("floor", floor)
    at_limit = "max_frames"
    if limits.errors < floor * limits.frames:
        limits, at_limit = Limits(math.ceil(limits.errors / floor), limits.errors), "floor"
    axis, values = checked_points(vnr_db=vnr_db, ebn0_db=ebn0_db, noise=noise, esn0_db=esn0_db, snr_db=snr_db)
    points = [experiment.point(axis, value) for value in values]
    with open_session(experiment, out, options, deadline) as session:
        floor_noise = -math.inf  # the most noise at which the rate was below the floor
        for point, blank in points:
            result = session.measure(point, blank, limits, at_limit, skip=point.noise < floor_noise)
            if result.error_rate < floor and result.status != "skipped":
                floor_noise = max(floor_noise, point.noise)
    return Results(session.results)


def check_arguments(
    lattice: Source, decoder: Any, run: Callable[..., Results] = simulate, /, **arguments: Any
) -> None:
    """Raise what ``simulate`` or ``simulate_rare`` would. With no time, they skip every point."""
    with warnings.catch_warnings(action="ignore"):  # the real run gives them
        run(lattice, decoder, time_limit=math.ulp(0), progress=False, **arguments)
