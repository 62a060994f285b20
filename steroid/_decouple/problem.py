"""What a search for branches must match, and how its error is measured."""

from abc import ABC, abstractmethod

from steroid._core.arrays import Array, HostArray, chunks, divide, norm
from steroid._core.memory import Budget
from steroid._core.workspace import Workspace
from steroid._decouple.monomials import Monomials
from steroid._decouple.terms import TermList


class Problem(ABC):
    """Polynomials in working inputs ``w = whitening @ (u - centre)``, each divided by its `scale`.

    Without samples w is u, and with them w is white on them. The 2-norm of a change in `target` (o, rows)
    is the error that no offset can remove. Every output has the same share of a unit norm.
    """

    target: Array
    scale: Array  # (o,)

    def __init__(self, ws: Workspace, terms: TermList, samples: Array | None) -> None:
        self.ws, self.inputs, self.degree = ws, terms.inputs, terms.degree
        self.outputs = len(terms.coefficients)
        self.centre, self.whitening = ws.zeros(self.inputs), ws.eye(self.inputs)
        self.colouring = self.whitening
        if samples is not None:
            self.centre = ws.xp.mean(samples, axis=0)
            self.whitening, self.colouring = _whitening(ws, samples - self.centre)

    @abstractmethod
    def at(self, inputs: Array) -> Array:
        """The `values` (..., k, r) from which the next three follow, for directions (..., n, r)."""

    @abstractmethod
    def pure(self, values: Array) -> Array:
        """Each direction's polynomials from degree 1, as measured: (..., rows, r, degree)."""

    @abstractmethod
    def slopes(self, values: Array, series: Array) -> Array:
        """The derivatives (B, rows, r, n) of branches with `series` (B, r, degree) by their directions."""

    @abstractmethod
    def in_powers(self, values: Array, series: Array, outputs: Array) -> tuple[Array, Array]:
        """For one fit, its series (r, degree) in plain powers, and the best offset (o,)."""

    def worst(self, residual: Array) -> Array:
        """The largest relative error (B,) of any output."""
        return self.ws.xp.max(norm(residual), axis=-1) * self.outputs**0.5

    def _scale_by(self, lengths: Array) -> None:
        self.scale = self.ws.xp.where(lengths == 0, 1.0, lengths) * self.outputs**0.5


class TableProblem(Problem):
    """On the coefficients of all monomials. One triangular factor turns their error into that on samples."""

    def __init__(self, ws: Workspace, terms: TermList, samples: HostArray | None, budget: Budget) -> None:
        points = None if samples is None else ws.from_host(samples)
        super().__init__(ws, terms, points)
        xp, monomials = ws.xp, Monomials(ws, terms.inputs, terms.degree)
        coefficients = monomials.gathered(terms.powers, ws.from_host(terms.coefficients))
        self.monomials, self._triangle = monomials, None
        if points is not None:
            size = monomials.space.size
            budget.require(ws.itemsize * 16 * size * max(size, 512), "measuring the error on samples")
            affine = xp.concat([self.centre[:, None], self.colouring], axis=1)
            coefficients = monomials.substituted(
                coefficients, xp.concat([ws.eye(self.inputs + 1)[:1, :], affine])
            )
            self._triangle = _triangle(monomials, self.whitening @ (points - self.centre).mT)
        whole = coefficients if self._triangle is None else coefficients @ self._triangle.mT
        peaks = xp.max(xp.abs(whole), axis=1)
        self._scale_by(peaks * norm(divide(whole, peaks[:, None])))
        self.coefficients = coefficients / self.scale[:, None]
        self.target = self._measured(self.coefficients.mT).mT

    def at(self, inputs: Array) -> Array:
        return self.monomials.at(inputs)

    def pure(self, values: Array) -> Array:
        xp, layout = self.ws.xp, self.monomials.layout
        terms = (values * layout.multinomials[:, None])[..., None] * layout.degrees[:, None, :]
        measured = self._measured(xp.reshape(terms, (*terms.shape[:-2], terms.shape[-2] * terms.shape[-1])))
        return xp.reshape(measured, (*measured.shape[:-1], *terms.shape[-2:]))

    def slopes(self, values: Array, series: Array) -> Array:
        ws, xp, layout, (batch_size, size, count) = self.ws, self.ws.xp, self.monomials.layout, values.shape
        slopes = xp.permute_dims(ws.gather(values.mT, layout.lowered) * layout.exponents, (0, 2, 1, 3))
        slopes = xp.reshape(slopes * self.monomials.factors(series)[..., None], (batch_size, size, -1))
        return xp.reshape(self._measured(slopes), (batch_size, -1, count, self.inputs))

    def in_powers(self, values: Array, series: Array, outputs: Array) -> tuple[Array, Array]:
        rest = self.left_over(values, series, outputs)
        if self._triangle is None:
            return series, rest[:, 0]
        return series, rest @ self._triangle[0, :] / self._triangle[0, 0]

    def left_over(self, values: Array, series: Array, outputs: Array) -> Array:
        """The coefficients (..., o, M) that some branches do not account for."""
        return self.coefficients - outputs @ (self.monomials.factors(series) * values).mT

    def _measured(self, columns: Array) -> Array:
        return columns[..., 1:, :] if self._triangle is None else self._triangle[1:, :] @ columns


def _whitening(ws: Workspace, centred: Array) -> tuple[Array, Array]:
    """A matrix that makes the samples uncorrelated with unit variance, and its inverse."""
    xp = ws.xp
    spans = xp.max(xp.abs(centred), axis=0)
    spans = xp.where(spans == 0, 1.0, spans)
    even = centred / spans
    variances, axes = ws.backend.eigh(even.mT @ even / even.shape[0])
    # A direction in which the samples do not vary is left as it is.
    deviations = xp.sqrt(xp.where(variances > ws.round_off * xp.max(variances), variances, 1.0))
    return (axes / deviations).mT / spans, spans[:, None] * axes * deviations


def _triangle(monomials: Monomials, points: Array) -> Array:
    """R of the QR factorisation of the monomials at all `points` (n, m), a slice at a time."""
    ws, size = monomials.ws, monomials.space.size
    triangle = ws.zeros(1, size)  # a spare row, so that even one sample leaves a row to measure
    for some in chunks(points.shape[1], max(2048, 2 * size)):
        _, triangle = ws.backend.qr(ws.xp.concat([monomials.at(points[:, some]).mT, triangle]))
    return triangle / points.shape[1] ** 0.5
