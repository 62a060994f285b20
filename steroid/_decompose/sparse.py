"""Exact sums for tensors that came as a list of entries, at a cost that follows the list."""

import math

import numpy as np

from steroid._core.arrays import Array, divide, norm
from steroid._core.seeded import gaussian
from steroid._core.status import Status
from steroid._dispatch.assemble import Solved, joined
from steroid._dispatch.job import Job
from steroid._exact.choice import CHEAP_TREE, may_interpolate
from steroid._exact.polarization import Polarization, polarization_bytes, polarize, sparse_errors
from steroid._exact.steroid.plan import Options
from steroid._tensor import tables
from steroid._tensor.entries import Entries
from steroid._tensor.sparse import Sparse
from steroid._tensor.sparse_vectors import SparseVectors
from steroid._tensor.terms import Terms, canonical, significant

_MUCH_LONGER = 8  # times N, before parallel vectors are merged; they never merge that much
_EMPTY = 1e-5  # a singular value of the contractions, over the largest


def polarization_of(job: Job, options: Options) -> Polarization | None:
    """The monomials' own terms, if they may be used and are fewer than N."""
    stored, size = job.stored, job.space.size
    if not isinstance(stored, Entries) or not may_interpolate(job.order, options):
        return None
    if (job.order <= 2 and options.method == "auto") or not len(stored.indices) * math.prod(job.batch):
        return None
    if len(stored.indices) * 2 ** (job.order - 1) > _MUCH_LONGER * size:
        return None
    job.budget.require(polarization_bytes(stored.indices), job.work)
    found = polarize(stored.indices)
    return found if len(found.vectors.places) < size else None


def may_be_beaten(job: Job, polarization: Polarization) -> bool:
    """Whether the tensor lies in a subspace so small that packing it may give a shorter sum, and quickly."""
    limit, dim = max(CHEAP_TREE, len(polarization.vectors.places)), job.space.dim
    rank = next(rank for rank in range(1, dim + 2) if rank > dim or tables.count(rank, job.order) >= limit)
    if rank > dim or job.order == 1:
        return True
    ws = job.ws.widest
    with ws.scope():
        values = _values(job)[0]
        mixed = (ws.from_host(gaussian((1, values.shape[0]))) @ values)[0, :]
        form = Sparse.of(job.space.within(ws), job.sparse._replace(values=mixed))
        sizes = ws.backend.svd(form.contractions(ws.from_host(gaussian((dim, rank), 1))))[1]
        return bool(sizes[-1] <= _EMPTY * sizes[0])


def polarized(job: Job, polarization: Polarization, stack: int, positive: bool) -> Solved:
    ws, wide, xp, indices = job.ws, job.ws.widest, job.ws.xp, job.sparse.indices
    batch_size, dim, count = math.prod(job.batch) // stack, job.space.dim, len(polarization.vectors.places)
    ws.budget().require(4 * batch_size * job.dim * count * ws.itemsize, "the result")
    with ws.scope():
        values, peaks = _values(job)
        lengths = norm(values * wide.from_host(np.sqrt(tables.multiplicities_of(indices))), keepdims=True)
        weights = xp.reshape(polarization.weights(wide, values), (batch_size, stack, count))
        kept = significant(ws, divide(weights, xp.reshape(lengths, (batch_size, stack, 1))), job.tol)
        weights = ws.cast(xp.where(kept, weights, 0.0) * xp.reshape(peaks, (batch_size, stack, 1)))

        places, exact = polarization.vectors
        vectors = SparseVectors(places, exact.astype(f"f{ws.itemsize}").astype(float))
        as_returned = xp.reshape(wide.cast(weights), (-1, count)) / peaks
        errors = divide(
            sparse_errors(job.space.within(wide), indices, values, as_returned, vectors), lengths[:, 0]
        )
        errors = ws.cast(
            xp.max(xp.reshape(xp.where(xp.isnan(errors), xp.inf, errors), (batch_size, stack)), axis=1)
        )
        dense = xp.broadcast_to(vectors.dense(ws, dim), (batch_size, dim, count))
        terms = canonical(job.space, Terms(weights, dense), positive)
        zeros = xp.zeros_like(ws.arange(batch_size))
        solved = Solved(*terms, errors, xp.zeros_like(errors), zeros + int(Status.LOCAL_OPTIMUM), zeros)
        return joined(job, [solved], None, stack)


def _values(job: Job) -> tuple[Array, Array]:
    """The sparse values (M, nnz) over the largest of each batch element, and those (M, 1)."""
    ws, home, values = job.ws, job.home, job.sparse.values
    flat = home.xp.reshape(home.backend.detach(values), (-1, values.shape[-1]))
    values = ws.widest.cast(ws.receive(flat, home))
    peaks = ws.xp.max(ws.xp.abs(values), axis=1, keepdims=True)
    peaks = ws.xp.where(peaks == 0, 1.0, peaks)
    return values / peaks, peaks
