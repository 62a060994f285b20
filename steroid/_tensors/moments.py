"""Moments and cumulants of samples, in packed form."""

import math
from itertools import combinations

import numpy as np

from steroid._base.arrays import Array
from steroid._tensors import tables
from steroid._tensors.power_matrix import PowerMatrix, product_bytes
from steroid._tensors.space import Space

KINDS = ("moment", "central", "cumulant")
MAX_CUMULANT_ORDER = 12  # the work doubles with each order


def sample_statistic(space: Space, samples: Array, kind: str) -> Array:
    """The unique entries (..., N) of a statistic of samples (..., m, n), with the divisor m."""
    members = math.prod(samples.shape[:-2])
    size = members * product_bytes(space, samples.shape[-2]) + tables.table_bytes(space.dim, space.order)
    space.ws.budget().require(size, f"a tensor with n={space.dim}, d={space.order}")
    if kind == "moment" or (kind == "cumulant" and space.order == 1):
        return _moment(space, samples)
    centred = samples - space.ws.xp.mean(samples, axis=-2, keepdims=True)
    return _moment(space, centred) if kind == "central" else _cumulant(space, centred)


def _moment(space: Space, samples: Array) -> Array:
    count = samples.shape[-2]
    return PowerMatrix(space, samples.mT).entries(space.ws.zeros(count) + 1 / count)


def _cumulant(space: Space, centred: Array) -> Array:
    """A moment is a sum over partitions of its indices. Split off the part that holds the first index."""
    ws, top = space.ws, space.order
    orders = [*range(2, top - 1), top]  # with a zero mean, no part has a single index
    moments = {order: _moment(space.of_order(order), centred) for order in orders}
    cumulants = dict(moments)
    for order in orders:
        entries = tables.indices(space.dim, order)
        for size in range(2, order - 1):
            for others in combinations(range(1, order), size - 1):
                part = [0, *others]
                inside = ws.from_host(tables.positions(entries[:, part], space.dim))
                outside = ws.from_host(tables.positions(np.delete(entries, part, axis=1), space.dim))
                product = ws.gather(cumulants[size], inside) * ws.gather(moments[order - size], outside)
                cumulants[order] = cumulants[order] - product
    return cumulants[top]
