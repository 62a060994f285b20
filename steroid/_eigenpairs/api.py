"""`z_eigenpairs`."""

from typing import Any

from steroid._base.arrays import Array, chunks, norm
from steroid._calls.job import Job
from steroid._kernels.protocol import Backend
from steroid._numerics.pool import distinct_columns
from steroid._objects.eigenpairs import ZEigenpairs
from steroid._paper.tree import tree_bytes
from steroid._serial.sphere import newton_steps, sphere_bytes, starting_vectors
from steroid._tensors.space import Space
from steroid._tensors.terms import leading_signs

_MOST_STARTS = 2000
_STEPS_PER_ROUND = 8
_ROUNDS = 12


def z_eigenpairs(
    tensor: Any,
    *,
    tol: float | None = None,
    max_memory: float | None = None,
    symmetrize: bool = False,
    backend: str | Backend | None = None,
) -> ZEigenpairs:
    """Find real Z-eigenpairs: the stationary points of A x^d on the unit sphere, saddle points included.

    Newton's method starts from the tree's vectors and from fixed ones that cover the sphere. It is not
    guaranteed to find every pair. Where pairs form a continuum, it returns some points of it.

    Parameters
    ----------
    tensor : array_like of shape (n, ..., n), or SymmetricTensor
    tol : float, optional
        The largest residual of a pair, relative to the tensor's norm: by default 1e-12 in float64 and
        1e-5 in float32.
    max_memory, symmetrize, backend
        As for `decompose`.

    Returns
    -------
    ZEigenpairs
        With `values` (k,), `vectors` (n, k) and `residuals` (k,). Of x and -x only one is given: for odd
        orders the one whose value is not negative, otherwise the one whose largest entry is positive.

    Examples
    --------
    >>> import steroid
    >>> steroid.z_eigenpairs(steroid.SymmetricTensor.from_polynomial("x^4 + y^4")).values.round(6)
    array([1. , 1. , 0.5, 0.5])
    """
    job = Job(tensor, tol=tol, symmetrize=symmetrize, backend=backend, max_memory=max_memory)
    space, ws, xp = job.space, job.ws, job.ws.xp
    # A generic tensor has ((d-1)^n - 1) / (d-2) pairs, counting the complex ones.
    starts = min(_MOST_STARTS, 20 * sum((job.order - 1) ** k for k in range(min(space.dim, 12))))
    size = tree_bytes(space, starts) + (sphere_bytes(space, 64) if job.order > 2 else 0)
    merging = ws.itemsize * (16 * starts * space.dim + 2**17)
    job.budget.hold(merging, "merging eigenpairs")
    job.budget.require(size, f"z_eigenpairs with n={space.dim}, d={job.order}")
    with ws.scope():
        target, scale = job.single("z_eigenpairs")
        if job.order == 2:
            vectors = ws.backend.eigh(space.unfold(target, 1))[1]
        elif not bool(xp.any(target != 0)):
            vectors = ws.eye(space.dim)
        elif job.order == 1:
            vectors = target[:, None]
        else:
            step = 64 * job.budget.how_many(size, 8)
            vectors = _stationary_points(space, target, starts, job.tol, step)
        vectors = vectors * leading_signs(ws, vectors) if vectors.shape[1] else vectors
        values, residuals = _measure(space, target, vectors)
        if job.order % 2:
            vectors, values = xp.where(values < 0, -vectors, vectors), xp.abs(values)
        falling = xp.argsort(-values, stable=True)
        values, vectors, residuals = (
            job.to_home(ws.gather(array, falling)) for array in (values * scale, vectors, residuals * scale)
        )
        return ZEigenpairs(values, job.widen(vectors), residuals)


def _measure(space: Space, target: Array, vectors: Array) -> tuple[Array, Array]:
    images = space.gradients(target, vectors)
    values = space.ws.xp.sum(images * vectors, axis=0)
    return values, norm(images - values * vectors, -2)


def _stationary_points(space: Space, target: Array, starts: int, tol: float, step: int) -> Array:
    ws, xp = space.ws, space.ws.xp
    pool = starting_vectors(space, target, starts, starts)
    found = [_polish(space, target, pool[:, some], tol) for some in chunks(pool.shape[1], step)]
    vectors, residuals = (xp.concat(parts, axis=-1) for parts in zip(*found, strict=True))
    if not vectors.shape[1]:
        return vectors
    # A degenerate pair is located only to a root of the precision, so its copies lie wider apart.
    best_first = ws.gather(vectors, xp.argsort(residuals, stable=True))
    return _merged(space, best_first, 1e-7 if ws.itemsize == 8 else 1e-4)


def _polish(space: Space, target: Array, vectors: Array, tol: float) -> tuple[Array, Array]:
    """The starts that converge, and their residuals. Each leaves once it has stopped moving."""
    ws, xp, stopped = space.ws, space.ws.xp, []
    for _ in range(_ROUNDS):
        before, vectors = vectors, newton_steps(space, target, vectors, _STEPS_PER_ROUND)
        moving = norm(vectors - before, -2) > ws.eps**0.5
        stopped.append(ws.gather(vectors, xp.nonzero(~moving)[0]))
        vectors = ws.gather(vectors, xp.nonzero(moving)[0])
        if not vectors.shape[1]:
            break
    vectors = xp.concat([*stopped, vectors], axis=1)
    _, residuals = _measure(space, target, vectors)
    [good] = xp.nonzero(residuals <= tol)
    return ws.gather(vectors, good), ws.gather(residuals, good)


def _merged(space: Space, vectors: Array, closeness: float) -> Array:
    """Without copies. There can be more copies of one vector than a single sweep sees together."""
    while (fewer := distinct_columns(space.ws, vectors, closeness)).shape != vectors.shape:
        vectors = fewer
    return vectors
