"""`low_rank` and `z_eigenpairs` on batches."""

import dask
import dask.array as da
import numpy as np
import pytest
import torch
from threadpoolctl import threadpool_info

import oracle
import steroid
from libraries import host
from oracle import planted, random_tensor
from steroid import ConvergenceWarning, InputError, SymmetricTensor


def fibres(rng, members, order, count=3, noise=0.02):
    vectors = rng.standard_normal((members, 3, count))
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    field = oracle.outer_sum(rng.uniform(0.3, 1, (members, count)), vectors, order)
    return field + noise * random_tensor(rng, 3, order, (members,))


def errors(field, result):
    return field - oracle.outer_sum(*result, result.order)


def relative(field, result):
    lengths = np.linalg.norm(field.reshape(len(field), -1), axis=1)
    return np.linalg.norm(errors(field, result).reshape(len(field), -1), axis=1) / np.where(
        lengths, lengths, 1
    )


def quartic_values(field, points):
    return np.einsum("bijkl,pijkl->bp", field, np.einsum("pi,pj,pk,pl->pijkl", *[points] * 4), optimize=True)


def sphere(rng, count, dim=3):
    points = rng.standard_normal((count, dim))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


class Counting(steroid.PortableBackend):
    calls = members = 0

    def factorize(self, matrices):
        self.calls, self.members = self.calls + 1, self.members + len(matrices)
        return super().factorize(matrices)


@pytest.mark.parametrize("rank", [1, 3])
@pytest.mark.parametrize("nonnegative", [False, True])
def test_every_member_gets_a_local_minimum(lib, rng, rank, nonnegative):
    field = host(lib.array(fibres(rng, 70, 4)))
    field[3], field[4] = 0, planted(rng, 3, 1, 4)[0]
    result = lib.low_rank(field, rank, order=4, nonnegative=nonnegative)
    lib.assert_owns(*result)
    assert result.weights.shape == (70, rank)
    np.testing.assert_allclose(host(result.residual), relative(field, result), atol=lib.tol)
    weights, x = map(host, result)
    slopes = np.einsum("bijkl,bjr,bkr,blr->bir", errors(field, result), x, x, x) * (weights != 0)[:, None]
    assert np.quantile(np.abs(slopes).max(axis=(1, 2)), 0.9) < (1e-9 if lib.dtype == "float64" else 1e-4)
    assert not nonnegative or weights.min() >= 0
    assert not weights[3].any()


@pytest.mark.parametrize(("dim", "order", "rank"), [(3, 4, 2), (3, 6, 3), (2, 5, 2), (5, 3, 2), (4, 4, 1)])
def test_a_member_gets_what_it_would_get_alone(rng, dim, order, rank):
    field = np.stack([planted(rng, dim, rank, order)[0] for _ in range(70)])
    field += 0.01 * random_tensor(rng, dim, order, (70,))
    together = steroid.low_rank(field, rank, order=order)
    for member in (0, 33, 69):
        alone = steroid.low_rank(field[member], rank)
        np.testing.assert_allclose(together.weights[member], alone.weights, rtol=1e-6)


@pytest.mark.parametrize(("dim", "order"), [(3, 4), (3, 3), (4, 4), (5, 3), (3, 2)])
def test_each_member_gets_its_own_rank(lib64, rng, dim, order):
    ranks = np.arange(24) % (dim + 1)
    field = np.stack([planted(rng, dim, rank, order)[0] for rank in ranks])
    result = lib64.low_rank(field, order=order)
    assert np.count_nonzero(host(result.weights), axis=1).tolist() == ranks.tolist()
    assert host(result.rank_lower_bound).tolist() == ranks.tolist()
    assert relative(field, result).max() <= 1e-12


def test_one_term_sits_on_the_highest_lobe(rng):
    field = random_tensor(rng, 3, 4, (500,))
    sampled = np.abs(quartic_values(field, sphere(rng, 20_000))).max(axis=1)
    assert np.mean(np.abs(steroid.low_rank(field, 1, order=4).weights[:, 0]) < sampled - 1e-9) <= 0.002


@pytest.mark.parametrize("nonnegative", [False, True])
def test_orientation_tensors_are_six_fibres(rng, nonnegative):
    field = SymmetricTensor.from_samples(sphere(rng, 200 * 40).reshape(200, 40, 3), 4).to_dense()
    result = steroid.low_rank(field, order=4, nonnegative=nonnegative)
    assert result.weights.shape == (200, 6)
    assert relative(field, result).max() <= 1e-12
    np.testing.assert_allclose(result.weights.sum(axis=1), 1)


