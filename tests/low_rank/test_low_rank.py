"""Short decompositions and Z-eigenpairs."""

import numpy as np
import pytest

import oracle
import steroid
from libraries import host
from oracle import planted, random_tensor
from steroid import ConvergenceWarning, InputError, SymmetricTensor

QUARTIC = oracle.outer_sum([1, 1.5, -2], np.array([[1, 1, 0.75], [1, -1, 0], [1, 0, -1]]).T, 4)


def assert_recovers(rng, dim, rank, order):
    tensor, weights, vectors = planted(rng, dim, rank, order)
    result = steroid.low_rank(tensor)
    oracle.assert_exact(tensor, result)
    assert len(result.weights) == result.rank_lower_bound == rank
    assert oracle.vector_error(vectors, result.vectors) < 1e-8
    np.testing.assert_allclose(np.abs(result.weights), np.sort(np.abs(weights))[::-1], rtol=1e-7)


@pytest.mark.parametrize("order", [3, 4, 5, 6])
def test_any_rank_up_to_the_dimension(rng, order):
    for dim in (2, 3, 5, 7):
        for rank in range(1, dim + 1):
            assert_recovers(rng, dim, rank, order)


@pytest.mark.parametrize(
    ("dim", "rank", "order"), [(10, 20, 4), (20, 120, 4), (30, 200, 4), (40, 400, 4), (6, 15, 5), (6, 30, 6)]
)
def test_more_terms_than_dimensions(rng, dim, rank, order):
    assert_recovers(rng, dim, rank, order)


@pytest.mark.parametrize(
    ("dim", "rank", "order"), [(5, 3, 3), (6, 10, 4), (4, 6, 5), (4, 2, 2), (3, 1, 1), (3, 1, 4)]
)
def test_every_backend(lib, rng, dim, rank, order):
    tensor = lib.array(planted(rng, dim, rank, order)[0])
    result = steroid.low_rank(tensor, backend=lib.backend)
    lib.assert_owns(*result)
    oracle.assert_exact(tensor, result, lib.tol)
    assert result.weights.shape[0] == result.rank_lower_bound == rank


def test_growing_a_fit_on_every_backend(lib):
    tensor = oracle.dense(oracle.KOFIDIS_REGALIA, 3, 4)
    np.testing.assert_allclose(host(lib.low_rank(tensor, 1).weights), [-1.095352], atol=1e-5)
    result = lib.low_rank(oracle.dense(np.eye(10)[4], 3, 3))  # x y z has rank 4
    assert (result.weights.shape[0], result.converged) == (4, True)


@pytest.mark.parametrize(
    ("dim", "rank", "order"), [(6, 3, 3), (3, 3, 3), (5, 3, 4), (8, 14, 4), (5, 7, 5), (16, 50, 4)]
)
@pytest.mark.parametrize(("noise", "tol"), [(1e-6, 1e-5), (1e-3, 1.2e-3)])
def test_noise(rng, dim, rank, order, noise, tol):
    clean, extra = planted(rng, dim, rank, order)[0], random_tensor(rng, dim, order)
    tensor = clean + extra * noise * np.linalg.norm(clean) / np.linalg.norm(extra)
    result = steroid.low_rank(tensor, tol=tol)
    assert len(result.weights) == rank
    assert oracle.residual(tensor, result) <= np.linalg.norm(tensor - clean) / np.linalg.norm(tensor)


