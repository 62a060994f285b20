"""`decompose` and `decompose_joint`: their signatures. Their work begins in `solve.py`."""

from dataclasses import dataclass, replace
from typing import Any

from steroid._core.arguments import flag, one_of, whole_number
from steroid._core.protocol import Backend
from steroid._core.tracing import untraced
from steroid._decompose.gradients import recorded_weights
from steroid._decompose.nonnegative import nonnegative_sum
from steroid._decompose.solve import solve
from steroid._dispatch.decomposition import Decomposition
from steroid._dispatch.job import Job
from steroid._dispatch.joint import joint_job
from steroid._dispatch.tasks import TermsTask
from steroid._dispatch.wrappers import solve_wrapped
from steroid._exact.choice import likely_method, require_possible, widest_result
from steroid._exact.options import FITS, METHODS, SOLVERS, Options
from steroid._exact.polarization import Polarization


@untraced
def decompose(
    tensor: Any,
    *,
    method: str = "auto",
    order: int | None = None,
    tol: float | None = None,
    fit: str = "min_norm",
    solver: str = "auto",
    exhaustive: bool = False,
    max_passes: int | None = None,
    max_memory: float | None = None,
    symmetrize: bool = False,
    backend: str | Backend | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> Decomposition:
    """Write a real symmetric tensor as a sum of symmetric rank-1 terms, with no rank and no guess.

    The sum is exact but not minimal: by default at most 2.5 N + 2 terms for N unique entries. `low_rank`
    searches for the fewest.

    Parameters
    ----------
    tensor : array_like of shape (..., n, ..., n), or SymmetricTensor
        The result has its library, precision and device. A Dask array gives a lazy result.
    method : {"auto", "tree", "elimination", "interpolation"}
        "tree" is the paper's, and its time grows as N^2. "elimination" gives about N d / n terms.
        "interpolation" gives at most N, in linear time, up to order 8. The notes say what "auto" takes.
    order : int, optional
        The number of trailing axes that form a tensor; the others are a batch. By default, all.
    tol : float, optional
        The largest relative residual: by default 1e-12 in float64 and 1e-5 in float32.
    fit : {"min_norm", "basic", "nonnegative", "sparse"}
        The weights of least 2-norm; at most N of them; none negative; or of least L1 norm within `tol`.
        The last two use SciPy on the host, one batch element at a time.
    solver : {"auto", "full", "symmetric", "gram", "iterative"}
        "full", "symmetric" and "gram" are the paper's three least-squares forms, and "iterative" is
        matrix-free. "auto" takes Cholesky of X X^T below N = 2,000 if it fits in memory, else
        "iterative"; and an SVD where the candidates may not span the tensor.
    exhaustive : bool
        Expand every nonzero eigenvector and fit after each pass, as the paper does. The bounds on the
        number and the size of the weights then do not hold.
    max_passes : int, optional
        Stop after this many passes, with the best fit so far.
    max_memory : int, optional
        Bytes of working memory, beside the input and the result. By default 60% of what is free.
    symmetrize : bool
        Decompose the symmetric part of a dense tensor, where asymmetry would otherwise be an error.
    backend : str or Backend, optional
        Where to compute. By default, in the tensor's own library.
    workers : int, optional
        The CPU threads that share a batch's chunks. By default as many as the process may use, and 1 in a
        Dask task. The result does not depend on it.
    progress : bool
        Show a bar: of passes and iterations, or for a batch of its batch elements, with the time left.

    Returns
    -------
    Decomposition
        With `weights` (..., R), `vectors` (..., n, R) and the measured `residual`.

    Raises
    ------
    InputError
        If the tensor is not real, finite, cubical and symmetric, or an option is not valid.
    TooLargeError
        If the work cannot fit in `max_memory`.

    Warns
    -----
    ConvergenceWarning
        If the residual is above `tol`.

    See Also
    --------
    low_rank : A short sum, by a search.
    decompose_joint : One set of vectors for several tensors.
    pure_powers : One pass of the tree by itself.

    Notes
    -----
    ``method="auto"`` takes the first of these that applies. N counts the unique entries in the subspace that
    the tensor occupies.

    1. The tree, above order 8, and for a named `solver`, `exhaustive`, `max_passes`, ``fit="sparse"``, or
       ``fit="nonnegative"`` at an even order.
    2. The tree, if it fits in memory and N is below 10,000; or below 1,000 for sparse entries and for
       ``fit="basic"``. With that fit, elimination replaces it where rule 3 allows and its sum is shorter.
    3. Elimination, up to order 5, if it saves a quarter of the terms and meets `tol`. It is not taken for
       `decompose_joint`, nor while derivatives are recorded.
    4. Interpolation.

    For a batch, the result's `method` is the first of elimination, interpolation and the tree that any
    element took. For a lazy result, it is what a generic tensor gets.

    References
    ----------
    .. [1] K. Batselier and N. Wong, "Symmetric tensor decomposition by an iterative eigendecomposition
       algorithm", Journal of Computational and Applied Mathematics 308 (2016), 69-82.

    Examples
    --------
    >>> import steroid
    >>> result = steroid.decompose(steroid.SymmetricTensor([24, 18, 12, 6], dim=2, order=3))
    >>> result.weights.round(2)
    array([46.79, -3.99, -1.39, -0.69])
    >>> result.converged
    True
    """
    options = Options(
        fit=one_of(fit, "fit", FITS),
        method=one_of(method, "method", METHODS),
        solver=one_of(solver, "solver", SOLVERS),
        exhaustive=flag(exhaustive, "exhaustive"),
        max_passes=None if max_passes is None else whole_number(max_passes, "max_passes"),
        nonnegative_solver=nonnegative_sum,
    )
    job = Job(
        tensor,
        order=order,
        tol=tol,
        symmetrize=symmetrize,
        backend=backend,
        max_memory=max_memory,
        workers=workers,
        progress=progress,
    )
    if not job.is_plain():
        return solve_wrapped(_Decompose(options), job)
    result, _ = solve(job, options)
    return result


@untraced
def decompose_joint(
    tensors: Any,
    *,
    tol: float | None = None,
    fit: str = "basic",
    max_memory: float | None = None,
    symmetrize: bool = False,
    backend: str | Backend | None = None,
    progress: bool = False,
) -> Decomposition:
    """Decompose a stack of symmetric tensors over shared vectors, with one row of weights each.

    The pure powers of all the tensors are pooled, and one factorisation fits them all. From N = 1,000
    (10,000 for "min_norm") the vectors are those of ``method="interpolation"``.

    Parameters
    ----------
    tensors : array_like of shape (K, n, ..., n), SymmetricTensor with values (K, N), or a list of tensors
        That is, one tensor that is symmetric in all modes but the first.
    fit : {"basic", "min_norm"}
        "basic" keeps at most N vectors, chosen by SciPy on the host.
    tol, max_memory, symmetrize, backend, progress
        As for `decompose`. Each tensor is fitted to `tol` of its own norm.

    Returns
    -------
    Decomposition
        With `weights` (K, R), `vectors` (n, R), and as `residual` the largest of the K tensors' own.

    See Also
    --------
    decompose : The same for one tensor.
    low_rank_joint : The fewest shared vectors, by a search.

    References
    ----------
    .. [1] K. Batselier and N. Wong, "Symmetric tensor decomposition by an iterative eigendecomposition
       algorithm", Journal of Computational and Applied Mathematics 308 (2016), 69-82.

    Examples
    --------
    >>> import steroid
    >>> result = steroid.decompose_joint([[[2, 0], [0, 1]], [[3, 0], [0, -1]]])
    >>> result.weights.round(6)
    array([[ 2.,  1.],
           [ 3., -1.]])
    """
    options = Options(fit=one_of(fit, "fit", ("basic", "min_norm")))
    job = joint_job(
        "decompose_joint",
        tensors,
        tol=tol,
        symmetrize=symmetrize,
        backend=backend,
        max_memory=max_memory,
        progress=progress,
    )
    if not job.is_plain():
        return solve_wrapped(_Decompose(options, is_joint=True), job)
    result, _ = solve(job, options, is_joint=True)
    return result


@dataclass
class _Decompose(TermsTask):
    """These two functions, for Dask and for automatic differentiation."""

    options: Options
    is_joint: bool = False
    polarization: Polarization | None = None  # `solve` leaves it here for `with_derivatives`

    def method(self, dim: int, order: int) -> str:
        return likely_method(dim, order, self.options)

    def most_terms(self, dim: int, order: int) -> int:
        require_possible(dim, order, self.options)
        return widest_result(dim, order, self.options)

    def solve(self, job: Job) -> Decomposition:
        result, self.polarization = solve(job, self.options, self.is_joint)
        return result

    def with_derivatives(self, result: Decomposition, job: Job) -> Decomposition:
        return replace(result, weights=recorded_weights(result, job, self.polarization))
