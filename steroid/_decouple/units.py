"""Units in which a map's coefficients are as alike in size as they can be, whatever units it came in.

They are the likeliest ones if the coefficients were drawn from one normal distribution. Unlike a
least-squares fit of their logarithms, that is little moved by a few which happen to be small.
"""

from typing import NamedTuple

import numpy as np

from steroid._core.arrays import HostArray
from steroid._decouple.terms import TermList

_ROUND_OFF = 64  # times eps
_STEPS = 50
_SETTLED = 1e-3  # in the logarithm of a unit
_LONGEST_STEP = 1.0  # in the logarithm of any term
_FLAT = 1e-9  # curvature, over the largest: such a change of units only scales whole outputs


class Units(NamedTuple):
    """``u = inputs * w`` and ``f = outputs * g``, where g(w) is equilibrated, with outputs of unit norm."""

    inputs: HostArray  # (n,)
    outputs: HostArray  # (o,)

    def applied(self, terms: TermList) -> TermList:
        """Exponents are kept apart, so that nothing overflows on the way."""
        (fractions, exponents), (divisors, shifts) = np.frexp(self.inputs), np.frexp(self.outputs[:, None])
        coefficients, own = np.frexp(terms.coefficients)
        scaled = coefficients * np.prod(fractions**terms.powers, axis=1) / divisors
        return TermList(terms.powers, np.ldexp(scaled, own + terms.powers @ exponents - shifts))


def equilibrating_units(terms: TermList, eps: float) -> Units:
    """For a map with no constants and no zero output.

    A coefficient that is round-off beside its output's largest may be a true term in other units. But where
    even the best units leave one tiny, the map does hold round-off, and such coefficients get no say.
    """
    units, sizes = _likeliest(terms), np.abs(terms.coefficients)
    suspect = (sizes > 0) & (sizes < _ROUND_OFF * eps * sizes.max(axis=1, keepdims=True))
    if np.any(np.abs(units.applied(terms).coefficients[suspect]) < eps**0.5):
        return _likeliest(TermList(terms.powers, np.where(suspect, 0.0, terms.coefficients)))
    return units


def with_inputs(terms: TermList, inputs: HostArray) -> Units:
    """The units that go with these for the inputs."""
    sizes = np.log(np.abs(terms.coefficients)) + terms.powers @ np.log(inputs)
    return Units(inputs, np.exp(_shares(sizes)[1]))


def _likeliest(terms: TermList) -> Units:
    present, powers = terms.coefficients != 0, terms.powers.astype(float)
    sizes = np.log(np.abs(terms.coefficients), out=np.full(present.shape, -np.inf), where=present)
    counts = present.sum(axis=1, keepdims=True)

    def covariance(shares: HostArray) -> HostArray:
        """Of the exponents within each output, summed over the terms."""
        means = shares @ powers
        total: HostArray = powers.T * (counts * shares).sum(axis=0) @ powers - means.T @ (counts * means)
        return total

    even = present / counts
    spreads, axes = np.linalg.eigh(covariance(even))
    kept = spreads > _FLAT * max(spreads[-1], 1)
    axes = axes[:, kept] / np.sqrt(spreads[kept])
    # Least squares gives the start, and Newton's method the rest.
    known = np.where(present, sizes, 0.0)
    centred = present * (known - (even * known).sum(axis=1, keepdims=True))
    logs = -axes @ (axes.T @ (centred.sum(axis=0) @ powers))
    for _ in range(_STEPS):
        shares = _shares(sizes + powers @ logs)[0]
        slope = axes.T @ ((counts * (shares - even)).sum(axis=0) @ powers)
        curvature = 2 * axes.T @ covariance(shares) @ axes + _SETTLED * np.eye(len(slope))
        step = axes @ np.linalg.solve(curvature, slope)
        reach = np.ptp(powers @ step)
        logs -= step / max(1.0, reach / _LONGEST_STEP)
        if reach < _SETTLED:
            break
    return Units(np.exp(logs), np.exp(_shares(sizes + powers @ logs)[1]))


def _shares(sizes: HostArray) -> tuple[HostArray, HostArray]:
    """From logarithms (o, T), each term's share of its output's squared norm; and the norm's logarithm."""
    peaks = sizes.max(axis=1, keepdims=True)
    squares = np.exp(2 * (sizes - peaks))
    totals = squares.sum(axis=1, keepdims=True)
    return squares / totals, (peaks + np.log(totals) / 2)[:, 0]
