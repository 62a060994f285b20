"""The basic, non-negative and sparse fits, and joint decompositions."""

import numpy as np
import pytest
from scipy.optimize import linprog
from sklearn.datasets import load_iris

import oracle
import steroid
from libraries import host
from oracle import random_tensor
from steroid import ConvergenceWarning, InputError, SymmetricTensor


@pytest.mark.parametrize("standardised", [True, False])
def test_nonnegative_iris(standardised):
    data = load_iris().data
    data = (data - data.mean(axis=0)) / data.std(axis=0) if standardised else data
    result = steroid.decompose(SymmetricTensor.from_samples(data, 4), fit="nonnegative", tol=1e-8)
    assert result.weights.min() > 0
    assert oracle.residual(oracle.outer_sum(np.full(150, 1 / 150), data.T, 4), result) <= 1e-8


@pytest.mark.parametrize(("dim", "rank", "order"), [(3, 2, 4), (3, 4, 4), (4, 6, 4), (3, 5, 6), (4, 3, 2)])
def test_nonnegative_on_the_edge_of_the_cone(rng, dim, rank, order):
    tensor = oracle.outer_sum(np.ones(rank), rng.standard_normal((dim, rank)), order)
    result = steroid.decompose(tensor, fit="nonnegative")
    assert result.weights.min() > 0
    assert oracle.residual(tensor, result) <= 1e-12


@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize(("weights", "best"), [([4.0, -3.0], 0.6), ([-1.0, -2.0], 1.0)])
def test_nonnegative_reports_the_distance_to_the_cone(order, weights, best):
    tensor = oracle.outer_sum(weights, np.eye(2), order)
    with pytest.warns(ConvergenceWarning, match="no non-negative"):
        result = steroid.decompose(tensor, fit="nonnegative")
    assert not result.converged
    assert np.all(result.weights > 0)
    assert result.residual == pytest.approx(best) == oracle.residual(tensor, result)


def test_nonnegative_miss_in_one_dimension():
    with pytest.warns(ConvergenceWarning):
        result = steroid.decompose(oracle.outer_sum([-1.0], [[1.0], [2.0]], 4), fit="nonnegative")
    assert (len(result.weights), result.residual) == (0, pytest.approx(1))


@pytest.mark.parametrize("order", [1, 3, 5])
def test_odd_orders_are_always_nonnegative(rng, order):
    tensor = random_tensor(rng, 3, order)
    result = steroid.decompose(tensor, fit="nonnegative")
    assert result.weights.min() > 0
    assert oracle.residual(tensor, result) <= 1e-12


def cubes(vectors):
    return np.einsum("ir,jr,kr->ijkr", *[vectors] * 3).reshape(-1, vectors.shape[1])


def test_sparse_has_the_least_l1_norm(rng):
    tensor = random_tensor(rng, 4, 3)
    matrix = cubes(steroid.decompose(tensor).vectors)
    least = linprog(np.ones(2 * matrix.shape[1]), A_eq=np.hstack([matrix, -matrix]), b_eq=tensor.ravel()).fun
    assert np.abs(steroid.decompose(tensor, fit="sparse").weights).sum() == pytest.approx(least, rel=1e-7)


@pytest.mark.parametrize("tol", [1e-4, 0.05, 0.5])
def test_sparse_spends_the_tolerance(rng, tol):
    """At the optimum the residual is `tol`, and no candidate sees more of it than the ones in use."""
    tensor = random_tensor(rng, 4, 3)
    result = steroid.decompose(tensor, fit="sparse", tol=tol)
    assert tol * (1 - 1e-4) <= oracle.residual(tensor, result) <= tol
    error = tensor.ravel() - cubes(result.vectors) @ result.weights
    pull = cubes(result.vectors).T @ error * np.sign(result.weights)
    np.testing.assert_allclose(
        pull, np.abs(cubes(steroid.decompose(tensor).vectors).T @ error).max(), rtol=1e-6
    )


@pytest.mark.parametrize("fit", ["basic", "min_norm"])
@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_joint(lib, rng, order, fit):
    stack = random_tensor(rng, 3, order, (4,)) * np.reshape([1, 1e-6, 0, 1e3], (4,) + (1,) * order)
    result = steroid.decompose_joint(lib.array(stack), fit=fit, backend=lib.backend)
    weights, vectors = map(host, result)
    lib.assert_owns(*result)
    assert result.converged
    assert weights.shape == (4, vectors.shape[1])
    assert fit != "basic" or vectors.shape[1] <= oracle.size(3, order)
    for tensor, row, summed in zip(stack, weights, host(result.to_dense()), strict=True):
        assert np.linalg.norm(oracle.outer_sum(row, vectors, order) - tensor) <= lib.tol * np.linalg.norm(
            tensor
        )
        assert np.linalg.norm(summed - tensor) <= 2 * lib.tol * np.linalg.norm(tensor)


def test_joint_takes_lists_and_refuses_mixed_ones(rng):
    stack = random_tensor(rng, 3, 3, (2,))
    expected = steroid.decompose_joint(stack).weights
    for listed in (list(stack), [SymmetricTensor.from_dense(tensor) for tensor in stack]):
        np.testing.assert_array_equal(steroid.decompose_joint(listed).weights, expected)
    with pytest.raises(InputError, match="one dimension"):
        steroid.decompose_joint([np.eye(2), np.eye(3)])
    with pytest.raises(InputError, match="stack"):
        steroid.decompose_joint(SymmetricTensor([1, 2, 3], 2, 2))


def test_nonnegative_where_columns_stall():
    tensor = oracle.outer_sum(np.ones(9), np.random.default_rng(0).uniform(size=(4, 9)), 4)
    for result in (steroid.decompose(tensor, fit="nonnegative"), steroid.low_rank(tensor, nonnegative=True)):
        assert result.weights.min() > 0
        assert oracle.residual(tensor, result) <= 1e-12
