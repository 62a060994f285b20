"""`low_rank`."""

from functools import partial
from typing import Any

import numpy as np

from steroid._base.arguments import positive_number, whole_number
from steroid._base.arrays import Array, is_lazy
from steroid._base.errors import TooLargeError
from steroid._base.progress import Progress, warn_missed
from steroid._calls.assemble import assemble, assemble_lazily
from steroid._calls.job import Job, describe
from steroid._decompose.exact import ExactTerms
from steroid._kernels.protocol import Backend
from steroid._low_rank.gradients import with_term_gradients
from steroid._objects.decomposition import Decomposition
from steroid._paper.plan import Options
from steroid._paper.tree import grow_tree
from steroid._serial.search import Search
from steroid._tensors import tables
from steroid._tensors.space import Space
from steroid._tensors.subspace import numerical_rank, within_subspace
from steroid._tensors.terms import Terms, errors_of, one_by_one, significant


def low_rank(
    tensor: Any,
    rank: int | None = None,
    *,
    order: int | None = None,
    tol: float | None = None,
    max_memory: float | None = None,
    symmetrize: bool = False,
    backend: str | Backend | None = None,
    progress: bool = False,
) -> Decomposition:
    """Find a short decomposition of a real symmetric tensor, with no initial guess.

    Parameters
    ----------
    tensor : array_like of shape (..., n, ..., n), or SymmetricTensor
        The members of a batch are solved one after another.
    rank : int, optional
        The most terms to use. The result is then a locally best approximation, and a miss of `tol` does
        not warn. Where the best terms would diverge and cancel, their weights are held back. By default,
        the shortest sum within `tol` that a bounded search finds, never longer than ``fit="basic"``.
    tol : float, optional
        The largest relative residual: by default 1e-12 in float64 and 1e-5 in float32. For noisy input,
        set it above the noise.
    order, max_memory, symmetrize, backend, progress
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
    tol = None if tol is None else positive_number(tol, "tol")
    common: dict[str, Any] = {
        "order": order,
        "tol": tol,
        "symmetrize": symmetrize,
        "backend": backend,
        "max_memory": max_memory,
    }
    numbers, dim, modes = describe(tensor, order)
    if is_lazy(numbers):
        size = tables.count(dim, modes)
        eager = partial(low_rank, rank=rank, **common)
        return assemble_lazily(eager, tensor, order, min(rank or size, size), bounds=True)
    job = Job(tensor, **common)
    with Progress(progress) as tracker:
        method = _ShortTerms(job, rank, tracker)
        terms, residuals = job.solve(method)
    bounds = job.home.from_host(np.array(method.bounds, dtype=int))
    history = [0.0] if any(method.bounds) else []
    result, worst = assemble(job, with_term_gradients(job, terms), residuals, history, bounds=bounds)
    if rank is None and worst > job.tol:
        warn_missed(worst, job.tol, "raise tol")
    return result


class _ShortTerms:
    """The method that `low_rank` hands to its job. It notes each member's bound on the rank."""

    def __init__(self, job: Job, rank: int | None, progress: Progress) -> None:
        self.tol, self.budget, self.rank, self.progress = job.tol, job.budget, rank, progress
        self.bounds: list[int] = []

    def __call__(self, space: Space, targets: Array) -> Terms:
        return one_by_one(space.ws, partial(self._member, space), targets)

    def _member(self, space: Space, target: Array) -> Terms:
        self.bounds.append(0)
        if space.order <= 2:
            return self._spectral(space, target)
        # Only round-off is cut away here. Noise is left for the fit to weigh.
        slack = min(self.tol, space.ws.default_tol) / 4
        terms = within_subspace(space, target[None, ...], slack, self._search)
        if terms.vectors.shape[-1] != self.bounds[-1]:
            terms = self._or_basic(space, target[None, ...], terms)
        return Terms(terms.weights[0, ...], terms.vectors[0, ...])

    def _spectral(self, space: Space, target: Array) -> Terms:
        """For a matrix, the largest eigenvalues are provably best."""
        ws, xp = space.ws, space.ws.xp
        vectors, weights, _ = grow_tree(space, target)
        falling = xp.argsort(-xp.abs(weights[0, :]), stable=True)
        sizes = xp.abs(ws.gather(weights[0, :], falling))
        self.bounds[-1] = int(numerical_rank(sizes, max(self.tol, 8 * max(space.dim, 8) * ws.eps)))
        kept = falling[: min(self.bounds[-1], self.rank or space.dim)]
        return Terms(ws.gather(weights, kept), ws.gather(vectors[0, ...], kept))

    def _search(self, space: Space, targets: Array, axes: Array) -> Terms:
        if space.dim == 1:
            self.bounds[-1] = int(self.tol < 1)
            return Terms(targets * axes**space.order, axes)
        search = Search(space, targets[0, 0, :], self.tol, self.budget, self.progress)
        self.bounds[-1] = search.lower_bound
        fit = (
            search.shortest(space.size - 1) if self.rank is None else search.best(min(self.rank, space.size))
        )
        if fit is None:
            return Terms(targets[..., :0], axes[..., :0])
        return Terms(fit.weights[None, None, :], fit.vectors[None, ...])

    def _or_basic(self, space: Space, targets: Array, terms: Terms) -> Terms:
        """The basic fit instead, if the search failed or was beaten by it."""
        ws, xp, found = space.ws, space.ws.xp, terms.vectors.shape[-1]
        if self.rank is not None and self.rank < self.bounds[-1]:
            return terms
        try:
            basic = ExactTerms(Options(self.tol, "basic"), self.budget, self.progress)(space, targets)
        except TooLargeError:
            if found:
                return terms
            raise
        met = float(errors_of(space, targets, terms)[0]) <= self.tol
        [used] = xp.nonzero(significant(ws, basic.weights, self.tol)[0, 0, :])
        if used.shape[0] <= (found - 1 if met else self.rank or space.size):
            return Terms(ws.gather(basic.weights, used), ws.gather(basic.vectors, used))
        return terms
