"""The exact closest lattice point: LLL reduction, then Schnorr–Euchner enumeration.

Distances are weighted per coordinate. ``mu`` and ``norms`` are the Gram–Schmidt coefficients and
squared lengths of the rows of ``basis``, whose extra last row is the target.
"""

import numpy as np
import torch
from torch import Tensor

from torchpolar.kernels.cpu.jit import kernel, routine, spread
from torchpolar.kernels.ops import cpu_op, view


@routine
def _orthogonalise(basis: np.ndarray, weights: np.ndarray, k: int, mu: np.ndarray, norms: np.ndarray) -> None:
    for j in range(k + 1):
        product = 0.0
        for i in range(len(weights)):
            product += basis[k, i] * basis[j, i] * weights[i]
        for i in range(j):
            product -= mu[j, i] * mu[k, i] * norms[i]
        if j < k:
            mu[k, j] = product / norms[j]
        else:
            norms[k] = product


@routine
def _reduce(basis: np.ndarray, weights: np.ndarray, mu: np.ndarray, norms: np.ndarray) -> None:
    n, k = len(weights), 0
    while k < n:
        _orthogonalise(basis, weights, k, mu, norms)
        for j in range(k - 1, -1, -1):
            if abs(mu[k, j]) > 0.51:
                multiple = np.rint(mu[k, j])
                for i in range(n):
                    basis[k, i] -= multiple * basis[j, i]
                _orthogonalise(basis, weights, k, mu, norms)
        if k and norms[k] < (0.99 - mu[k, k - 1] ** 2) * norms[k - 1]:
            for i in range(n):
                basis[k, i], basis[k - 1, i] = basis[k - 1, i], basis[k, i]
            k -= 1
        else:
            k += 1


@routine
def _enumerate(mu: np.ndarray, norms: np.ndarray, scratch: np.ndarray) -> None:
    """Leave in ``scratch[0]`` the coefficients of the point nearest the target."""
    n = len(mu) - 1
    best, z, centre, step, above = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    radius, k, distance = np.inf, n, 0.0
    while True:
        if distance < radius and k > 0:  # go down, to the nearest plane
            k -= 1
            above[k], centre[k] = distance, mu[n, k]
            for i in range(k + 1, n):
                centre[k] -= z[i] * mu[i, k]
            z[k] = np.rint(centre[k])
            step[k] = 1 if centre[k] >= z[k] else -1
        else:
            if distance < radius:
                radius = distance * (1 - 1e-12)  # so that a deep hole's many ties are not all visited
                for i in range(n):
                    best[i] = z[i]
            k += 1
            if k == n:
                return
            z[k] += step[k]  # the next plane, on alternating sides
            step[k] = -step[k] - (1 if step[k] > 0 else -1)
        distance = above[k] + norms[k] * (z[k] - centre[k]) ** 2


@kernel
def _decode(
    y: np.ndarray,
    weights: np.ndarray,
    generator: np.ndarray,
    basis: np.ndarray,
    mu: np.ndarray,
    norms: np.ndarray,
    scratch: np.ndarray,
    out: np.ndarray,
) -> None:
    n = y.shape[1]
    for f in range(len(y)):
        stale = f == 0
        for i in range(n):
            stale |= weights[f, i] != weights[f - 1, i]
            basis[n, i] = y[f, i]
        if stale:
            for i in range(n):
                for j in range(n):
                    basis[i, j] = generator[i, j]
            _reduce(basis, weights[f], mu, norms)
        _orthogonalise(basis, weights[f], n, mu, norms)
        _enumerate(mu, norms, scratch)
        for i in range(n):
            for j in range(n):
                out[f, j] += scratch[0, i] * basis[i, j]


@cpu_op(lambda y, weights, generator: y.new_empty(y.shape), framewise=2)
def closest_point(y: Tensor, weights: Tensor, generator: Tensor) -> Tensor:
    """For each finite row of y, the x = ``z @ generator`` with the least Σ weights · (y − x)², in float64."""
    targets, scales = view(y), view(weights)
    count, n = targets.shape
    out = np.zeros((count, n))

    def job(start: int, stop: int) -> None:
        scratch = np.zeros((n + 1, n)), np.zeros((n + 1, n + 1)), np.zeros(n + 1), np.zeros((5, n))
        _decode(targets[start:stop], scales[start:stop], view(generator), *scratch, out[start:stop])

    spread(job, count, work=n**3)
    return torch.from_numpy(out)
