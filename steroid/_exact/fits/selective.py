"""Fits that choose among a pool's vectors.

Those that use SciPy run on the host, batch element by batch element.
"""

import math
from functools import partial

import numpy as np

from steroid._core.arrays import Array, HostArray, norm, unit_columns
from steroid._exact.fits.direct import fit_symmetric
from steroid._tensor.space import Space
from steroid._tensor.terms import Terms, one_by_one

_DEPENDENT = 32  # times eps: a column with no more than this outside the span of the others
_NO_SLACK = 1e-7  # below this tolerance the least L1 norm is the exact fit's, as far as HiGHS can tell


def host_system(space: Space, targets: Array, pool: Array) -> tuple[HostArray, HostArray]:
    """X (N, R) and the targets (K, N), in float64 on the host."""
    to_host = space.ws.backend.to_host
    return to_host(space.powers(pool)).astype(float, copy=False), to_host(targets).astype(float, copy=False)


def fit_basic(space: Space, targets: Array, pool: Array) -> Terms:
    """Weights (B, K, R) on independent columns, so at most N, which pivoting keeps well conditioned."""
    ws, xp = space.ws, space.ws.xp
    if targets.shape[0] <= space.size:  # loop over the batch elements, or else over the pivots
        return one_by_one(ws, partial(_by_pivoted_qr, space), targets, pool)
    rest, chosen = space.powers(pool), xp.zeros_like(pool[:, 0, :]) > 0
    for _ in range(min(space.size, pool.shape[-1])):
        lengths = xp.where(chosen, 0.0, norm(rest, 1))
        best = xp.argmax(lengths, axis=1, keepdims=True)
        chosen = chosen | ((ws.arange(pool.shape[-1]) == best) & (lengths > _DEPENDENT * ws.eps))
        pivot = unit_columns(ws.columns(rest, best))
        rest = rest - pivot * (pivot.mT @ rest)
    kept = ws.cast(chosen)[:, None, :]
    return Terms(fit_symmetric(space, targets, pool * kept) * kept, pool)


def _by_pivoted_qr(space: Space, targets: Array, pool: Array) -> Terms:
    from scipy.linalg import qr_multiply, solve_triangular

    matrix, rows = host_system(space, targets, pool)
    rotated, triangle, pivots = qr_multiply(matrix, rows, mode="right", pivoting=True)
    rank = np.count_nonzero(np.abs(np.diag(triangle)) > _DEPENDENT * space.ws.eps)
    weights = np.zeros((len(rows), matrix.shape[1]))
    weights[:, pivots[:rank]] = solve_triangular(triangle[:rank, :rank], rotated[:, :rank].T).T
    return Terms(space.ws.from_host(weights), pool)


def fit_sparse(space: Space, targets: Array, pool: Array, known: Array, tol: float) -> Terms:
    """The weights (1, R) of least L1 norm within `tol`, given `known` least-squares weights."""
    matrix, [target] = host_system(space, targets, pool)
    [start] = space.ws.backend.to_host(known).astype(float)
    weights = _basis_pursuit(matrix, target, start, tol)
    if tol > _NO_SLACK and np.linalg.norm(matrix @ weights - target) < tol:
        weights = _use_slack(matrix, target, weights, max(tol * (1 - 1e-6) - 32 * space.ws.eps, tol / 2))
    return Terms(space.ws.from_host(weights[None, :]), pool)


def _basis_pursuit(matrix: HostArray, target: HostArray, start: HostArray, tol: float) -> HostArray:
    """The linear program finds the support to about 1e-7; least squares on it finds the digits."""
    from scipy.optimize import linprog

    reachable = matrix @ start
    signed = np.hstack([matrix, -matrix])
    program = linprog(np.ones(signed.shape[1]), A_eq=signed, b_eq=reachable, method="highs-ipm")
    if not program.success:
        return start
    weights: HostArray = np.subtract(*np.split(program.x, 2))
    support = weights != 0
    weights[support] = np.linalg.lstsq(matrix[:, support], reachable)[0]
    if np.linalg.norm(matrix @ weights - target) > max(tol, 2 * math.dist(reachable, target)):
        weights += np.linalg.lstsq(matrix, reachable - matrix @ weights)[0]  # detail that it could not see
    return weights


def _use_slack(matrix: HostArray, target: HostArray, exact: HostArray, tol: float) -> HostArray:
    """Follow the lasso's path to the point whose residual is `tol`.

    With l split into two non-negative parts, least squares with one more row, which pulls their sum
    towards `length`, meets the lasso's optimality conditions.
    """
    from scipy.optimize import brentq

    system = np.vstack([np.hstack([matrix, -matrix]), np.ones(2 * matrix.shape[1])])

    def lasso(length: float) -> HostArray:
        weights: HostArray = np.subtract(*np.split(nonnegative_weights(system, np.append(target, length)), 2))
        return weights

    def excess(length: float) -> float:
        return float(np.linalg.norm(matrix @ lasso(length) - target)) - tol

    shortest, longest = -np.abs(matrix.T @ target).max(), np.abs(exact).sum()
    if excess(shortest) <= 0:
        return np.zeros_like(exact)
    return lasso(brentq(excess, shortest, longest, xtol=1e-8 * tol)) if excess(longest) < 0 else exact


def nonnegative_weights(matrix: HostArray, target: HostArray) -> HostArray:
    from scipy.optimize import lsq_linear, nnls

    try:
        weights: HostArray = nnls(matrix, target, maxiter=30 * matrix.shape[1])[0]
    except RuntimeError:  # its active set cycled
        weights = lsq_linear(matrix, target, bounds=(0, np.inf), method="bvls").x
    return weights
