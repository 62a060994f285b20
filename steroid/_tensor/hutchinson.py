"""The error of a fit to a tensor that is never formed.

The terms lower the squared norm by an amount that is known exactly. Where the norm itself is cheap, that
gives the error, unless the difference cancels. Otherwise Hutchinson's estimate (1989) gives it: with E the
error tensor and independent vectors g of random signs, the mean of |E(g_1, ..., g_(d-1), .)|^2 is |E|^2.
"""

import math
from collections.abc import Callable

import numpy as np

from steroid._core.arrays import Array, chunks
from steroid._core.seeded import gaussian
from steroid._tensor.implicit import Implicit

_PROBES = 128
_PROBES_OF_A_TRIFLE = 16  # an error that is known to be below the root of the precision needs no more digits
_AT_ONCE = 4  # blocks of memory for the probes of one pass
_TRUSTED = 1e6  # times eps: a difference of squares this large has kept six digits
_FIRST_PROBE = 1000  # among the generic arrays, so that no search has seen the probes


def residual_of(form: Implicit, weights: Array, vectors: Array) -> tuple[float, float]:
    """The relative error of terms (1, R) and (1, n, R), and its standard error."""
    energy, probes = form.squared_norm(), _PROBES
    if energy is not None:
        wide = form.space.ws.widest
        form, weights, vectors = form.within(wide), wide.cast(weights), wide.cast(vectors)
    ws, dim, _ = form.space
    if not weights.shape[1]:  # one term of no weight stands in
        weights, vectors = ws.zeros(1, 1), ws.zeros(1, dim, 1)
    remainder = form.minus(weights, vectors)
    explained = float(remainder.explained()[0])
    if energy is not None:
        if energy - explained > _TRUSTED * ws.eps * max(energy, float(ws.xp.sum(ws.xp.abs(weights))) ** 2):
            return math.sqrt(1 - explained / energy), 0.0
        probes = _PROBES_OF_A_TRIFLE
    error, standard_error = hutchinson_estimate(form, remainder.contracted, probes)
    total = error + max(explained, 0.0) if energy is None else energy
    if error == 0:
        return 0.0, 0.0
    # If the total is estimated too, part of the standard error cancels.
    slope = (1 - error / total if energy is None else 1) / (2 * math.sqrt(error * total))
    return math.sqrt(error / total), slope * standard_error


def hutchinson_estimate(
    form: Implicit, contracted: Callable[[list[Array]], Array], probes: int = _PROBES
) -> tuple[float, float]:
    """An unbiased estimate of a tensor's squared norm, and its standard error. It is the same every time."""
    ws, dim, order = form.space
    energies = []
    for some in chunks(probes, max(1, _AT_ONCE * ws.block_bytes // (ws.itemsize * dim))):
        signs = np.sign(gaussian((order - 1, dim, some.stop - some.start), _FIRST_PROBE + some.start))
        contractions = contracted([ws.from_host(factor) for factor in signs])
        energies.append(ws.backend.to_host(ws.xp.sum(contractions * contractions, axis=0)))
    all_of_them = np.concatenate(energies, dtype=float)
    return float(all_of_them.mean()), float(all_of_them.std(ddof=1)) / math.sqrt(probes)