@pytest.mark.parametrize(("dim", "rank"), [(3, 3), (3, None), (4, 2)])
def test_there_is_no_loop_over_members(rng, dim, rank):
    field, few, many = random_tensor(rng, dim, 4, (100,)), Counting(), Counting()
    steroid.low_rank(field[:10], rank, order=4, backend=few)
    steroid.low_rank(field, rank, order=4, backend=many)
    assert many.calls < 3 * few.calls


def test_a_diverging_member_neither_fails_nor_slows_the_rest(rng):
    field, plain, mixed = fibres(rng, 300, 4, 2), Counting(), Counting()
    before = steroid.low_rank(field, 2, order=4, backend=plain)
    field[7] = SymmetricTensor.from_entries([[0, 0, 0, 1]], [1.0], 3).to_dense()
    after = steroid.low_rank(field, 2, order=4, backend=mixed)
    assert mixed.members < 1.2 * plain.members
    np.testing.assert_allclose(after.weights[8:], before.weights[8:], rtol=1e-9)
    assert np.abs(after.weights[7]).max() < 100
    assert not after.converged[7]


def test_structured_members_are_never_longer_than_the_basic_fit():
    field = np.stack([SymmetricTensor.from_polynomial("x*y*z").to_dense()] * 30)
    basic, short = steroid.decompose(field, order=3, fit="basic"), steroid.low_rank(field, order=3)
    assert max(relative(field, basic).max(), relative(field, short).max()) <= 1e-12
    assert short.weights.shape[1] == 4 <= basic.weights.shape[1] <= 10


def test_with_a_rank_a_batch_always_has_that_width():
    for field in (np.zeros((2, 2, 2, 2)), np.ones((1, 2, 2, 2)), np.ones((0, 2, 2, 2))):
        result = steroid.low_rank(field, 5, order=3)
        assert result.vectors.shape == (len(field), 2, 5)
        np.testing.assert_allclose(result.to_dense(), field)


@pytest.mark.parametrize("dim", [3, 4])
def test_without_a_rank_nonnegative_ends_at_the_nearest_point_of_the_cone(rng, dim):
    field = random_tensor(rng, dim, 4, (12,))
    field[0] = -oracle.outer_sum([1.0], np.ones((dim, 1)), 4)
    with pytest.warns(ConvergenceWarning, match="no non-negative"):
        result = steroid.low_rank(field, order=4, nonnegative=True)
    assert result.weights.min() >= 0
    assert not result.weights[0].any()
    # The conditions for the projection on a convex cone.
    assert quartic_values(errors(field, result), sphere(rng, 5000, dim)).max() < 1e-6
    assert np.abs(np.sum(errors(field, result) * result.to_dense(), axis=(1, 2, 3, 4))).max() < 1e-8


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize("dim", [1, 2, 5])
def test_nonnegative_keeps_the_positive_part_or_turns_vectors(order, dim):
    weights = np.array([-3.0, 2, -1, 0.5, 0])[:dim]
    tensor = oracle.outer_sum(weights, np.eye(dim), order)
    result = steroid.low_rank(tensor, 4, nonnegative=True)
    expected = tensor if order % 2 else oracle.outer_sum(weights.clip(0), np.eye(dim), order)
    assert np.all(result.weights > 0)
    np.testing.assert_allclose(result.to_dense(), expected, atol=1e-7)


@pytest.mark.parametrize("nonnegative", [False, True])
def test_batched_gradients(rng, nonnegative):
    values = torch.tensor(
        SymmetricTensor.from_dense(fibres(rng, 70, 4, 2), order=4).values, requires_grad=True
    )

    def terms(values):
        return tuple(steroid.low_rank(SymmetricTensor(values, 3, 4), 2, nonnegative=nonnegative))

    assert torch.autograd.gradcheck(terms, values, fast_mode=True)


@pytest.mark.parametrize(
    "call",
    [
        steroid.decompose,
        lambda t, **k: steroid.low_rank(t, 2, **k),
        lambda t, **k: steroid.z_eigenpairs(t, 2, **k),
    ],
)
def test_workers_do_not_change_the_result(rng, call, monkeypatch):
    monkeypatch.setattr(steroid.PortableBackend, "block_bytes", lambda self, device: 2**15)
    field, threads = SymmetricTensor(rng.standard_normal((600, 15)), 3, 4), threadpool_info()
    one, three = (call(field, workers=workers, backend=steroid.PortableBackend()) for workers in (1, 3))
    np.testing.assert_array_equal(one.vectors, three.vectors)
    assert threadpool_info()[: len(threads)] == threads


