"""`z_eigenpairs`: its signature. Its work begins in `solve.py`."""

from dataclasses import replace
from typing import Any

from steroid._core.arguments import flag, one_of, positive_number, whole_number
from steroid._core.arrays import Array, namespace
from steroid._core.errors import InputError
from steroid._core.lazy import Output
from steroid._core.protocol import Backend
from steroid._core.tracing import untraced
from steroid._dispatch.derivatives import Analysis, Stationary, recorded
from steroid._dispatch.fused import is_tiny
from steroid._dispatch.job import Job
from steroid._dispatch.tasks import SearchTask
from steroid._dispatch.wrappers import solve_wrapped
from steroid._eigenpairs.gradients import pair_sensitivity
from steroid._eigenpairs.kernel.gradients import pairs_backward_program
from steroid._eigenpairs.morse import DEGENERATE
from steroid._eigenpairs.result import ZEigenpairs
from steroid._eigenpairs.solve import Query, solve

WHICH = ("largest", "smallest")


@untraced
def z_eigenpairs(
    tensor: Any,
    count: int | None = None,
    *,
    which: str = "largest",
    certify: bool = False,
    order: int | None = None,
    tol: float | None = None,
    effort: float = 1.0,
    max_memory: float | None = None,
    symmetrize: bool = False,
    backend: str | Backend | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> ZEigenpairs:
    """Find real Z-eigenpairs: the stationary points of A x^d on the unit sphere.

    The search makes new starts until they stop finding new pairs, or its effort runs out. `certify` turns
    that into a proof where it can. A continuum of pairs is represented by a few.

    Parameters
    ----------
    tensor : array_like of shape (..., n, ..., n), or SymmetricTensor
        A batch or a Dask array needs `count`. With it, high-dimensional samples and sparse entries are never
        packed.
    count : int, optional
        Find this many local maxima, the highest first. By default pairs of every kind, saddle points
        included, by falling value.
    which : {"largest", "smallest"}
        With `count`, "smallest" asks for local minima, the lowest first. Without, it reverses the order.
    certify : bool
        With `count`, also find `bound`, which no unit vector passes. Without, track a path to every complex
        pair on the host, and set `complete`. Both are checks in floating point, not in interval arithmetic.
    tol : float, optional
        The largest residual of a pair, relative to the tensor's norm: by default 1e-12 in float64 and
        1e-5 in float32.
    effort : float
        Scales the bound on the number of starts, and on that of paths: 20,000 with `certify`.
    order, max_memory, symmetrize, backend, workers, progress
        As for `decompose`.

    Returns
    -------
    ZEigenpairs
        With `values` (..., k), `vectors` (..., n, k), `residuals`, `morse_indices` and `saturated`.
        Where fewer than `count` are found, the values are NaN and the vectors zero. At even orders each
        vector's largest entry is positive. At odd orders and without `count`, of x and -x the one is given
        whose value is not negative. It unpacks as ``values, vectors``.

    Raises
    ------
    TooLargeError
        If `certify` without `count` takes more paths than `effort` allows: ((d-1)^n - 1) / (d-2) of them.

    Warns
    -----
    ConvergenceWarning
        If the result is not `saturated`.

    See Also
    --------
    h_eigenpair : The Perron pair, which ranks the nodes of a hypergraph.
    low_rank : The best few terms.

    References
    ----------
    .. [1] P.-A. Absil, C. G. Baker and K. A. Gallivan, "Trust-region methods on Riemannian manifolds", 2007.
    .. [2] L. Chen, L. Han and L. Zhou, "Computing tensor eigenvalues via homotopy methods", arXiv:1501.04201.
    .. [3] D. Cartwright and B. Sturmfels, "The number of eigenvalues of a tensor", arXiv:1004.4953.
    .. [4] J. Nie and L. Wang, "Semidefinite relaxations for best rank-1 tensor approximations",
       arXiv:1308.6562.

    Examples
    --------
    >>> import steroid
    >>> quartic = steroid.SymmetricTensor.from_polynomial("x^4 + y^4")
    >>> steroid.z_eigenpairs(quartic).values.round(6)
    array([1. , 1. , 0.5, 0.5])
    >>> steroid.z_eigenpairs(quartic, 3, which="smallest").values.round(6)
    array([0.5, 0.5, nan])
    """
    task = _Eigenpairs(
        count=None if count is None else whole_number(count, "count"),
        sign=1.0 if one_of(which, "which", WHICH) == "largest" else -1.0,
        certify=flag(certify, "certify"),
    )
    job = Job(
        tensor,
        order=order,
        tol=tol,
        effort=positive_number(effort, "effort"),
        symmetrize=symmetrize,
        backend=backend,
        max_memory=max_memory,
        workers=workers,
        progress=progress,
        # Along a variable that no entry holds the form is zero, which may be its extreme.
        needs_spare_variable=count is not None,
    )
    job.suits_kernel = task.suits_kernel(job)
    return solve(job, task) if job.is_plain() else solve_wrapped(task, job)


class _Eigenpairs(Query, SearchTask[ZEigenpairs]):
    """This function, for Dask and for automatic differentiation."""

    function = "z_eigenpairs"
    analysis = Analysis(pair_sensitivity, pairs_backward_program)

    def outputs(self, dim: int, order: int) -> dict[str, Output]:
        count = self.count
        if count is None:
            raise InputError(
                "for a Dask array, z_eigenpairs needs count, as under jax.jit; or call .compute() first"
            )
        outputs: dict[str, Output] = {
            "values": ((count,), float),
            "vectors": ((dim, count), float),
            "residuals": ((count,), float),
            "morse_indices": ((count,), int),
            "saturated": ((), bool),
        }
        if self.certify:
            outputs["bound"] = ((), float)
        return outputs

    def from_outputs(self, arrays: dict[str, Array], order: int) -> ZEigenpairs:
        return ZEigenpairs(**arrays)

    def solve(self, job: Job) -> ZEigenpairs:
        return solve(job, self)

    @property
    def has_fixed_width(self) -> bool:
        return self.count is not None

    def suits_kernel(self, job: Job) -> bool:
        return is_tiny(job.dim, job.order, self.count) and job.effort == 1 and not self.certify

    def stationary(self, result: ZEigenpairs) -> Stationary:
        is_found = ~namespace(result.values).isnan(result.values)
        return Stationary(
            result.values, result.vectors, is_found, is_marked=result.morse_indices == DEGENERATE
        )

    def with_derivatives(self, result: ZEigenpairs, job: Job) -> ZEigenpairs:
        values, vectors = recorded(job, self.stationary(result), self.analysis)
        return replace(result, values=values, vectors=vectors)
