"""The designer of nested lattice codes.

After MMSE scaling, 1 + SNR = 4^rate · VNR · 2πe G, where the VNR belongs to the coding lattice and the second
moment G to the shaping lattice. So the coding lattice is designed for the error rate alone, and the shaping
lattice takes the volume that gives the rate. That holds for AWGN: ``for_channel.py`` has the other channels.
"""

import copy
import functools
import math
from typing import Any

import torch

from torchpolar import _checks, theory
from torchpolar._modules import definition_of, is_ours
from torchpolar.channels import AWGN
from torchpolar.decoders.options import check_list_size
from torchpolar.design.designer import MAX_ERROR_RATE, design_lattice
from torchpolar.design.lists import list_search
from torchpolar.design.lists.family import Family, Shape
from torchpolar.design.reliability.rate_matching import shortenings
from torchpolar.design.reliability.tables import ErrorTables
from torchpolar.design.shaping.for_channel import ChannelFamily, Coding, design_for_channel
from torchpolar.design.shaping.quantizers import shaping_quantizer, without_parities_above
from torchpolar.lattice import ConstructionD
from torchpolar.shaping import NestedLatticeCode
from torchpolar.shaping.mismatch import channel_note, noise_features

MIN_LENGTH, MAX_LENGTH = 8, 8192
MIN_RATE, MAX_RATE = 1, 6
RATE_TOLERANCE = 0.01

_LEAST_VOLUME = 0.72  # log2 V / n of a quantiser's lattice. A smaller one would need a level below level 0
_FAST_FADING_DB = 4.5  # a spread of σ within a frame, past which a design for AWGN is not worth trying
_LONG_SIGMA = 0.4  # the noise at level 0 of a long coding lattice
_SHORT_SIGMAS = (0.46, 0.5, 0.42, 0.35)  # those that are compared for a short one
_COMMON, _ERRORS = 0.01, 50  # the error rate at which they are compared, and the errors for each


def nested_code(
    n: int,
    rate: float,
    *,
    error_rate: float,
    list_size: int | None = None,
    shaping_list_size: int = 128,
    seed: int = 0,
    channel: ChannelFamily | None = None,
) -> NestedLatticeCode:
    """A nested lattice code of n real dimensions, for this word error rate at as low an SNR as it can find.

    The design takes seconds. Decode it with ``NestedDecoder(code)``, and measure the SNR that it needs with
    ``tp.simulation.find_threshold``. Another machine may design a slightly different code, so give the two
    ends of a link one saved file.

    For a channel other than AWGN, positions are ranked on samples of each level's LLRs, and the bits are
    shared among the levels by simulation. Unless the channel fades fast, the design for AWGN is tried too,
    and the better one is kept. This has three limits:

    - The simulations stop at an error rate of about n / 65,536. A rule that was fitted for 1e-3 under fast
      fading takes the design from there to a lower target.
    - The search is noisy. At n = 1024, a repeat can end with two or three times the errors, about 0.2 dB.
    - The decoder treats the noise as Gaussian, with the σ that it is told for each coordinate. That suits
      fading, but a receiver that knew Laplace, impulsive or correlated noise could do better.

    ``notes["channel"]`` then holds three features of the noise. ``simulate`` warns if its own channel is far
    from them: by 2.5 dB in the standard deviation of σ within a frame, by a factor of 1.7 in the kurtosis,
    or by 0.4 in the correlation of neighbours. A code that you build from your own lattices is not checked.

    Args:
        n: From 8 to 8,192. If it is no power of two, both lattices are shortened.
        rate: From 1 to 6 bits a real dimension. k is the whole number nearest ``n * rate``, and it is an
            error if k / n is then more than 0.01 away.
        error_rate: From 1e-7 to 0.1.
        list_size: The decoder's. From n = 512 up the list is adaptive, with a default of 8,192. Below
            that, the default is 128.
        shaping_list_size: The encoder's.
        seed: Picks the dither.
        channel: Makes the channel from σ, as in ``simulate``: a class, or a function such as
            ``functools.partial(RayleighFading, block=2)``. The default is AWGN. Any other is simulated, which
            takes up to half a minute at n = 1024, and a few minutes at 8,192.

    >>> code = nested_code(512, 2.5, error_rate=1e-3, shaping_list_size=1)
    >>> code.n, code.k
    (512, 1280)
    """
    n, rate, error_rate = (
        _checks.integer("n", n, MIN_LENGTH, MAX_LENGTH),
        _checks.real("rate", rate),
        _checks.real("error_rate", error_rate),
    )
    k = _message_bits(n, rate)
    if not list_search.MIN_ERROR_RATE <= error_rate <= MAX_ERROR_RATE:
        raise ValueError(
            f"error_rate must be between {list_search.MIN_ERROR_RATE} and {MAX_ERROR_RATE}, got {error_rate}"
        )
    default = 8192 if n >= list_search.ADAPTIVE_FROM else 128
    list_size = check_list_size(default if list_size is None else list_size, n, n)
    shaping_list_size = _checks.integer("shaping_list_size", shaping_list_size, 1, _checks.MAX_LIST_SIZE)
    check_list_size(shaping_list_size, n, n)
    seed = _checks.integer("seed", seed, 0, 2**64 - 1)
    options = f"{error_rate=}, {list_size=}, {shaping_list_size=}, {seed=}"
    with torch.device("cpu"):
        note = None if channel is None else _note_of(channel, n, rate)
        if channel is None or note is None:
            coding = _for_awgn(n, k, error_rate, list_size)
            notes: dict[str, Any] = {"command": f"tp.nested_code({n}, {rate:g}, {options})"}
        else:
            fades_fast = note["sigma_spread_db"] > _FAST_FADING_DB
            rival = None if fades_fast else _for_awgn(n, k, error_rate, list_size)
            shortened = _tables(n, error_rate).shortened
            coding = design_for_channel(channel, n, shortened, k, error_rate, list_size, rival)
            notes = {"command": f"tp.nested_code({n}, {rate:g}, {options}, channel=...)", "channel": note}
        shaping = shaping_quantizer(*coding, k, shaping_list_size)
        code = NestedLatticeCode(coding.lattice, shaping, seed=seed, notes=notes)
    return code.to(torch.get_default_device())


