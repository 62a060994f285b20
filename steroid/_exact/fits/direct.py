"""Minimum-norm weights (B, K, R) for targets (B, K, N) and a pool (B, n, R), by factorisation."""

import math

from steroid._core.arrays import Array, divide
from steroid._core.workspace import Workspace
from steroid._tensor import tables
from steroid._tensor.power_matrix import PowerMatrix
from steroid._tensor.space import Space


def cutoff(ws: Workspace, matrices: Array) -> float:
    """Relative singular values below this are round-off."""
    return ws.eps * (8 + 2 * math.sqrt(max(matrices.shape[-2:])))


def least_squares(ws: Workspace, matrices: Array, targets: Array) -> Array:
    return ws.backend.lstsq(matrices, targets, cutoff(ws, matrices))


def fit_full(space: Space, targets: Array, pool: Array) -> Array:
    """The paper's first form: X has all n^d rows."""
    ws = space.ws
    positions = ws.table(tables.dense_positions, space.dim, space.order)
    matrix = ws.take(space.monomials(pool, space.order), positions, axis=1)
    return least_squares(ws, matrix, ws.gather(targets / space.scales, positions).mT).mT


def fit_symmetric(space: Space, targets: Array, pool: Array) -> Array:
    """The second form: unique rows only, weighted so that the fit is still the Frobenius one."""
    ws, wide = space.ws, space.within(space.ws.widest)  # float32 powers would spoil high orders
    matrix = wide.powers(wide.ws.cast(pool))
    return ws.cast(wide.ws.backend.lstsq(matrix, wide.ws.cast(targets).mT, cutoff(ws, matrix)).mT)


def fit_gram(space: Space, targets: Array, pool: Array) -> Array:
    """The third form: X^T X = (V^T V)^d. Refinement wins back what squaring the condition loses."""
    ws, xp = space.ws, space.ws.xp
    values, basis = ws.backend.eigh((pool.mT @ pool) ** space.order)
    kept = values > cutoff(ws, basis) * xp.max(values, axis=-1, keepdims=True)
    inverse = divide(ws.cast(kept), values)[:, None, :]
    powers = PowerMatrix(space, pool[:, None, ...])
    weights = ws.zeros(*targets.shape[:2], pool.shape[-1])
    for _ in range(3):
        weights = weights + (powers.transpose(targets - powers.apply(weights)) @ basis * inverse) @ basis.mT
    return weights


def fit_cholesky(space: Space, targets: Array, matrix: Array) -> Array:
    """The fastest form, given X: l = X^T (X X^T)^-1 a. It is right only if X spans the target."""
    ws, xp = space.ws, space.ws.xp
    gram = ws.backend.gram(matrix)
    # The shift keeps a singular batch element from raising; refinement removes its effect on the others.
    largest = xp.max(gram, axis=(-2, -1), keepdims=True)
    gram += ws.eye(space.size) * (8 * ws.eps * largest)
    solve = ws.backend.factorize(gram)
    weights = solve(targets.mT).mT @ matrix
    for _ in range(1 if ws.itemsize == 8 else 3):
        weights = weights + solve(targets.mT - matrix @ weights.mT).mT @ matrix
    return weights
