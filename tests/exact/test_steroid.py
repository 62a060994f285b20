"""The paper's examples and counts, and other published cases."""

from contextlib import nullcontext

import numpy as np
import pytest
from sklearn.datasets import load_wine

import oracle
import steroid
from libraries import host
from oracle import assert_exact, dense, random_tensor
from steroid import ConvergenceWarning, SymmetricTensor


@pytest.mark.parametrize("exhaustive", [False, True])
def test_example_1(lib64, exhaustive):
    result = lib64.decompose(dense([24, 18, 12, 6], 2, 3), exhaustive=exhaustive)
    np.testing.assert_allclose(np.abs(host(result.weights)), [46.79, 3.9934, 1.3916, 0.6922], rtol=1e-4)
    printed = np.array([[-0.9939, 0.1103], [-0.1103, -0.9939], [-0.8396, -0.5431], [0.5431, -0.8396]]).T
    assert oracle.vector_error(printed, result.vectors) < 2e-4


def test_example_1_second_tensor(lib64):
    result = lib64.decompose(dense([-1, 0, 1, 0], 2, 3))
    np.testing.assert_allclose(np.abs(host(result.weights)), [2, 2**0.5, 2**0.5])
    assert host(result.weights)[0] < 0
    assert (
        oracle.vector_error(np.array([[1, 0], [-1, 1], [1, 1]]).T / [1, 2**0.5, 2**0.5], result.vectors)
        < 1e-14
    )


def test_example_2(rng):
    tensor = dense(rng.integers(24, 101, 210), 7, 4)
    first = steroid.pure_powers(tensor)
    assert (first.vectors.shape[1], steroid.pure_powers(first.tail).vectors.shape[1]) == (196, 189)
    result = steroid.decompose(tensor, exhaustive=True)
    assert (len(result.weights), result.passes, len(result.history)) == (385, 2, 2)
    assert result.history[0] > 1e-3
    assert oracle.residual(tensor, result) < 1e-12


def test_three_terms_give_nine(rng):
    for _ in range(10):
        tensor = oracle.planted(rng, 3, 3, 4)[0]
        assert len(steroid.decompose(tensor).weights) == 9


@pytest.mark.parametrize(
    ("order", "eigendecompositions", "embeddings", "vectors"),
    [
        (3, 11, 1, 50),
        (4, 16, 0, 75),
        (5, 331, 31, 1500),
        (6, 386, 35, 1750),
        (7, 1121, 1, 5250),
        (8, 1121, 0, 5250),
    ],
)
def test_counts(rng, order, eigendecompositions, embeddings, vectors):
    tree = steroid.pure_powers(SymmetricTensor(rng.standard_normal(oracle.size(5, order)), 5, order))
    assert (tree.eigendecompositions, tree.embeddings, tree.vectors.shape[1]) == (
        eigendecompositions,
        embeddings,
        vectors,
    )


def dense_embedding(tensor):
    dim, order = len(tensor), tensor.ndim
    return dense(
        [tensor[tuple(row[1:])] if row[0] == 0 else 0 for row in oracle.entries(dim, order + 1)],
        dim,
        order + 1,
    )


