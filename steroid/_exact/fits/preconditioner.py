"""How evenly spread vectors see a tensor, and the preconditioner that evens it out.

For x uniform on the sphere, the mean of (x^d)(x^d)^T has one eigenvalue for each k = 0 .. d/2, on the
forms |x|^2k h(x) with h harmonic. The Funk-Hecke formula gives these eigenvalues. They grow quickly
with k, and that spread is most of the condition number of X X^T.
"""

import math

import numpy as np

from steroid._core.arrays import Array, HostArray
from steroid._core.cache import cached
from steroid._tensor import tables
from steroid._tensor.space import Space

_ONE_FACTOR = 6  # up to this order; above, its values span too many digits for one polynomial


@cached
def natural_weight(space: Space) -> float:
    """The L1 norm of the weights that evenly spread vectors need, for the hardest unit tensor."""
    return math.sqrt(math.prod((space.dim + 2 * k) / (k + 1) for k in range(space.order)))


def equalize(space: Space, tensors: Array) -> Array:
    """Multiply by the inverse of that mean, up to a constant."""
    if space.order <= _ONE_FACTOR:
        return _by_power(space, tensors, -1.0)
    return _by_power(space, _by_power(space, tensors, -0.5), -0.5)


def _by_power(space: Space, tensors: Array, power: float) -> Array:
    if space.order < 2:
        return tensors
    ws, xp = space.ws, space.ws.xp
    down, down_factors, up, up_factors = ws.table(_laplacian, space.dim, space.order)
    *steps, (_, leading) = _newton_form(space.dim, space.order, power)
    result = leading * tensors
    for node, coefficient in reversed(steps):
        trace = xp.sum(ws.gather(result, down) * down_factors, axis=-2)
        raised = xp.sum(ws.gather(trace, up) * up_factors, axis=-2)
        result = raised - node * result + coefficient * tensors if node else raised + tensors
    return result


@cached
def _newton_form(dim: int, order: int, power: float) -> list[tuple[float, float]]:
    """The polynomial in |x|^2 times the Laplacian that takes the wanted value on each eigenspace.

    The first node is 0, where it is 1.
    """
    ks = np.arange(order // 2 + 1)
    nodes = 2 * ks * (2 * order - 2 * ks + dim - 2) / (order * (order - 1))
    values = np.cumprod([1.0, *((order - k + dim / 2) / k for k in ks[1:])]) ** power
    for k in ks[1:]:
        values[k:] = (values[k:] - values[k - 1 : -1]) / (nodes[k:] - nodes[:-k])
    return list(zip(nodes.tolist(), values.tolist(), strict=True))


@cached
def _laplacian(dim: int, order: int) -> tuple[HostArray, HostArray, HostArray, HostArray]:
    """The trace over two modes, and its transpose, each as positions to gather and their factors."""
    down = tables.join(dim, order - 1, 1)[tables.join(dim, order - 2, 1), np.arange(dim)].T
    down_factors = tables.scales(dim, order - 2) / tables.scales(dim, order)[down]
    by_target = np.argsort(down, axis=None)
    target = down.ravel()[by_target]
    slot = np.arange(len(target)) - np.searchsorted(target, target)
    up = np.zeros((slot.max() + 1, tables.count(dim, order)), dtype=np.int64)
    up_factors = np.zeros(up.shape)
    up[slot, target] = by_target % down.shape[1]
    up_factors[slot, target] = down_factors.ravel()[by_target]
    return np.ascontiguousarray(down), np.ascontiguousarray(down_factors), up, up_factors
