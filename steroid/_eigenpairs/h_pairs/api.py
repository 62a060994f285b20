"""`h_eigenpair`: its signature, and which of the two methods a tensor gets."""

from typing import Any, NamedTuple

import numpy as np

from steroid._core.arguments import one_of, positive_number
from steroid._core.arrays import Array, HostArray, unit_columns
from steroid._core.checks import require_finite
from steroid._core.errors import InputError
from steroid._core.progress import doubt, warn
from steroid._core.protocol import Backend
from steroid._core.tracing import untraced
from steroid._core.workspace import Workspace, is_deferred
from steroid._dispatch.implicit import is_implicit
from steroid._dispatch.job import Job
from steroid._eigenpairs.api import WHICH
from steroid._eigenpairs.h_pairs.perron import perron_pair
from steroid._eigenpairs.h_pairs.signed import highest_pair
from steroid._tensor import tables
from steroid._tensor.entries import Entries
from steroid._tensor.moments import Sampled
from steroid._tensor.sparse import Sparse
from steroid._tensor.terms import leading_signs


class HEigenpair(NamedTuple):
    """A solution of ``A x^(d-1) = value * x**(d-1)``. The extreme value lies between `value` and `bound`.

    See Also
    --------
    h_eigenpair : What returns it.

    Examples
    --------
    >>> import steroid
    >>> round(steroid.h_eigenpair([[2.0, 1.0], [1.0, 2.0]]).value, 6)
    3.0
    """

    value: float
    vector: Array
    bound: float


@untraced
def h_eigenpair(
    tensor: Any,
    *,
    which: str = "largest",
    tol: float | None = None,
    effort: float = 1.0,
    max_memory: float | None = None,
    symmetrize: bool = False,
    backend: str | Backend | None = None,
    progress: bool = False,
) -> HEigenpair:
    """Find the largest or the smallest H-eigenpair, a solution of ``A x^(d-1) = value * x**(d-1)``.

    For a non-negative tensor of any order, the largest is its Perron pair. If that tensor lists the edges of
    a connected hypergraph, the vector is positive, and ranks the nodes by their centrality. The cost then
    follows the listed entries. Any other extreme needs an even order, and is a search.

    Parameters
    ----------
    tensor : array_like of shape (n, ..., n), or SymmetricTensor
        One tensor, of order 2 or more. No derivative flows to it.
    which : {"largest", "smallest"}
    tol : float, optional
        For a Perron pair, the largest relative error in any row of the equation. For another, the residual
        relative to the tensor's norm. By default 1e-12 in float64 and 1e-5 in float32.
    effort : float
        Scales the bound on the work.
    max_memory, symmetrize, backend, progress
        As for `decompose`.

    Returns
    -------
    value : float
    vector : array, shape (n,)
        Of unit 2-norm, with its largest entry positive.
    bound : float
        No H-eigenvalue passes it in the direction of `which`, so the extreme lies between it and `value`.

    Raises
    ------
    InputError
        At an odd order, unless the largest of a non-negative tensor is asked for, or its negative's smallest.

    Warns
    -----
    AmbiguityWarning
        If the hypergraph is not connected. The vector is then zero outside the component with the largest
        value. A node that is in no edge gets zero without a warning.
    ConvergenceWarning
        If the effort runs out.

    See Also
    --------
    z_eigenpairs : The extremes on the unit sphere.
    SymmetricTensor.from_entries : A hypergraph from its edges.

    References
    ----------
    .. [1] M. Ng, L. Qi and G. Zhou, "Finding the largest eigenvalue of a nonnegative tensor", 2009.

    Examples
    --------
    >>> import steroid
    >>> edges = steroid.SymmetricTensor.from_entries([[0, 1, 2], [2, 3, 4]], [0.5, 0.5], dim=5)
    >>> value, vector, bound = steroid.h_eigenpair(edges)
    >>> round(value**3, 6), vector.round(3)
    (2.0, array([0.423, 0.423, 0.533, 0.423, 0.423]))
    """
    sign = 1.0 if one_of(which, "which", WHICH) == "largest" else -1.0
    job = Job(
        tensor,
        tol=tol,
        effort=positive_number(effort, "effort"),
        symmetrize=symmetrize,
        backend=backend,
        max_memory=max_memory,
        progress=progress,
        # A variable that no entry holds has the eigenvalue zero, which may be the extreme.
        needs_spare_variable=True,
    )
    _require_supported(job)
    with job.running():
        ws = job.space.ws.widest
        with ws.scope():
            entries = _nonzero_entries(job, ws, sign)
            if len(entries.indices) == 0:
                value, vector, bound = 0.0, ws.pad(ws.full(1, 1.0), job.space.dim)[:, None], 0.0
            elif bool(ws.xp.all(entries.values > 0)):
                value, vector, bound = _of_nonnegative(job, ws, entries)
            else:
                value, vector, bound = _of_signed(job, ws, entries)
            vector = job.space.ws.cast(unit_columns(vector * leading_signs(ws, vector)))
        with job.home.scope():
            return HEigenpair(sign * value, job.on_all_variables(job.to_home(vector))[:, 0], sign * bound)


