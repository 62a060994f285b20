"""`low_rank`: its signature, its options and its result. The method is `pipeline.fit_terms`."""

import math
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

from steroid._core.arguments import flag, positive_number, whole_number
from steroid._core.arrays import Array, as_real, is_lazy, namespace
from steroid._core.errors import InputError, TooLargeError
from steroid._core.lazy import Output
from steroid._core.progress import warn_missed
from steroid._core.protocol import Backend
from steroid._core.tracing import untraced
from steroid._core.workspace import Workspace
from steroid._dispatch.assemble import Found, Solved, TermsTask, assemble, joined, solve_terms
from steroid._dispatch.chunks import Cost
from steroid._dispatch.decomposition import Decomposition
from steroid._dispatch.derivatives import Source, recorded
from steroid._dispatch.implicit import falls_apart, is_implicit, map_forms
from steroid._dispatch.job import Job, Settings
from steroid._dispatch.run import run
from steroid._eigenpairs.grid import grid_size, has_grid
from steroid._eigenpairs.result import ZEigenpairs
from steroid._eigenpairs.starts import local_maxima_bytes
from steroid._low_rank.auto import AutoRank
from steroid._low_rank.catalecticant import catalecticant_bytes, recovery_bytes
from steroid._low_rank.conditioning import warn_if_ill_conditioned
from steroid._low_rank.fit import Fit
from steroid._low_rank.gradients import term_sensitivity
from steroid._low_rank.implicit import NoSmallCore, dominant_vector, implicit_terms
from steroid._low_rank.initialisers import random_start_count
from steroid._low_rank.least_squares import step_bytes
from steroid._low_rank.pipeline import fit_terms, fit_terms_from
from steroid._tensor import tables
from steroid._tensor.implicit import Implicit
from steroid._tensor.moments import Sampled
from steroid._tensor.packed import Packed
from steroid._tensor.space import Space

_BLOCKS = 48  # in a chunk: the last slow batch elements of every fit cost the same for a chunk of any size