def test_an_error_in_one_thread_ends_the_call(rng):
    field = random_tensor(rng, 3, 4, (600,))

    class Failing(steroid.PortableBackend):
        def block_bytes(self, device):
            return 2**15

        def eigh(self, matrices):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        steroid.low_rank(field, 2, order=4, workers=2, backend=Failing())


def test_progress_counts_members(rng, capsys):
    steroid.low_rank(fibres(rng, 40, 4), 1, order=4, progress=True)
    assert "40/40 [00:00<00:00" in capsys.readouterr().err


@pytest.mark.parametrize(
    "option", [{"workers": 0}, {"workers": 1.5}, {"effort": 0}, {"effort": "high"}], ids=str
)
@pytest.mark.parametrize("function", [steroid.low_rank, steroid.z_eigenpairs])
def test_bad_options(function, option):
    with pytest.raises(InputError, match=next(iter(option))):
        function(np.eye(2), **option)


@pytest.mark.parametrize("which", ["largest", "smallest"])
def test_extremes_of_a_field(lib, rng, which):
    field, sign = host(lib.array(random_tensor(rng, 3, 4, (40,)))), 1 if which == "largest" else -1
    field[5] = 0
    pairs = steroid.z_eigenpairs(lib.array(field), 4, which=which, order=4, backend=lib.backend)
    lib.assert_owns(pairs.values, pairs.vectors, pairs.residuals)
    values, x = host(pairs.values), host(pairs.vectors)
    assert host(pairs.saturated).all()
    assert np.isnan(values[5]).all()
    images = np.einsum("bijkl,bjr,bkr,blr->bir", field, x, x, x)
    assert np.abs(images - np.nan_to_num(values)[:, None] * x).max() < 30 * lib.tol
    sampled = (sign * quartic_values(field, sphere(rng, 5000))).max(axis=1)
    assert np.all(np.nan_to_num(sign * values[:, 0]) >= sampled - 1e-5)


@pytest.mark.parametrize(("dim", "order"), [(3, 4), (3, 3), (3, 6), (2, 5), (4, 4)])
def test_count_gives_the_maxima_among_all_pairs(rng, dim, order):
    field = random_tensor(rng, dim, order, (8,))
    for tensor, found in zip(field, steroid.z_eigenpairs(field, 3, order=order).values, strict=True):
        vectors, maxima = steroid.z_eigenpairs(tensor).vectors.T, []
        for x in [*vectors, *-vectors] if order % 2 else vectors:
            matrix, tangents = tensor, np.linalg.svd(x[None])[2][1:]
            for _ in range(order - 2):
                matrix = matrix @ x
            if np.linalg.eigvalsh((order - 1) * tangents @ matrix @ tangents.T).max() < x @ matrix @ x:
                maxima.append(x @ matrix @ x)
        np.testing.assert_allclose(found, [*sorted(maxima, reverse=True), np.nan, np.nan][:3])


def test_lazy_fields(rng):
    field = fibres(rng, 12, 4).reshape(3, 4, 3, 3, 3, 3)
    lazy = da.from_array(field, chunks=(2, 3, 3, 3, 3, 3))
    calls = (
        lambda a: steroid.z_eigenpairs(a, 2, order=4),
        lambda a: steroid.low_rank(a, 2, order=4, nonnegative=True),
    )
    for call in calls:
        assert "lazy" in repr(call(lazy))
        np.testing.assert_allclose(dask.compute(call(lazy))[0].vectors, call(field).vectors, atol=1e-8)
    assert steroid.z_eigenpairs(lazy[0, 0], 1).values.compute().shape == (1,)


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".json"])
@pytest.mark.parametrize("batch", [(), (2,)])
def test_pairs_can_be_saved(tmp_path, suffix, batch):
    pairs = steroid.z_eigenpairs(np.ones((*batch, 2, 2, 2, 2)), 2, order=4)
    steroid.save(tmp_path / f"pairs{suffix}", pairs)
    again = steroid.load(tmp_path / f"pairs{suffix}")
    assert repr(again) == repr(pairs)
    np.testing.assert_allclose(again.values, np.broadcast_to([4, np.nan], (*batch, 2)))
    np.testing.assert_array_equal(again.vectors, pairs.vectors)