def _require_supported(job: Job) -> None:
    if job.batch:
        raise InputError(f"h_eigenpair takes one tensor, not a batch of shape {job.batch}")
    if job.order < 2:
        raise InputError("h_eigenpair takes a tensor of order 2 or more")
    if is_deferred(job.numbers):
        raise InputError("h_eigenpair does not take Dask arrays, or run under jax.jit; call .compute() first")
    if any(map(Workspace.of(job.numbers).backend.tracks_gradient, job.leaves)):
        raise InputError("h_eigenpair has no derivative; detach the tensor first")


def _nonzero_entries(job: Job, ws: Workspace, sign: float) -> Entries:
    """Those of `sign` times the tensor, in that workspace."""
    _, dim, order = job.space
    if isinstance(job.stored, Sampled) and is_implicit(job):
        raise InputError("h_eigenpair does not take samples that are never packed; use implicit=False")
    if isinstance(job.stored, Entries):
        indices: HostArray = job.stored.indices
        values = job.space.ws.receive(job.stored.values, job.home)
    else:
        values = job.entries()[0, 0, :]
        indices = tables.indices(dim, order)
    require_finite(values, "the tensor")
    job.require_memory(8 * (4 * indices.size + 16 * dim))
    nonzero = np.flatnonzero(ws.backend.to_host(values != 0))
    return Entries(indices[nonzero], sign * ws.cast(ws.gather(values, ws.from_host(nonzero))))


def _of_nonnegative(job: Job, ws: Workspace, entries: Entries) -> tuple[float, Array, float]:
    entries, touched = entries.compacted(job.space.dim)
    form = Sparse.of(job.space.of_dim(len(touched)).within(ws), entries)
    pair = perron_pair(form, job.context)
    value = pair.value * form.scale
    bound = pair.bound * form.scale
    if not pair.has_converged:
        warn(f"the vector has not converged, and the value is from {value:.9g} to {bound:.9g}; raise effort")
    if pair.component_count > 1:
        doubt(
            f"the hypergraph has {pair.component_count:,} connected components, so only the "
            f"{pair.component_size:,} nodes of one with the largest value are ranked, and the other "
            f"{len(touched) - pair.component_size:,} get zero; to rank those, give each component alone"
        )
    return value, ws.scatter(pair.vector.mT, touched, job.space.dim).mT, bound


def _of_signed(job: Job, ws: Workspace, entries: Entries) -> tuple[float, Array, float]:
    if job.order % 2:
        raise InputError(
            f"at the odd order {job.order}, h_eigenpair finds only the largest value of a non-negative "
            "tensor, since no other need exist; see z_eigenpairs"
        )
    form = Sparse.of(job.space.within(ws), entries)
    pair = highest_pair(form, job.context)
    if not pair.has_converged:
        warn("the search could not rule out a further extreme, so rely on bound; raise effort")
    return pair.value * form.scale, pair.vector, pair.bound * form.scale
