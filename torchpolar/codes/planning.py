"""Works out the plan of a polar code from its definition."""

import numpy as np
import torch

from torchpolar import _checks
from torchpolar.codes.binary_matrix import row_reduce
from torchpolar.codes.pretransform import PreTransform, filled_columns, solved_columns
from torchpolar.codes.transform import encode_at
from torchpolar.kernels import plan
from torchpolar.kernels.plan import CodePlan, table


def plan_code(
    free: np.ndarray, checks: np.ndarray, pretransform: PreTransform | None, systematic: bool
) -> CodePlan:
    """The plan of the code whose information positions are the mask ``free``."""
    n, info = len(free), np.flatnonzero(free)
    filled, fill_weights = filled_columns(pretransform, free)
    solved = (solved_columns(pretransform, free)[1] & 1).astype(np.uint8)
    mixed, frozen = free[filled], ~free[filled]
    dynamic = np.union1d(filled[frozen], checks)
    parities = np.zeros((len(dynamic), n), np.uint8)
    parities[np.searchsorted(dynamic, filled[frozen])] = solved[frozen]

    leaves = np.where(free, plan.FREE, plan.FROZEN)
    leaves[dynamic], leaves[checks] = plan.DYNAMIC, plan.CHECK
    kinds = plan.node_kinds(leaves)

    fill_weights = fill_weights[:, info].astype(np.uint8)
    read, solver = info, np.zeros((0, 0), np.uint8)
    if systematic and len(filled):
        read, solver = _solve_systematic(free, filled, fill_weights)
    return CodePlan(
        n=n,
        k=len(info),
        info_positions=table(info),
        frozen_positions=table(np.flatnonzero(~free)),
        check_positions=table(checks),
        kinds=table(kinds),
        tree=kinds.tobytes(),
        dynamic_positions=table(dynamic),
        parities=table(parities),
        taps=table(plan.parity_taps(dynamic, parities)),
        filled_positions=table(filled),
        fill_weights=table(fill_weights),
        systematic=systematic,
        read_positions=table(read),
        mixed=table(np.searchsorted(info, filled[mixed])),
        unmix_weights=table(solved[mixed][:, info]),
        systematic_solver=table(solver),
        systematic_passes=_systematic_passes(free) if systematic else 0,
    )


def _systematic_passes(free: np.ndarray) -> int:
    """Each pass corrects one more binary digit of the positions. One does if the set is closed upwards."""
    info, digits = np.flatnonzero(free), len(free).bit_length() - 1
    return 1 if all(free[info | 1 << digit].all() for digit in range(digits)) else digits


def _solve_systematic(
    free: np.ndarray, filled: np.ndarray, fill_weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """k independent positions of x, free ones where possible, and the map from their bits to those of v."""
    n, k = len(free), int(free.sum())
    _checks.dense_length(n, "systematic encoding with a pre-transform")
    u = np.zeros((k, n), np.uint8)
    u[np.arange(k), np.flatnonzero(free)] = 1
    u[:, filled] ^= fill_weights.T
    rows = encode_at(torch.from_numpy(u), torch.arange(n, device="cpu"), n).numpy()
    preferred = np.argsort(~free, kind="stable")
    reduced, pivots = row_reduce(np.hstack([rows[:, preferred], np.eye(k, dtype=np.uint8)]))
    order = np.argsort(preferred[pivots])
    return preferred[pivots][order], reduced[order, n:].T
