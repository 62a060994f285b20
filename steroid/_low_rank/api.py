"""`low_rank` and `low_rank_joint`: their signatures. Their work begins in `solve.py`."""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from steroid._core.arguments import flag, positive_number, whole_number
from steroid._core.arrays import Array, as_real, is_lazy, namespace
from steroid._core.errors import BackendError, InputError, TooLargeError
from steroid._core.lazy import Output
from steroid._core.protocol import Backend
from steroid._core.registry import native_backend
from steroid._core.status import Status
from steroid._core.tracing import IS_IN_GRAPH, untraced
from steroid._core.workspace import Workspace
from steroid._dispatch.decomposition import Decomposition
from steroid._dispatch.derivatives import Analysis, Stationary, recorded
from steroid._dispatch.fused import is_tiny
from steroid._dispatch.implicit import is_implicit
from steroid._dispatch.job import Job
from steroid._dispatch.joint import joint_job
from steroid._dispatch.tasks import SearchTask, TermsTask
from steroid._dispatch.wrappers import solve_wrapped
from steroid._eigenpairs.matrices import recorded_sum
from steroid._eigenpairs.result import ZEigenpairs
from steroid._low_rank.gradients import term_sensitivity
from steroid._low_rank.kernel.gradients import terms_backward_program
from steroid._low_rank.solve import most_terms, restricts_signs, solve
from steroid._low_rank.stacks.gradients import recorded_terms
from steroid._tensor.symmetric import SymmetricTensor