@pytest.mark.parametrize(("order", "most"), [(3, 10), (4, 18), (5, 30), (6, 50)])
def test_generic_tensors(rng, order, most):
    tensor = random_tensor(rng, 5, order)
    result = steroid.low_rank(tensor)
    oracle.assert_exact(tensor, result)
    assert result.rank_lower_bound == oracle.size(5, order // 2)
    assert len(result.weights) <= most
    assert np.abs(result.weights).max() < 30 * np.linalg.norm(tensor)


@pytest.mark.parametrize(
    ("form", "rank"), [("x^2*y", 3), ("x^3*y", 4), ("x*y*z*w", 8), ("(x^2+y^2+z^2)^2", 6)]
)
def test_known_real_ranks(form, rank):
    tensor = SymmetricTensor.from_polynomial(form)
    result = steroid.low_rank(tensor)
    oracle.assert_exact(tensor.to_dense(), result)
    assert len(result.weights) == rank <= len(steroid.decompose(tensor, fit="basic").weights)


@pytest.mark.parametrize("rank", [1, 2, 3])
def test_a_fixed_rank_is_a_local_minimum(rng, rank):
    tensor = planted(rng, 5, 5, 3)[0] + 0.02 * random_tensor(rng, 5, 3)
    result = steroid.low_rank(tensor, rank)
    weights, vectors = result
    error = tensor - oracle.outer_sum(weights, vectors, 3)
    assert (len(weights), result.converged) == (rank, False)
    assert result.residual == pytest.approx(oracle.residual(tensor, result))
    assert np.abs(np.einsum("ijk,jr,kr->ir", error, vectors, vectors)).max() < 1e-9
    for _ in range(20):
        nearby = oracle.outer_sum(weights, vectors + 1e-4 * rng.standard_normal(vectors.shape), 3)
        assert np.linalg.norm(tensor - nearby) > np.linalg.norm(error)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_diverging_terms_are_no_success(dtype):
    result = steroid.low_rank(SymmetricTensor(np.array([0, 1, 0, 0], dtype), 2, 3), 2)
    assert not result.converged
    assert np.abs(result.weights).max() < 30


def test_the_float32_residual_is_true_when_weights_cancel():
    tensor = oracle.outer_sum([1, -1], [[1, 1], [0, 0.03]], 6).astype("float32")
    result = steroid.low_rank(tensor, 2)
    assert result.residual == pytest.approx(oracle.residual(tensor, result), abs=1e-7)


def test_close_vectors_are_not_mistaken_for_divergence():
    result = steroid.low_rank(SymmetricTensor.from_polynomial("x^3 - (x + 0.01y)^3"))
    np.testing.assert_allclose(result.weights, [-(1.0001**1.5), 1], rtol=1e-8)


def test_tensordec_quartic():
    np.testing.assert_allclose(steroid.low_rank(QUARTIC).weights, [-8, 6.56640625, 6])
    np.testing.assert_allclose(
        steroid.z_eigenpairs(QUARTIC).values[[0, -1]], [6.5652500, -7.7015795], atol=1e-7
    )


@pytest.mark.parametrize("order", [3, 4])
@pytest.mark.parametrize("turned", [False, True])
def test_tied_weights(rng, order, turned):
    vectors = np.linalg.qr(rng.standard_normal((5, 5)))[0] if turned else np.eye(5)
    result = steroid.low_rank(oracle.outer_sum(np.ones(5), vectors, order))
    assert len(result.weights) == 5
    assert oracle.vector_error(vectors, result.vectors) < 1e-10


def test_two_oblique_terms():
    weights, vectors = steroid.low_rank(oracle.outer_sum(np.ones(2), [[1.0, 1.0], [0.0, 1.0]], 3))
    np.testing.assert_allclose(weights, [8**0.5, 1])
    np.testing.assert_allclose(vectors, [[0.5**0.5, 1], [0.5**0.5, 0]], atol=1e-12)


def test_a_rank_above_the_true_one():
    np.testing.assert_allclose(steroid.low_rank(np.ones((3, 3, 3), dtype=int), 2).weights, [27**0.5])
    assert steroid.low_rank(oracle.dense(oracle.KOFIDIS_REGALIA, 3, 4), 100).converged


def test_batches(lib64, rng):
    field = np.stack([planted(rng, 4, 3, 4)[0], np.zeros((4,) * 4), 1e200 * planted(rng, 4, 1, 4)[0]])
    result = lib64.low_rank(field, order=4)
    assert np.count_nonzero(host(result.weights), axis=1).tolist() == [3, 0, 1]
    assert host(result.rank_lower_bound).tolist() == [3, 0, 1]
    np.testing.assert_allclose(oracle.outer_sum(*result, 4)[0], field[0], atol=1e-12)


def test_an_unreachable_tolerance_warns(rng):
    with pytest.warns(ConvergenceWarning, match="tol"):
        result = steroid.low_rank(planted(rng, 4, 2, 3)[0], tol=1e-20)
    assert len(result.weights) == 2


@pytest.mark.parametrize("rank", [0, -1, 2.5, True])
def test_bad_rank(rank):
    with pytest.raises(InputError, match="rank"):
        steroid.low_rank(QUARTIC, rank)
