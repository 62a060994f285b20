"""`low_rank`."""

from dataclasses import dataclass
from typing import Any

from steroid._base.arguments import positive_number, whole_number
from steroid._base.lazy import Output
from steroid._base.progress import warn_missed
from steroid._calls.assemble import TermsTask, assemble, solve_terms
from steroid._calls.chunks import Cost
from steroid._calls.job import Job, Settings
from steroid._calls.run import run
from steroid._kernels.protocol import Backend
from steroid._low_rank.gradients import with_term_gradients
from steroid._low_rank.method import ShortTerms
from steroid._nonlinear.few_terms import search_cost
from steroid._nonlinear.search import Request
from steroid._objects.decomposition import Decomposition
from steroid._tensors import tables

_BLOCKS = 48  # in a chunk: the last slow members of every fit cost the same for a chunk of any size


def low_rank(
    tensor: Any,
    rank: int | None = None,
    *,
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
        The members of a batch are solved together. A Dask array gives a lazy result.
    rank : int, optional
        The most terms to use. The result is then a locally best approximation, and a miss of `tol` does
        not warn. Where the best terms would diverge and cancel, their weights are held back. By default,
        the shortest sum within `tol` that a bounded search finds, never longer than ``fit="basic"``.
        With `rank`, a batch always has that many columns, with zero weights where fewer are used.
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
        If no `rank` is given and the residual is above `tol`.

    Examples
    --------
    >>> import steroid
    >>> quartic = steroid.SymmetricTensor.from_polynomial("(x + y + 0.75z)^4 + 1.5(x - y)^4 - 2(x - z)^4")
    >>> result = steroid.low_rank(quartic)
    >>> result.weights.round(4), result.rank_lower_bound
    (array([-8.    ,  6.5664,  6.    ]), 3)
    """
    rank = None if rank is None else whole_number(rank, "rank")
    task = _LowRank(rank, bool(nonnegative), positive_number(effort, "effort"))
    return run(task, tensor, Settings(order, tol, symmetrize, backend, max_memory, workers, progress))


@dataclass(frozen=True)
class _LowRank(TermsTask):
    rank: int | None
    nonnegative: bool
    effort: float

    def most_terms(self, dim: int, order: int) -> int:
        return self.rank or tables.count(dim, order)

    def outputs(self, dim: int, order: int) -> dict[str, Output]:
        return super().outputs(dim, order) | {"rank_lower_bound": ((), int)}

    def solve(self, job: Job, fixed: bool) -> Decomposition:
        request = Request(job.tol, self.nonnegative and job.order % 2 == 0, self.effort)
        used, unknowns = search_cost(job.space, self.rank, self.effort) if job.order > 2 else (0, None)
        solved = solve_terms(
            job,
            ShortTerms(self.rank, request, job.budget, job.progress),
            Cost(0, used, blocks=_BLOCKS, unknowns=unknowns),
            positive=self.nonnegative,
            width=self.most_terms(job.dim, job.order) if fixed or (self.rank and job.batch) else None,
        )
        history = [0.0] if solved.weights.shape[0] and solved.weights.shape[-1] else []
        result, worst = assemble(job, with_term_gradients(job, solved), history, bounds=True)
        if self.rank is None and worst > job.tol:
            cone = "the tensor may have no non-negative decomposition: give rank, or " * request.positive
            warn_missed(worst, job.tol, cone + "raise tol")
        return result
