"""Starting from the caller's vectors."""

import dask.array as da
import numpy as np
import pytest
import torch

import oracle
import steroid
from libraries import host
from oracle import planted, random_tensor, vector_error
from steroid import InputError, Status, SymmetricTensor

DIAGONAL = oracle.outer_sum([3.0, 2, 1], np.eye(3), 4)


def test_it_ends_at_the_optimum_that_the_start_leads_to(lib):
    starts = np.eye(3)[:, :, None] + 0.1
    result = lib.low_rank(np.stack([DIAGONAL] * 3), 1, order=4, init=lib.array(starts))
    np.testing.assert_allclose(host(result.weights)[:, 0], [3, 2, 1], rtol=1e-5)
    assert host(result.status).tolist() == [Status.LOCAL_OPTIMUM] * 3


def test_a_time_series_keeps_its_terms_and_needs_no_search(rng, monkeypatch):
    _, weights, vectors = planted(rng, 6, 8, 3)
    result = steroid.low_rank(oracle.outer_sum(weights, vectors, 3), 8)
    monkeypatch.setattr(steroid._low_rank.pipeline, "search", None)
    for _ in range(5):
        vectors = vectors + 0.01 * rng.standard_normal(vectors.shape)
        vectors /= np.linalg.norm(vectors, axis=0)
        result = steroid.low_rank(oracle.outer_sum(weights, vectors, 3), 8, init=result)
        assert result.converged and vector_error(vectors, result.vectors) < 1e-9


@pytest.mark.parametrize("nonnegative", [False, True])
def test_a_field_started_from_its_own_answer_is_no_worse(rng, nonnegative):
    field = random_tensor(rng, 3, 4, (10, 10))
    first = steroid.low_rank(field, 2, order=4, nonnegative=nonnegative)
    again = steroid.low_rank(field, 2, order=4, nonnegative=nonnegative, init=first)
    assert np.all(again.residual <= first.residual + 1e-3)
    assert np.median(np.abs(again.residual - first.residual)) < 1e-9


@pytest.mark.parametrize("rank", [2, 3, None])
@pytest.mark.parametrize(
    "init",
    [
        np.eye(3)[:, ::-1],
        np.eye(3)[:, 2:],
        np.zeros((3, 3)),
        np.ones((3, 0)),
        1e200 * np.eye(3),
        np.ones((3, 3)),
    ],
)
def test_too_many_too_few_and_useless_vectors(rank, init):
    np.testing.assert_allclose(steroid.low_rank(DIAGONAL, rank, init=init).weights, [3, 2, 1][:rank])


def test_a_start_that_the_tensor_does_not_see():
    tensor = oracle.outer_sum([2.0], np.eye(3)[:, :1], 4)
    np.testing.assert_allclose(steroid.low_rank(tensor, 1, init=np.eye(3)[:, 2:]).weights, [2])


def test_sparse_and_implicit_tensors():
    sparse = SymmetricTensor.from_entries([[5] * 3, [70] * 3], [2.0, 1.0], 100)
    samples = SymmetricTensor.from_samples(np.eye(100)[[5, 5, 70]] * 3 ** (1 / 3), 3, implicit=True)
    for tensor in (sparse, samples):
        result = steroid.low_rank(tensor, 1, init=np.eye(100)[:, 70:71] + 0.01)
        np.testing.assert_allclose([*result.weights, result.residual], [1, 0.8**0.5])
        np.testing.assert_allclose(steroid.low_rank(tensor, 2, init=result).weights, [2, 1])


def test_dask_and_torch():
    field, starts = np.stack([DIAGONAL] * 3), np.eye(3)[:, :, None] + 0.1
    lazy = steroid.low_rank(da.from_array(field, chunks=(2, 3, 3, 3, 3)), 1, order=4, init=starts)
    again = steroid.low_rank(da.from_array(field, chunks=(1, 3, 3, 3, 3)), 1, order=4, init=lazy)
    np.testing.assert_allclose(again.weights.compute()[:, 0], [3, 2, 1])
    mapped = torch.func.vmap(lambda start: steroid.low_rank(torch.tensor(DIAGONAL), 1, init=start).weights)
    np.testing.assert_allclose(mapped(torch.tensor(starts))[:, 0], [3, 2, 1])


def test_a_training_loop_does_not_keep_the_last_graph():
    values, result = torch.tensor([2.0, 0, 0, 1], requires_grad=True), None
    for _ in range(2):
        result = steroid.low_rank(SymmetricTensor(values * 1, 2, 3), 1, init=result)
        result.weights.sum().backward()
    np.testing.assert_allclose(values.grad, [2, 0, 0, 0], atol=1e-5)


@pytest.mark.parametrize(
    "init", [np.ones(3), np.ones((2, 1)), np.ones((2, 3, 1)), np.full((3, 1), np.nan), "last"]
)
def test_bad_init(init):
    with pytest.raises(InputError, match="init"):
        steroid.low_rank(DIAGONAL, 1, init=init)


def test_a_start_on_a_saddle_point_leaves_it():
    result = steroid.low_rank(oracle.outer_sum([1.0, 1], np.eye(2), 4), 1, init=np.ones((2, 1)))
    np.testing.assert_allclose(result.weights, [1])
