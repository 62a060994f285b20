"""Fields of tensors, in memory and on a Dask cluster."""

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster

import oracle
import steroid
from libraries import host
from oracle import random_tensor
from steroid import ConvergenceWarning, InputError, SymmetricTensor


def mixed_field(rng):
    field = random_tensor(rng, 4, 4, (2, 4))
    field[0, 0] = 0
    field[0, 1] = oracle.planted(rng, 4, 1, 4)[0]
    field[0, 2] = oracle.planted(rng, 4, 3, 4)[0]
    field[1, 0] = oracle.dense(np.eye(35)[14], 4, 4)  # x0 x1 x2 x3, which stalls
    field[1, 1] *= 1e20
    return field


def residuals(field, result):
    errors = (field - oracle.outer_sum(*result, 4)).reshape(*field.shape[:-4], -1)
    lengths = np.linalg.norm(field.reshape(errors.shape), axis=-1)
    return np.linalg.norm(errors, axis=-1) / np.where(lengths, lengths, 1)


def test_each_member_has_its_own_terms_and_residual(lib, rng):
    field = host(lib.array(mixed_field(rng)))
    result = lib.decompose(field, order=4)
    lib.assert_owns(result.weights, result.vectors, result.residual)
    assert host(result.converged).tolist() == [[True] * 4] * 2
    assert residuals(field, result).max() <= lib.tol
    np.testing.assert_allclose(host(result.residual), residuals(field, result), atol=lib.tol / 20)
    assert np.count_nonzero(host(result.weights)[0, :3], axis=-1).tolist() == [0, 1, 9]
    np.testing.assert_allclose(np.linalg.norm(host(result.vectors), axis=-2), 1, atol=1e-5)
    assert host(result(np.ones((5, 4)))).shape == (2, 4, 5)
    assert "converged=8/8" in repr(result)


@pytest.mark.parametrize(
    "options", [{"fit": "basic"}, {"fit": "sparse"}, {"solver": "iterative"}, {"solver": "gram"}]
)
def test_options_on_batches(rng, options):
    field = mixed_field(rng)
    assert residuals(field, steroid.decompose(field, order=4, **options)).max() <= 1e-12


def test_only_the_stalling_member_misses(rng):
    with pytest.warns(ConvergenceWarning):
        result = steroid.decompose(mixed_field(rng), order=4, max_passes=1)
    assert np.argwhere(~result.converged).tolist() == [[1, 0]]


def test_a_stalling_member_does_not_slow_the_rest(rng):
    class Counting(steroid.PortableBackend):
        matrices = 0

        def eigh(self, matrices):
            self.matrices += np.prod(matrices.shape[:-2])
            return super().eigh(matrices)

    field, plain, mixed = random_tensor(rng, 4, 4, (300,)), Counting(), Counting()
    steroid.decompose(field, order=4, backend=plain)
    field[7] = oracle.dense(np.eye(35)[14], 4, 4)
    steroid.decompose(field, order=4, backend=mixed)
    assert mixed.matrices < 1.02 * plain.matrices


@pytest.mark.parametrize("function", [steroid.decompose, steroid.low_rank])
@pytest.mark.parametrize("batch", [(0,), (2, 0)])
def test_empty_batch(lib, function, batch):
    result = function(lib.array(np.zeros((*batch, 3, 3, 3))), order=3, backend=lib.backend)
    assert (result.weights.shape, result.vectors.shape) == ((*batch, 0), (*batch, 3, 0))
    assert result.residual.shape == result.converged.shape == batch
    assert result.to_dense().shape == (*batch, 3, 3, 3)


def test_chunks_do_not_change_the_result(rng):
    field = SymmetricTensor(rng.standard_normal((200, 15)), 3, 4)
    whole, chunked = steroid.decompose(field), steroid.decompose(field, max_memory=400_000)
    np.testing.assert_allclose(chunked.weights, whole.weights, atol=1e-10)


def test_asymmetry_names_the_member(rng):
    field = random_tensor(rng, 2, 2, (3, 5))
    field[2, 3, 0, 1] += 1
    with pytest.raises(InputError, match=r"\(2, 3, 0, 1\).*\(2, 3, 1, 0\)"):
        steroid.decompose(field, order=2)


def test_dask_is_lazy():
    def explode(block):
        raise RuntimeError("computed")

    field = da.zeros((6, 3, 3, 3), chunks=(2, 3, 3, 3)).map_blocks(explode, meta=np.zeros((0,) * 4))
    for tensor in (field, SymmetricTensor.from_dense(field, order=3)):
        result = steroid.decompose(tensor, order=3)
        assert "lazy" in repr(result)
        assert isinstance(result.to_dense(), da.Array)
        with pytest.raises(RuntimeError, match="computed"):
            result.weights.compute()


@pytest.mark.parametrize(
    "options", [{}, {"exhaustive": True}, {"fit": "basic"}, {"solver": "iterative"}], ids=str
)
def test_dask_matches_the_tensor(rng, options):
    field = mixed_field(rng)
    lazy = steroid.decompose(da.from_array(field, chunks=(1, 3, 2, 4, 4, 4)), order=4, **options)
    result, summed, values = dask.compute(lazy, lazy.to_dense(), lazy(np.ones((1, 4))), scheduler="sync")
    assert residuals(field, result).max() <= 1e-12
    np.testing.assert_allclose(summed[0], field[0], atol=1e-11)
    np.testing.assert_allclose(values[0, :, 0], field[0].sum(axis=(1, 2, 3, 4)), atol=1e-10)


@pytest.mark.parametrize("function", [steroid.z_eigenpairs, steroid.embed])
def test_other_functions_refuse_dask(function):
    with pytest.raises(InputError, match="compute"):
        function(da.ones((2, 2)))


def test_dask_on_two_worker_processes(rng):
    field = random_tensor(rng, 3, 4, (400,)).astype("float32")
    settings = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **settings) as cluster,
        Client(cluster),
    ):
        lazy = da.from_array(field, chunks=(50, 3, 3, 3, 3))
        result, short = dask.compute(steroid.decompose(lazy, order=4), steroid.low_rank(lazy[:2], 1, order=4))
    assert result.weights.dtype == "float32"
    assert result.converged.all()
    assert residuals(host(field), result).max() <= 1e-5
    np.testing.assert_allclose(short.residual, residuals(host(field[:2]), short), rtol=1e-5)
    assert short.rank_lower_bound.tolist() == [6, 6]
