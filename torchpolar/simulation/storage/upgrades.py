"""What each earlier version of the results format lacks, and how its rows are read today."""

import math
from typing import Any

from torchpolar.simulation.axes import AXES, AXIS_DIGITS, EBN0, ESN0, NOISE, SNR, VNR

# The columns that each version added. A file keeps its header, so a later row in it holds these in its
# stream's cell, as " name=value".
ADDED = {
    2: ("esn0_db", "code_bit_errors", "ml_errors"),
    3: ("snr_db",),
    4: ("axis", "counts", "link", "replicate", "torchpolar_version"),
}
LATER_COLUMNS = tuple(name for names in ADDED.values() for name in names)

_EXACT_CHANNELS = "BPSKAWGN", "BEC", "BSC", "Mod2AWGN"


def earlier_headers(columns: tuple[str, ...]) -> list[list[str]]:
    """The header of each earlier version, given today's."""
    lacked = [{name for added, names in ADDED.items() if added >= first for name in names} for first in ADDED]
    return [[name for name in columns if name not in each] for each in lacked]


def upgrade_cells(cells: dict[str, str], version: int) -> None:
    """Fill the columns of version 4. One that a user added to an earlier file may have such a name."""
    if version < 4:
        cells.update(counts="", link="", replicate="", axis=_only_axis(cells))


def _only_axis(cells: dict[str, str]) -> str:
    """The one axis that an earlier row holds. A lattice's is always the VNR."""
    return VNR.key if cells["level_errors"] else next((key for key in AXES if cells[key]), NOISE.key)


def upgrade_fields(fields: dict[str, Any], version: int) -> None:
    """Before version 4, a row held only the axis on which its point was given."""
    if version >= 4:
        return
    given = fields["_given"]
    if fields["_symbols"] and fields["n"]:
        rate_db = 10 * math.log10(fields["_symbols"] / fields["n"])
        others = {
            EBN0.key: (ESN0, rate_db),
            ESN0.key: (EBN0, -rate_db),
            SNR.key: (EBN0, -rate_db - 10 * math.log10(2)),
        }
        if given in others:
            axis, shift = others[given]
            fields[axis.key] = round(fields[given] + shift, AXIS_DIGITS)


def has_doubtful_ml_errors(result: Any, version: int) -> bool:
    """Before version 4, the LLRs of any binary channel were taken for its likelihood."""
    is_binary = result.code_bit_errors is not None
    return version < 4 and is_binary and bool(result.ml_errors) and result.channel not in _EXACT_CHANNELS


def may_be_one_task(first: Any, second: Any) -> bool:
    """Whether two rows at one point of a curve may have different task names only by the last digits of σ.

    In version 1 a task's name took in all of those digits, which differ between machines.
    """
    if first.version == second.version == 1:
        return first.result.noise != second.result.noise
    return 1 in (first.version, second.version)
