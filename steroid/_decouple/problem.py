"""What a decoupling must match, and how its error is measured."""

from steroid._base.arrays import Array, chunks, divide, norm
from steroid._base.memory import Budget
from steroid._decouple.monomials import Monomials
from steroid._kernels.workspace import Workspace


class Problem:
    """Polynomials in working inputs w, with ``w = whitening @ (u - centre)``, divided by `scale`.

    Without samples, w is u and the error is the coefficients'. With samples, w is white on them, and
    one triangular factor turns a coefficient error into the error on all of them. Either way `target`
    has unit norm, together with the constant part that the offset takes care of.
    """

    def __init__(
        self, monomials: Monomials, coefficients: Array, samples: Array | None, budget: Budget
    ) -> None:
        ws, xp = monomials.ws, monomials.ws.xp
        self.monomials, self.ws = monomials, ws
        peak = xp.max(xp.abs(coefficients))
        coefficients = coefficients / peak
        self.centre, self.whitening = ws.zeros(monomials.inputs), ws.eye(monomials.inputs)
        self._triangle = None
        if samples is not None:
            size = monomials.space.size
            budget.require(ws.itemsize * 16 * size * max(size, 512), "measuring the error on samples")
            self.centre = xp.mean(samples, axis=0)
            self.whitening, colouring = _whitening(ws, samples - self.centre)
            change = xp.concat(
                [ws.eye(monomials.inputs + 1)[:1, :], xp.concat([self.centre[:, None], colouring], axis=1)]
            )
            coefficients = monomials.substituted(coefficients, change)
            self._triangle = _triangle(monomials, self.whitening @ (samples - self.centre).mT)
        whole = coefficients if self._triangle is None else coefficients @ self._triangle.mT
        length = norm(norm(whole))
        self.scale, self.coefficients = (
            peak * xp.where(length == 0, 1.0, length),
            divide(coefficients, length),
        )
        self.target = self.measured(self.coefficients.mT).mT

    def measured(self, columns: Array) -> Array:
        """Coefficients (..., M, k), mapped so that their 2-norm is the error that no offset can remove."""
        return columns[..., 1:, :] if self._triangle is None else self._triangle[1:, :] @ columns

    def offset(self, difference: Array) -> Array:
        """The best constants (outputs,) for what is left over, given as coefficients (outputs, M)."""
        if self._triangle is None:
            return difference[:, 0]
        return difference @ self._triangle[0, :] / self._triangle[0, 0]


def _whitening(ws: Workspace, centred: Array) -> tuple[Array, Array]:
    """A matrix that makes the samples uncorrelated with unit variance, and its inverse."""
    xp = ws.xp
    spans = xp.max(xp.abs(centred), axis=0)
    spans = xp.where(spans == 0, 1.0, spans)
    even = centred / spans
    variances, axes = ws.backend.eigh(even.mT @ even / even.shape[0])
    # A direction in which the samples do not vary is left as it is.
    deviations = xp.sqrt(xp.where(variances > 64 * ws.eps * xp.max(variances), variances, 1.0))
    return (axes / deviations).mT / spans, spans[:, None] * axes * deviations


def _triangle(monomials: Monomials, points: Array) -> Array:
    """R of the QR factorisation of the monomials at all `points` (n, m), a slice at a time."""
    ws, size = monomials.ws, monomials.space.size
    triangle = ws.zeros(1, size)  # a spare row, so that even one sample leaves a row to measure
    for some in chunks(points.shape[1], max(2048, 2 * size)):
        _, triangle = ws.backend.qr(ws.xp.concat([monomials.at(points[:, some]).mT, triangle]))
    return triangle / points.shape[1] ** 0.5