def dense_leaves(tensor, weight=1.0, exponent=1):
    """The printed algorithm, node by node."""
    if tensor.ndim == 1:
        return [(weight, tensor, exponent)]
    tensor = dense_embedding(tensor) if tensor.ndim % 2 else tensor
    half = tensor.shape[: tensor.ndim // 2]
    values, vectors = np.linalg.eigh(tensor.reshape(np.prod(half), -1))
    return [
        leaf
        for value, vector in zip(values, vectors.T, strict=True)
        if abs(value) > 1e-11 * abs(values).max()
        for leaf in dense_leaves(vector.reshape(half), weight * value**exponent, 2 * exponent)
    ]


@pytest.mark.parametrize(("dim", "order"), [(3, 2), (3, 3), (9, 3), (3, 4), (2, 5), (3, 6), (2, 8)])
def test_head_and_tail_match_a_dense_transcription(lib64, rng, dim, order):
    tensor = random_tensor(rng, dim, order)
    weights, vectors, exponents = map(np.array, zip(*dense_leaves(tensor), strict=True))
    head = oracle.outer_sum(weights * vectors[:, 0] ** (exponents - order), vectors.T, order)
    tree = steroid.pure_powers(lib64.array(tensor), backend=lib64.backend)
    np.testing.assert_allclose(oracle.outer_sum(tree.head_weights, tree.vectors, order), head, atol=1e-9)
    np.testing.assert_allclose(host(tree.tail), tensor - head, atol=1e-9)


@pytest.mark.parametrize("order", [1, 2, 3, 5])
def test_embed(lib64, rng, order):
    tensor = random_tensor(rng, 3, order)
    np.testing.assert_array_equal(host(steroid.embed(lib64.array(tensor))), dense_embedding(tensor))
    packed = steroid.embed(SymmetricTensor.from_dense(lib64.array(tensor)))
    np.testing.assert_array_equal(host(packed.to_dense())[..., 0], tensor)


@pytest.mark.parametrize("solver", ["auto", "full", "symmetric", "gram", "iterative"])
@pytest.mark.parametrize("dim", [4, 8])
def test_every_solver_gives_the_minimum_norm_frobenius_fit(rng, solver, dim):
    tensor = random_tensor(rng, dim, 4)
    with pytest.warns(ConvergenceWarning) if dim == 8 else nullcontext():  # one pass spans only the first
        result = steroid.decompose(tensor, solver=solver, exhaustive=True, max_passes=1)
    matrix = np.einsum("ir,jr,kr,lr->ijklr", *[result.vectors] * 4).reshape(dim**4, -1)
    assert matrix.shape[1] == dim * oracle.size(dim, 2)
    np.testing.assert_allclose(result.weights, np.linalg.lstsq(matrix, tensor.ravel())[0], atol=1e-8)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("order", range(1, 7))
def test_every_monomial_converges(order, dtype):
    for dim in range(1, 6):
        for values in np.eye(oracle.size(dim, order), dtype=dtype):
            result = steroid.decompose(SymmetricTensor(values, dim, order))
            tensor = dense(values, dim, order)
            assert_exact(tensor, result, 1e-12 if dtype == "float64" else 1e-5)
            assert np.abs(result.weights).sum() < 200 * np.linalg.norm(tensor)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("order", [7, 10, 13, 16])
def test_binary_forms(rng, order, dtype):
    ones = np.arange(order + 1)
    counts = np.array([oracle.comb(order, k) for k in ones])
    for values in np.vstack([np.eye(order + 1), rng.standard_normal((10, order + 1))]).astype(dtype):
        weights, (x, y) = map(host, steroid.decompose(SymmetricTensor(values, 2, order)))
        error = values - (x ** (order - ones[:, None]) * y ** ones[:, None]) @ weights
        assert np.sqrt(counts @ error**2 / (counts @ values**2)) <= (1e-12 if dtype == "float64" else 1e-5)


@pytest.mark.parametrize("function", [steroid.decompose, steroid.low_rank])
@pytest.mark.parametrize("order", range(3, 8))
def test_two_axes_give_two_terms(function, order):
    weights, vectors = function(oracle.outer_sum([2.0, 1.0], np.eye(3)[:, :2], order))
    np.testing.assert_allclose(weights, [2, 1])
    np.testing.assert_allclose(vectors, np.eye(3)[:, :2], atol=1e-12)


@pytest.mark.parametrize("function", [steroid.decompose, steroid.low_rank])
def test_one_negative_term(function):
    weights, vectors = function(oracle.outer_sum([-1.0], [[1.0], [2.0]], 4))
    np.testing.assert_allclose(weights, [-25])
    np.testing.assert_allclose(vectors[:, 0], np.array([1, 2]) / 5**0.5)


def test_kofidis_regalia():
    assert_exact(
        dense(oracle.KOFIDIS_REGALIA, 3, 4), steroid.decompose(SymmetricTensor(oracle.KOFIDIS_REGALIA, 3, 4))
    )


def test_standardised_wine_needs_two_passes():
    data = load_wine().data
    data = (data - data.mean(axis=0)) / data.std(axis=0)
    result = steroid.decompose(SymmetricTensor.from_samples(data, 4))
    assert result.passes == 2
    assert_exact(oracle.outer_sum(np.full(len(data), 1 / len(data)), data.T, 4), result)
