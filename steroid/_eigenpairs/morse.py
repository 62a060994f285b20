"""The Morse index of a stationary point: in how many directions along the sphere the form falls."""

import numpy as np

from steroid._core.arrays import Array, HostArray
from steroid._core.seeded import gaussian
from steroid._core.workspace import Workspace
from steroid._eigenpairs.degenerate import flatness
from steroid._eigenpairs.homotopy import path_count
from steroid._eigenpairs.sphere import Points
from steroid._tensor.implicit import Implicit
from steroid._tensor.packed import Packed

DEGENERATE = -1
_LANCZOS_VECTORS, _LANCZOS_TOL = 10, 1e-3  # the error of the value is about the square of the second


def morse_indices(form: Packed, vectors: Array) -> Array:
    """The indices (B, k) at stationary points (B, n, k) of forms of unit norm, and of order 3 or more."""
    ws, (batch_size, _, count) = form.space.ws, vectors.shape
    if not count:
        return ws.count(vectors.mT != 0)
    curvatures = ws.eigvalsh(Points.of(form, vectors).curvatures())
    # One eigenvalue belongs to the point's own vector, and is one.
    indices = index_of(ws, curvatures) - 1
    return ws.xp.reshape(ws.xp.maximum(indices, DEGENERATE), (count, batch_size)).mT


def index_of(ws: Workspace, curvatures: Array) -> Array:
    """From the eigenvalues (..., m) of minus the Hessian."""
    is_flat = ws.xp.any(ws.xp.abs(curvatures) < flatness(ws.eps), axis=-1)
    return ws.xp.where(is_flat, DEGENERATE, ws.count(curvatures > 0))


def is_flat_extreme(form: Implicit, vector: Array, sign: float) -> bool:
    """Whether a maximum (n, 1) of `sign` times the form is degenerate, by Lanczos's method on the host."""
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

    ws, dim, order = form.space
    value, point = sign * float(form.values(vector[None, ...])[0, 0]), ws.backend.to_host(vector)[:, 0]

    def times(direction: HostArray) -> HostArray:
        """(d-1) A x^(d-2) on the tangents, shifted so that Lanczos's method cannot break down."""
        tangent = ws.from_host((direction - point * (point @ direction))[:, None])
        image = sign * (order - 1) * ws.backend.to_host(form.hessian(vector, tangent))[:, 0]
        shifted: HostArray = image - point * (point @ (image + order * direction)) + order * direction
        return shifted

    matrix, options = LinearOperator((dim, dim), times, dtype=float), {"which": "LA", "v0": gaussian((dim,))}
    try:
        [largest], _ = eigsh(
            matrix,
            1,
            ncv=min(dim, _LANCZOS_VECTORS),
            tol=_LANCZOS_TOL * (abs(value) + 1e-3) / order,
            **options,
        )
    except ArpackError:
        return True
    return bool(value - (largest - order) < flatness(ws.eps))


def passes_euler_check(indices: HostArray, dim: int, order: int) -> bool:
    """Whether regular pairs with these indices (k,), one of each x and -x, could be all that there are.

    The signs (-1)^index sum to the sphere's Euler characteristic, and the complex pairs come two by two.
    """
    opposite = indices if order % 2 == 0 else dim - 1 - indices
    signs = np.sum((-1) ** indices) + np.sum((-1) ** opposite)
    return bool(signs == 1 - (-1) ** dim and (path_count(dim, order) - len(indices)) % 2 == 0)
