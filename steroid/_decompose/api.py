"""`decompose` and `decompose_joint`."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from steroid._core.arguments import flag, one_of, whole_number
from steroid._core.arrays import Array, as_real, namespace
from steroid._core.errors import InputError, TooLargeError
from steroid._core.progress import warn_missed
from steroid._core.protocol import Backend
from steroid._core.status import Status
from steroid._core.tracing import untraced
from steroid._core.workspace import is_deferred
from steroid._decompose.gradients import recorded_weights
from steroid._decompose.nonnegative import nonnegative_terms
from steroid._decompose.sparse import may_be_beaten, polarization_of, polarized
from steroid._dispatch.assemble import Found, TermsTask, assemble, solve_terms
from steroid._dispatch.chunks import Cost
from steroid._dispatch.decomposition import Decomposition
from steroid._dispatch.derivatives import Source
from steroid._dispatch.job import Job, Settings, describe
from steroid._dispatch.run import run
from steroid._exact.choice import (
    CLEARLY_SHORTER,
    METHODS,
    likely_method,
    may_eliminate,
    require_possible,
    widest_result,
)
from steroid._exact.elimination import term_count
from steroid._exact.polarization import Polarization
from steroid._exact.route import ExactTerms, scratch_bytes
from steroid._exact.steroid.plan import FITS, SOLVERS, Options
from steroid._low_rank.column_generation import MAX_PASSES
from steroid._tensor.entries import Entries
from steroid._tensor.symmetric import SymmetricTensor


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
        The paper's eigen tree, whose time grows as N^2; about N d / n terms, by eliminating one variable at a
        time; or, up to order 8, at most N fixed vectors in linear time. "auto" is the tree up to N = 10,000
        in the tensor's own subspace (1,000 for sparse entries or ``fit="basic"``), memory allowing, and then
        interpolation. In place of that, or of the basic fit, it takes elimination where that is clearly
        shorter, unless derivatives are recorded. A `solver`, `exhaustive` or `max_passes` always gets the
        tree.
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

    Examples
    --------
    >>> import steroid
    >>> result = steroid.decompose(steroid.SymmetricTensor([24, 18, 12, 6], dim=2, order=3))
    >>> result.weights.round(2)
    array([46.79, -3.99, -1.39, -0.69])
    >>> result.converged
    True
    """
    one_of(fit, "fit", FITS)
    one_of(solver, "solver", SOLVERS)
    if max_passes is not None:
        whole_number(max_passes, "max_passes")
    task = _Decompose(
        Options(
            0.0, fit, solver, flag(exhaustive, "exhaustive"), max_passes, one_of(method, "method", METHODS)
        )
    )
    return run(task, tensor, Settings(order, tol, symmetrize, backend, max_memory, workers, progress))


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

    Examples
    --------
    >>> import steroid
    >>> result = steroid.decompose_joint([[[2, 0], [0, 1]], [[3, 0], [0, -1]]])
    >>> result.weights.round(6)
    array([[ 2.,  1.],
           [ 3., -1.]])
    """
    one_of(fit, "fit", ("basic", "min_norm"))
    stack = _stacked(tensors)
    order = None if isinstance(stack, SymmetricTensor) else max(1, stack.ndim - 1)
    if is_deferred(describe(stack, order)[0]):
        raise InputError(
            "decompose_joint does not take Dask arrays, or run under jax.jit; call .compute() first"
        )
    task = _Decompose(Options(0.0, fit), joint=True)
    return run(task, stack, Settings(order, tol, symmetrize, backend, max_memory, progress=progress))


@dataclass
class _Decompose(TermsTask):
    options: Options  # but for the tolerance, which is the job's
    joint: bool = False
    polarization: Polarization | None = None  # set once it has made the result

    def method(self, dim: int, order: int) -> str:
        return likely_method(dim, order, self.options)

    def most_terms(self, dim: int, order: int) -> int:
        require_possible(dim, order, self.options)
        return widest_result(dim, order, self.options)

    def solve(self, job: Job, fixed: bool) -> Decomposition:
        if self.joint and (len(job.batch) != 1 or job.batch == (0,)):
            raise InputError(
                f"decompose_joint takes a stack of K >= 1 tensors, not a batch of shape {job.batch}"
            )
        require_possible(job.space.dim, job.order, self.options)
        options = self.options._replace(
            tol=job.tol, sparse=isinstance(job.stored, Entries), must_span=job.settings.is_recorded
        )
        polarization = None if fixed else polarization_of(job, options)
        if polarization is None:
            result, worst = self._packed(job, options, fixed)
        else:
            result, worst = self._sparse(job, options, polarization)
        if worst > job.tol and result.method == "elimination" and options.method == "auto":
            job.progress.history.clear()
            # Longer, but may be nearer.
            result, worst = self._packed(job, options._replace(must_span=True), fixed)
        if worst > job.tol:
            warn_missed(worst, job.tol, _advice(job, options, result))
        return result

    def _packed(self, job: Job, options: Options, fixed: bool) -> tuple[Decomposition, float]:
        exact = ExactTerms(options, job.context(), nonnegative_terms)

        def method(targets: Array, rows: slice) -> Found:
            zeros = job.ws.xp.zeros_like(job.ws.arange(targets.shape[0]))
            return Found(*exact(job.space, targets), zeros + int(Status.LOCAL_OPTIMUM), zeros)

        solved = solve_terms(
            job,
            method,
            Cost(0, scratch=scratch_bytes(job.space, options) if job.batch else 0),
            stack=job.batch[-1] if self.joint else 1,
            positive=options.fit == "nonnegative",
            width=self.most_terms(job.dim, job.order) if fixed else None,
        )
        if len(job.progress.history) == (options.max_passes or MAX_PASSES):
            with job.home.scope():
                status = job.home.xp.where(
                    solved.residuals > job.tol, int(Status.EFFORT_SPENT), solved.status
                )
            solved = solved._replace(status=status)
        return assemble(job, solved, job.progress.history, exact.method, self.joint)

    def _sparse(self, job: Job, options: Options, polarization: Polarization) -> tuple[Decomposition, float]:
        """The monomials' own terms, unless the packed tensor gets no more."""
        dim, length = job.space.dim, len(polarization.vectors.places)
        eliminates = (
            may_eliminate(dim, job.order, options) and term_count(dim, job.order) <= CLEARLY_SHORTER * length
        )
        if (eliminates and not self.joint) or may_be_beaten(job, polarization):
            with suppress(TooLargeError):
                result, worst = self._packed(job, options, False)
                if result.weights.shape[-1] <= length and worst <= job.tol:
                    return result, worst
        self.polarization = polarization
        solved = polarized(
            job, polarization, job.batch[-1] if self.joint else 1, options.fit == "nonnegative"
        )
        return assemble(job, solved, [0.0] * bool(solved.weights.shape[-1]), "interpolation", self.joint)

    def with_derivatives(self, result: Decomposition, source: Source) -> Decomposition:
        return replace(result, weights=recorded_weights(result, source, self.polarization))


