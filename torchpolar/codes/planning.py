"""Works out the plan of a polar code from its definition."""

import numpy as np
import torch

from torchpolar import _checks
from torchpolar.codes.binary_matrix import row_reduce
from torchpolar.codes.pretransform import PreTransform, filled_columns, solved_columns
from torchpolar.codes.transform import encode_at
from torchpolar.kernels.plan import CHECK, DYNAMIC, FREE, FROZEN, CodePlan, node_kinds, parity_taps, table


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

    plan = _plan_tree(free, dynamic, parities, checks)._replace(
        filled_positions=table(filled),
        fill_weights=table(fill_weights := fill_weights[:, info].astype(np.uint8)),
        mixed=table(np.searchsorted(info, filled[mixed])),
        unmix_weights=table(solved[mixed][:, info]),
    )
    if not systematic:
        return plan
    if not len(filled):
        return plan._replace(systematic=True, systematic_passes=_systematic_passes(free))
    read, solver = _solve_systematic(free, filled, fill_weights)
    return plan._replace(systematic=True, read_positions=table(read), systematic_solver=table(solver))


def plan_constraints(constraints: np.ndarray, frozen: np.ndarray, read: np.ndarray) -> CodePlan:
    """A plan for decoding only, in which row i of ``constraints`` on u fixes position ``frozen[i]``.

    Each row must hold its frozen position, and otherwise only earlier free ones. Decoders read x at ``read``.
    """
    free = ~np.isin(np.arange(constraints.shape[1]), frozen)
    constraints[np.arange(len(frozen)), frozen] = 0
    rows = np.flatnonzero(constraints.any(1))
    rows = rows[np.argsort(frozen[rows])]
    plan = _plan_tree(free, frozen[rows], constraints[rows], frozen[:0])
    return plan._replace(systematic=True, read_positions=table(read))


def _plan_tree(free: np.ndarray, dynamic: np.ndarray, parities: np.ndarray, checks: np.ndarray) -> CodePlan:
    """The decoding tree, in a plan whose message is u at the free positions."""
    leaves = np.where(free, FREE, FROZEN)
    leaves[dynamic], leaves[checks] = DYNAMIC, CHECK
    kinds, info = node_kinds(leaves), np.flatnonzero(free)
    no_rows = np.zeros((0, len(info)), np.uint8)
    return CodePlan(
        n=len(free),
        k=len(info),
        info_positions=table(info),
        frozen_positions=table(np.flatnonzero(~free)),
        check_positions=table(checks),
        kinds=table(kinds),
        tree=kinds.tobytes(),
        dynamic_positions=table(dynamic),
        parities=table(parities),
        taps=table(parity_taps(dynamic, parities)),
        filled_positions=table(info[:0]),
        fill_weights=table(no_rows),
        systematic=False,
        read_positions=table(info),
        mixed=table(info[:0]),
        unmix_weights=table(no_rows),
        systematic_solver=table(no_rows),
        systematic_passes=0,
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