@untraced
def low_rank(
    tensor: Any,
    rank: int | str | None = None,
    *,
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

    Examples
    --------
    >>> import steroid
    >>> quartic = steroid.SymmetricTensor.from_polynomial("(x + y + 0.75z)^4 + 1.5(x - y)^4 - 2(x - z)^4")
    >>> result = steroid.low_rank(quartic)
    >>> result.weights.round(4), result.rank_lower_bound
    (array([-8.    ,  6.5664,  6.    ]), 3)
    """
    auto = isinstance(rank, str) and rank == "auto"
    given = None if rank is None or auto else whole_number(rank, "rank, unless it is 'auto',")
    if auto and init is not None:
        raise InputError("rank='auto' takes no init; give the rank of the last answer, or leave init out")
    task = _LowRank(
        given,
        auto,
        flag(nonnegative, "nonnegative"),
        positive_number(effort, "effort"),
        getattr(tensor, "_was_sampled", False),
    )
    try:
        settings = Settings(order, tol, symmetrize, backend, max_memory, workers, progress)
        return run(task, tensor, settings, None if init is None else _vectors_of(init))
    except TooLargeError as error:
        if rank is not None:
            raise
        raise TooLargeError(f"{error}; if the tensor is noisy, give rank, or a tol above the noise") from None


def _vectors_of(init: Any) -> Array:
    """The vectors (..., n, R) of `init`. A result's padding becomes zero columns."""
    if isinstance(init, Decomposition) and init.weights.ndim < init.vectors.ndim:
        with nullcontext() if is_lazy(init.vectors) else Workspace.of(init.vectors).scope():
            return namespace(init.vectors).where(init.weights[..., None, :] == 0, 0.0, init.vectors)
    return as_real(init.vectors if isinstance(init, Decomposition | ZEigenpairs) else init, "init")


@dataclass(frozen=True)
class _LowRank(TermsTask):
    rank: int | None
    auto: bool
    nonnegative: bool
    effort: float
    was_sampled: bool

    def method(self, dim: int, order: int) -> str:
        return "search"

    def most_terms(self, dim: int, order: int) -> int:
        return self.rank or tables.count(dim, order)

    def outputs(self, dim: int, order: int) -> dict[str, Output]:
        return super().outputs(dim, order) | {
            "rank_lower_bound": ((), int),
            "residual_uncertainty": ((), float),
        }

    def solve(self, job: Job, fixed: bool) -> Decomposition:
        auto = AutoRank(job.budget) if self.auto else None
        width = self.most_terms(job.dim, job.order) if fixed or (self.rank and job.batch) else None
        solved = self._implicit(job, auto, width) or self._packed(job, auto, width)
        history = [0.0] if solved.weights.shape[0] and solved.weights.shape[-1] else []
        result, worst = assemble(job, solved, history, "search")
        if auto:
            auto.warn_if_unclear(math.prod(job.batch))
            return result if job.batch else replace(result, spectrum=job.to_home(auto.spectrum))
        if self.rank and (self.was_sampled or isinstance(job.stored, Sampled)) and not job.batch:
            warn_if_ill_conditioned(job.home, result)
        if self.rank is None and worst > job.tol:
            cone = "the tensor may have no non-negative decomposition: give rank, or "
            warn_missed(worst, job.tol, cone * (self.nonnegative and job.order % 2 == 0) + "raise tol")
        return result

    def with_derivatives(self, result: Decomposition, source: Source) -> Decomposition:
        weights, vectors = recorded(
            source, result.weights, result.vectors, result.weights != 0, term_sensitivity
        )
        return replace(result, weights=weights, vectors=vectors)

    def _packed(self, job: Job, auto: AutoRank | None, width: int | None) -> Solved:
        init = job.init
        if self.rank == 1 and init is None and falls_apart(job):
            [init] = map_forms(
                job, lambda form, _: dominant_vector(form, self.nonnegative, job.context(self.effort))
            )

        def method(targets: Array, rows: slice) -> Found:
            tensor = Packed.of(job.space, targets[:, 0, :])
            # At odd orders, turning a vector round is enough to make its weight positive.
            fit = Fit.empty(tensor, self.nonnegative and job.order % 2 == 0, job.context(self.effort))
            if auto:
                fit = auto.fit_terms(fit)
            elif init is not None and job.order > 2:  # a matrix's best terms need no start
                fit = fit_terms_from(fit, init[rows, ...], self.rank)
            else:
                fit = fit_terms(fit, self.rank)
            return Found(fit.weights[:, None, :], fit.vectors, fit.status, fit.lower_bound)

        return solve_terms(job, method, self._cost(job.space), positive=self.nonnegative, width=width)

    def _implicit(self, job: Job, auto: AutoRank | None, width: int | None) -> Solved | None:
        """The terms of a tensor that is better not formed. None if it has to be."""
        if not is_implicit(job) or (job.order == 2 and (self.rank or 0) >= job.space.dim):
            return None
        rank, context = auto or self.rank, job.context(self.effort)

        def solve(form: Implicit, row: slice) -> Solved:
            init = None if job.init is None else job.init[row, ...]
            return implicit_terms(form, rank, self.nonnegative, context, init)

        try:
            parts = map_forms(job, solve)
        except NoSmallCore:
            if isinstance(job.stored, Sampled) and job.stored.insisted:
                raise
            return None
        return joined(job, parts, width)

    def _cost(self, space: Space) -> Cost:
        """About what the search needs for one batch element."""
        if space.order <= 2:
            return Cost(0, blocks=_BLOCKS)
        terms, starts = (
            min(self.rank or space.size // space.dim + 2, space.size),
            random_start_count(self.effort),
        )
        if has_grid(space):
            finding = 4 * space.ws.itemsize * grid_size(space)
        else:
            finding = catalecticant_bytes(space) + max(
                recovery_bytes(space, terms), local_maxima_bytes(space, starts)
            )
        return Cost(
            0, starts * step_bytes(space, terms) + finding, blocks=_BLOCKS, unknowns=terms * space.dim
        )