@untraced
def low_rank(
    tensor: Any,
    rank: int | str | None = None,
    *,
    mask: Any = None,
    init: Any = None,
    nonnegative: bool = False,
    effort: float = 1.0,
    order: int | None = None,
    tol: float | None = None,
    max_memory: float | None = None,
    symmetrize: bool = False,
    backend: str | Backend | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> Decomposition:
    """Find a short decomposition of a real symmetric tensor, with no initial guess.

    Parameters
    ----------
    tensor : array_like of shape (..., n, ..., n), or SymmetricTensor
        The elements of a batch are solved together. A Dask array gives a lazy result. Given a rank, wide
        samples and sparse entries are never packed. SciPy's and pyttb's sparse arrays are taken too.
    rank : int or "auto", optional
        The most terms to use. The result is then a locally best approximation, and a miss of `tol` does
        not warn. Where the best terms would diverge and cancel, their weights are held back. By default,
        the shortest sum within `tol` that a bounded search finds, never longer than ``fit="basic"``.
        With `rank`, a batch always has that many columns, with zero weights where fewer are used.
        "auto" takes as many terms as stand out of the noise in the tensor's spectrum.
    mask : array_like of bool, or "distinct", optional
        True where an entry is known, shaped as the array or as a packed tensor's values; one mask serves a
        whole batch. Only those entries count, in the fit and in `residual`, and the others may be NaN.
        "distinct" takes the entries whose indices all differ. Not for "auto", Dask arrays, whole graphs of
        PyTorch's, or samples that are never packed.
    init : array_like of shape (..., n, R), Decomposition or ZEigenpairs, optional
        Vectors to start from, such as the last answer in a time series. One set serves a whole batch. With
        `rank`, the result is the local optimum that its heaviest `rank` vectors lead to; where it has fewer,
        the search runs too. Without, it is a first try. No derivative flows to it.
    nonnegative : bool
        Allow no negative weight. At even orders not every tensor has such a sum, and the result is then
        the nearest found. At odd orders it only turns vectors round, since -x^d is (-x)^d.
    effort : float
        Scales the bound on the search's work, and its number of starts.
    tol : float, optional
        The largest relative residual: by default 1e-12 in float64 and 1e-5 in float32. For noisy input,
        set it above the noise.
    order, max_memory, symmetrize, backend, workers, progress
        As for `decompose`.

    Returns
    -------
    Decomposition
        With `weights` (..., R), `vectors` (..., n, R) and `rank_lower_bound`. A converged result is
        provably the shortest only if R equals that bound.

    Warns
    -----
    ConvergenceWarning
        If no `rank` is given, and the tensor looks noisy or the residual is above `tol`. If "auto" finds
        no clear gap. If a tensor made from samples is so ill-conditioned that a fit of given `rank` ignores
        its weak directions.
    AmbiguityWarning
        If the known entries are too few to fix the terms.

    See Also
    --------
    decompose : An exact sum, with no search.
    low_rank_joint : Vectors that several tensors share.
    z_eigenpairs : The extremes, of which the larger is the best single term.

    References
    ----------
    .. [1] J. Kileel and J. M. Pereira, "Subspace power method for symmetric tensor decomposition",
       arXiv:1912.04007.
    .. [2] D. P. O'Leary and B. W. Rust, "Variable projection for nonlinear least squares problems", 2013.
    .. [3] N. Boyd, G. Schiebinger and B. Recht, "The alternating descent conditional gradient method for
       sparse inverse problems", arXiv:1507.01562.

    Examples
    --------
    >>> import steroid
    >>> quartic = steroid.SymmetricTensor.from_polynomial("(x + y + 0.75z)^4 + 1.5(x - y)^4 - 2(x - z)^4")
    >>> result = steroid.low_rank(quartic)
    >>> result.weights.round(4), result.rank_lower_bound
    (array([-8.    ,  6.5664,  6.    ]), 3)
    """
    is_auto = isinstance(rank, str) and rank == "auto"
    count = None if rank is None or is_auto else whole_number(rank, "rank, unless it is 'auto',")
    if is_auto and init is not None:
        raise InputError("rank='auto' takes no init; give the rank of the last answer, or leave init out")
    if is_auto and mask is not None:
        raise InputError("rank='auto' takes no mask, since it reads all the entries; give rank, or tol")
    nonnegative = flag(nonnegative, "nonnegative")
    job = Job(
        tensor,
        order=order,
        tol=tol,
        effort=positive_number(effort, "effort"),
        init=None if init is None else _vectors_of(init),
        mask=mask,
        symmetrize=symmetrize,
        backend=backend,
        max_memory=max_memory,
        workers=workers,
        progress=progress,
    )
    if mask is not None:
        return _of_stack(job, count, nonnegative)
    task = _LowRank(count, is_auto, nonnegative)
    job.suits_kernel = task.suits_kernel(job)
    try:
        if job.is_plain():
            return solve(job, count, is_auto, nonnegative)
        return solve_wrapped(task, job)
    except TooLargeError as error:
        if rank is not None:
            raise
        raise TooLargeError(f"{error}; if the tensor is noisy, give rank, or a tol above the noise") from None


@untraced
def low_rank_joint(
    tensors: Any,
    rank: int | None = None,
    *,
    mask: Any = None,
    init: Any = None,
    nonnegative: bool = False,
    effort: float = 1.0,
    tol: float | None = None,
    max_memory: float | None = None,
    symmetrize: bool = False,
    backend: str | Backend | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> Decomposition:
    """Find the few vectors that several symmetric tensors share, with a row of weights for each.

    For matrices this is joint diagonalisation by congruence, or INDSCAL. The vectors need not be orthogonal,
    and may be more than the dimensions.

    Parameters
    ----------
    tensors : array_like of shape (K, n, ..., n), SymmetricTensor with values (K, N), or a list of tensors
        Of order 2 or more.
    rank : int, optional
        The most vectors to use. The fit is then least squares on all the entries as they are, so scale the
        tensors until their noise is alike. By default, the fewest vectors that a bounded search finds with
        which each tensor is within `tol` of its own norm.
    mask : array_like of bool, or "distinct", optional
        True where an entry is known: one mask for each tensor, or one for all.
    init : array_like of shape (n, R), or Decomposition, optional
    nonnegative : bool
        Allow no negative weight in any row.
    effort, tol, max_memory, symmetrize, backend, workers, progress
        As for `low_rank`.

    Returns
    -------
    Decomposition
        With `weights` (K, R), `vectors` (n, R), `rank_lower_bound`, and as `residual` the largest of the K
        tensors' own.

    Warns
    -----
    ConvergenceWarning
        If no `rank` is given, and the tensors look noisy or the residual is above `tol`.
    AmbiguityWarning
        If the known entries are too few to fix the terms.

    See Also
    --------
    low_rank : The same for one tensor.
    decompose_joint : An exact sum, with no search.

    References
    ----------
    .. [1] D. P. O'Leary and B. W. Rust, "Variable projection for nonlinear least squares problems", 2013.

    Examples
    --------
    >>> import steroid
    >>> result = steroid.low_rank_joint([[[3, 1], [1, 1]], [[0, -1], [-1, -1]], [[5, 2], [2, 2]]])
    >>> result.weights.round(6)
    array([[ 2.,  2.],
           [-2.,  1.],
           [ 4.,  3.]])
    """
    if isinstance(rank, str):
        raise InputError(
            f"low_rank_joint does not take rank={rank!r}; give a number, or a tol above the noise"
        )
    count = None if rank is None else whole_number(rank, "rank")
    job = joint_job(
        "low_rank_joint",
        tensors,
        tol=tol,
        effort=positive_number(effort, "effort"),
        init=None if init is None else _vectors_of(init),
        mask=mask,
        symmetrize=symmetrize,
        backend=backend,
        max_memory=max_memory,
        workers=workers,
        progress=progress,
    )
    if job.order < 2:
        raise InputError("low_rank_joint takes tensors of order 2 or more; for one matrix, use low_rank")
    return _of_stack(job, count, flag(nonnegative, "nonnegative"))


def _of_stack(job: Job, rank: int | None, nonnegative: bool) -> Decomposition:
    """The terms of tensors that share their vectors, or have unknown entries."""
    task = _OfStack(rank, False, nonnegative)
    if not job.is_plain() and (Workspace.of(job.numbers).is_traced or IS_IN_GRAPH.get()):
        raise BackendError("a fit with a mask cannot be part of a whole graph; plain torch.compile works")
    result = task.solve(job) if job.is_plain() else solve_wrapped(task, job)
    is_one_matrix = job.order == 2 and not (job.is_joint and job.batch[-1] > 1)
    if not is_one_matrix or result.weights.shape[-1] == 0:
        return result
    # Many sets of terms have that matrix for their sum, and its eigenvectors are the standard one.
    total = result.to_packed()
    if job.is_joint:
        total = SymmetricTensor._holding(total.values[0, :], job.dim, 2)
    weights, vectors = low_rank(total, result.weights.shape[-1], nonnegative=nonnegative)
    return replace(result, weights=weights[None, :] if job.is_joint else weights, vectors=vectors)


def _vectors_of(init: Any) -> Array:
    """The vectors (..., n, R) of `init`. The padding of a result becomes zero columns."""
    if not isinstance(init, Decomposition | ZEigenpairs):
        return as_real(init, "init")
    # Missing eigenvectors are zero already, and a joint result has no padding.
    if isinstance(init, ZEigenpairs) or init.weights.ndim >= init.vectors.ndim:
        return as_real(init.vectors, "init")
    with nullcontext() if is_lazy(init.vectors) else Workspace.of(init.vectors).device_scope():
        is_padding = init.weights[..., None, :] == 0
        vectors = init.vectors if is_lazy(init.vectors) else native_backend(init.vectors).detach(init.vectors)
        return namespace(vectors).where(is_padding, 0.0, vectors)


@dataclass(frozen=True)
class _Search(TermsTask):
    """These two functions, for Dask and for automatic differentiation."""

    rank: int | None
    is_auto: bool
    nonnegative: bool

    def method(self, dim: int, order: int) -> str:
        return "search"

    def most_terms(self, dim: int, order: int) -> int:
        return most_terms(dim, order, self.rank)

    def outputs(self, dim: int, order: int) -> dict[str, Output]:
        further: dict[str, Output] = {"rank_lower_bound": ((), int), "residual_uncertainty": ((), float)}
        return super().outputs(dim, order) | further

    def solve(self, job: Job) -> Decomposition:
        return solve(job, self.rank, self.is_auto, self.nonnegative)


class _OfStack(_Search):
    def with_derivatives(self, result: Decomposition, job: Job) -> Decomposition:
        return recorded_terms(result, job, job.is_joint, restricts_signs(job, self.nonnegative))


class _LowRank(_Search, SearchTask[Decomposition]):
    function = "low_rank"
    analysis = Analysis(term_sensitivity, terms_backward_program)

    @property
    def has_fixed_width(self) -> bool:
        return self.rank is not None

    def suits_kernel(self, job: Job) -> bool:
        start_count = 0 if job.init is None else job.init.shape[-1]
        return is_tiny(job.dim, job.order, self.rank) and job.effort == 1 and start_count <= (self.rank or 0)

    def stationary(self, result: Decomposition) -> Stationary:
        is_used = result.weights != 0
        is_regularized = result.status == int(Status.REGULARIZED)
        if not isinstance(is_regularized, bool):
            is_regularized = is_regularized[..., None]
        return Stationary(result.weights, result.vectors, is_used, is_marked=is_used & is_regularized)

    def with_derivatives(self, result: Decomposition, job: Job) -> Decomposition:
        stationary = self.stationary(result)
        weights, vectors = recorded(job, stationary, self.analysis)
        differentiable = replace(result, weights=weights, vectors=vectors)
        if job.order != 2 or is_implicit(job) or job.space.dim < job.dim:
            return differentiable
        # At tied eigenvalues the sum has a derivative, though its terms do not.
        keeps_zeros = not (self.nonnegative or self.is_auto) and (self.rank or job.dim) >= job.dim
        used_vectors = job.home.xp.where(stationary.is_used[..., None, :], result.vectors, 0.0)
        return differentiable._with_own_sum(partial(recorded_sum, job, used_vectors, keeps_zeros))
