"""The steps of a fit, against Jacobians and Hessians by finite differences of the dense sum."""

import numpy as np
import pytest
from scipy.optimize import least_squares

import oracle
import steroid
from steroid._core.workspace import Workspace
from steroid._low_rank import least_squares as module
from steroid._low_rank.least_squares import ProjectedFit, TermFit
from steroid._tensor.packed import Packed
from steroid._tensor.space import Space

DIM, RANK = 4, 2


def problem(rng, order):
    """A dense tensor of unit norm, its form, and terms that are near its own."""
    weights, vectors = (
        np.array([1.5, -1]),
        np.linalg.qr(rng.standard_normal((DIM, RANK)))[0] @ [[1, 0.3], [0, 1]],
    )
    tensor = oracle.outer_sum(weights, vectors, order) + 0.02 * oracle.random_tensor(rng, DIM, order)
    scale, space = np.linalg.norm(tensor), Space(Workspace.of(tensor), DIM, order)
    form = Packed.of(space, steroid.SymmetricTensor.from_dense(tensor / scale).values[None] * space.scales)
    vectors = vectors + 0.05 * rng.standard_normal(vectors.shape)
    return tensor / scale, form, weights / scale, vectors / np.linalg.norm(vectors, axis=0)


def differences(function, size, step=1e-4):
    return np.stack([(function(step * e) - function(-step * e)) / 2 / step for e in np.eye(size)], axis=-1)


@pytest.mark.parametrize("matrix_free", [False, True])
@pytest.mark.parametrize("newton", [False, True])
@pytest.mark.parametrize("order", [3, 4, 5])
def test_steps(rng, order, newton, matrix_free, monkeypatch):
    monkeypatch.setattr(module, "DIRECT_UNKNOWNS", 0 if matrix_free else 700)
    tensor, form, weights, vectors = problem(rng, order)

    def residual(z):
        return (tensor - oracle.outer_sum(weights, vectors + z.reshape(DIM, RANK) / weights, order)).ravel()

    def gradient(z):
        return differences(lambda step: np.sum(residual(z + step) ** 2) / 2, z.size)

    jacobian, zero = differences(residual, DIM * RANK), np.zeros(DIM * RANK)
    hessian = differences(gradient, DIM * RANK) if newton else jacobian.T @ jacobian
    fit = TermFit.of(form, weights[None], vectors[None], newton=newton)
    assert fit.error[0] == pytest.approx(np.linalg.norm(residual(zero)))
    np.testing.assert_allclose(-order * fit.gradients.ravel(), gradient(zero), atol=1e-6)
    step = fit.solve(fit.gradients, np.zeros(1), 1e-10)
    np.testing.assert_allclose(step.ravel(), -np.linalg.solve(hessian, gradient(zero)), atol=1e-5)


def test_variable_projection_has_the_least_squares_weights(rng):
    tensor, form, _, vectors = problem(rng, 4)
    matrix = np.stack([oracle.outer_sum([1.0], x[:, None], 4).ravel() for x in vectors.T], axis=1)
    weights, [energy], *_ = np.linalg.lstsq(matrix, tensor.ravel())
    fit = ProjectedFit.projected(form, vectors[None], np.zeros(1), None, False, 0.0)
    np.testing.assert_allclose([*fit.weights[0], fit.error[0] ** 2], [*weights, energy])


@pytest.mark.parametrize("order", [3, 4])
def test_a_fit_ends_where_minpack_does(rng, order):
    tensor, _, weights, vectors = problem(rng, order)

    def residual(flat):
        return (tensor - oracle.outer_sum(np.sign(weights), flat.reshape(DIM, RANK), order)).ravel()

    start = vectors * np.abs(weights) ** (1 / order)
    expected = np.linalg.norm(least_squares(residual, start.ravel(), method="lm", ftol=1e-15).fun)
    assert steroid.low_rank(tensor, RANK, init=vectors).residual == pytest.approx(expected, rel=1e-9)