def _for_awgn(n: int, k: int, error_rate: float, list_size: int) -> Coding:
    lattice = copy.deepcopy(_coding_lattice(n, error_rate, list_size))
    return Coding(lattice, max(1, math.floor((lattice.log2_volume + k) / n - _LEAST_VOLUME)))


def _note_of(family: Any, n: int, rate: float) -> dict[str, Any] | None:
    """Check a family of channels, and describe it for the code's notes. None stands for AWGN."""
    if isinstance(family, torch.nn.Module) or not callable(family):
        raise TypeError(
            "channel must make the channel from σ, as tp.RayleighFading or "
            f"functools.partial(tp.RayleighFading, block=2) does, got {family!r:.80}"
        )
    channel = family(2.0**-rate)
    if is_ours(channel, AWGN):
        return None
    is_additive = callable(channel) and not hasattr(channel, "llr")
    if not is_additive or (features := noise_features(channel, n, torch.device("cpu"))) is None:
        raise TypeError(
            f"channel gave {type(channel).__name__}, but a nested code needs one that adds finite noise to "
            "real vectors, such as RayleighFading"
        )
    options = ", ".join(
        f"{key}={value!r}" for key, value in definition_of(channel)[0].items() if key != "sigma"
    )
    return channel_note(type(channel).__name__ + (f"({options})" if options else ""), features)


def _message_bits(n: int, rate: float) -> int:
    if not MIN_RATE <= rate <= MAX_RATE:
        raise ValueError(
            f"rate must be between {MIN_RATE} and {MAX_RATE} bits a real dimension, got {rate:g}"
        )
    k = round(n * rate)
    if abs(k / n - rate) > RATE_TOLERANCE + 1e-12:
        raise ValueError(
            f"rate {rate:g} cannot be met within {RATE_TOLERANCE} bit at n = {n} "
            f"(nearest: {math.floor(n * rate) / n:g}, {math.ceil(n * rate) / n:g})"
        )
    return k


@functools.lru_cache(maxsize=4)
def _coding_lattice(n: int, error_rate: float, list_size: int) -> ConstructionD:
    """A long lattice follows a rule that was fitted by simulation. A short one comes from a short search."""
    if list_size == 1:
        return design_lattice(n, error_rate)
    tables, adaptive = _tables(n, error_rate), n >= list_search.ADAPTIVE_FROM
    family = Family(tables, error_rate, list_size, adaptive, "best")

    def levels(sigma: float) -> int:
        return 2 if tables.uncoded_cost(sigma, 2) < error_rate / 20 else 3

    checks = list_search.main_checks(n, error_rate, list_size)
    if adaptive:
        # The longer the list, the more wrong words are tried against the checks.
        checks += list_size.bit_length() // 4
        best = Shape(_LONG_SIGMA, levels(_LONG_SIGMA), checks, 2 * checks // 3, weight_bonus=0.3)
        vnr_db = _likely_vnr_db(n, error_rate, list_size)
    else:
        common, short = max(error_rate, _COMMON), min(list_size, 32)
        starts = [Shape(sigma, levels(sigma), checks, checks // 3) for sigma in _SHORT_SIGMAS]
        best, vnr_db = list_search.Search(family, _ERRORS).best_shape(
            starts, short, _likely_vnr_db(n, common, short), common
        )
    notes: dict[str, Any] = {"decoder": {"list_size": list_size, "adaptive": adaptive}}
    codes = without_parities_above(list(family.lattice(best, vnr_db).codes), 1)
    return ConstructionD(codes, shortened=tables.shortened, notes=notes)


def _tables(n: int, error_rate: float) -> ErrorTables:
    """Under the pattern of shortening that leaves SC the most bits at the usual scale."""
    choices = [ErrorTables(n, shortened) for shortened in shortenings(n)]
    if len(choices) == 1:
        return choices[0]
    return max(choices, key=lambda tables: sum(tables.split(_LONG_SIGMA, 3, error_rate)))


def _likely_vnr_db(n: int, error_rate: float, list_size: int) -> float:
    """Roughly where a design meets its error rate. It only sets the scale, so 0.2 dB off does no harm."""
    gap = 1.3 / (1 + 0.35 * math.log2(list_size)) * (-math.log10(error_rate) / 3) ** 0.7
    return float(theory.sphere_bound_vnr_db(n, error_rate)) + gap