def _stacked(tensors: Any) -> Any:
    if isinstance(tensors, SymmetricTensor):
        return tensors
    if not isinstance(tensors, list | tuple) or not tensors:
        return as_real(tensors, "the stack")
    packed = all(isinstance(tensor, SymmetricTensor) for tensor in tensors)
    rows = [tensor.values if packed else as_real(tensor, "the stack") for tensor in tensors]
    kinds = {
        (describe(tensor, None)[1:], row.shape, namespace(row))
        for tensor, row in zip(tensors, rows, strict=True)
    }
    if len(kinds) > 1:
        raise InputError("the tensors of a stack must have one dimension, one order and one array library")
    stack = namespace(rows[0]).stack(rows)
    return SymmetricTensor(stack, tensors[0].dim, tensors[0].order) if packed else stack


def _advice(job: Job, options: Options, result: Decomposition) -> str:
    if result.passes == options.max_passes:
        return "raise max_passes"
    if options.fit == "nonnegative" and job.order % 2 == 0:
        return "the tensor may have no non-negative decomposition: change fit, or raise tol"
    if options.solver in ("gram", "iterative"):
        return "use solver='symmetric', or raise tol"
    if result.method != "tree":
        return "raise tol, or use method='tree'" + (" or float64" if job.ws.itemsize == 4 else "")
    return "raise tol" + (", or use float64" if job.ws.itemsize == 4 else "")
