"""How a best fit follows its tensor: the fit's own gradient stays zero, which ties the two together."""

from dataclasses import replace
from functools import partial

from steroid._core.arrays import Array, divide
from steroid._dispatch.derivatives import Sensitivity
from steroid._eigenpairs.sphere import tangent_solve
from steroid._low_rank.least_squares import TermFit
from steroid._tensor.form import Form
from steroid._tensor.packed import Packed


def term_sensitivity(form: Form, weights: Array, vectors: Array) -> Sensitivity:
    ws, _, order = form.space
    xp = ws.xp
    if order == 2:
        return Sensitivity(1, lambda contractions: contractions, partial(_resolvent, form, weights, vectors))

    def turn(step: Array) -> Array:
        return divide(step - vectors * xp.sum(vectors * step, axis=1, keepdims=True), weights)

    if order == 1:
        return Sensitivity(1, lambda contractions: contractions, turn)
    fit = TermFit.of(form, weights[:, 0, :], vectors, newton=True)
    # Where weights were held back, the residual pulls on each by the penalty times the weight.
    pull = xp.sum(xp.sum(fit.gradients * vectors, axis=1) * fit.weights, axis=1)
    fit = replace(fit, penalty=divide(pull, fit.size**2))
    damping = xp.full_like(fit.error, 16 * ws.eps)
    return Sensitivity(order, lambda contractions: fit.solve(contractions, damping, ws.round_off), turn)


def _resolvent(form: Form, weights: Array, vectors: Array, contractions: Array) -> Array:
    """A matrix has many best sums; its eigenvectors move by (l - A)^+ dA x. Tied ones stay where they are."""
    ws, xp = form.space.ws, form.space.ws.xp
    if isinstance(form, Packed):
        values, axes = ws.backend.eigh(form.space.unfold(form.coordinates, 1))
        beyond = xp.zeros_like(contractions)
    else:  # outside the eigenvectors that were found, l - A is definite
        values, axes = weights[:, 0, :], vectors
        beyond = tangent_solve(form, weights, vectors, contractions, lambda y: y - axes @ (axes.mT @ y))
    gaps = weights - values[..., None]
    return beyond + axes @ xp.where(xp.abs(gaps) > ws.round_off, divide(axes.mT @ contractions, gaps), 0.0)
