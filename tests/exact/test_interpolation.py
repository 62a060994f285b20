"""Exact sums by interpolation, against plain expansions."""

import itertools
import math

import dask.array as da
import numpy as np
import pytest
import torch

import oracle
import steroid
from libraries import host
from steroid import InputError, SymmetricTensor
from steroid._tensor import sums


def natural_weight(dim, order):
    return math.sqrt(math.prod(dim + 2 * k for k in range(order)) / math.factorial(order))


def packed(rng, dim, order, *batch):
    return SymmetricTensor(rng.standard_normal((*batch, oracle.size(dim, order))), dim, order)


def some_entries(result, indices):
    weights, vectors = host(result.weights), host(result.vectors)
    return np.array([weights @ vectors[row].prod(axis=0) for row in indices])


@pytest.fixture
def always_thin(monkeypatch):
    monkeypatch.setattr(sums, "_WORTH_A_LOOK", 0)
    monkeypatch.setattr(sums, "_WORTH_TURNING", 0)


@pytest.mark.parametrize(
    ("dim", "order"), [(1, 3), (4, 1), (5, 2), (2, 3), (9, 3), (7, 4), (6, 5), (4, 7), (3, 8)]
)
def test_contracts(lib, rng, always_thin, dim, order):
    tensor = oracle.random_tensor(rng, dim, order).astype(lib.dtype)
    result = lib.decompose(tensor, method="interpolation")
    lib.assert_owns(*result)
    oracle.assert_exact(tensor, result, lib.tol)
    assert result.method == "interpolation" and "interpolation" in repr(result)
    assert result.weights.shape[0] <= oracle.size(dim, order)
    np.testing.assert_allclose(host(result.to_dense()), tensor, atol=100 * lib.tol)


@pytest.mark.parametrize(("dim", "order"), [(40, 3), (25, 4), (16, 5), (12, 6), (10, 7), (8, 8)])
def test_weights_stay_within_the_bound_of_the_passes(rng, dim, order):
    samples, size = rng.standard_normal((200, dim)), oracle.size(dim, order)
    moments = (SymmetricTensor.from_samples(data, order, implicit=False) for data in (samples, samples**2))
    nearly_ones = SymmetricTensor(1 + 1e-3 * rng.standard_normal(size), dim, order)
    for tensor in (packed(rng, dim, order), nearly_ones, *moments):
        result, rows = steroid.decompose(tensor, method="interpolation"), rng.integers(size, size=30)
        assert result.converged
        assert np.abs(result.weights).sum() <= 8 * natural_weight(dim, order) * tensor.norm()
        found = some_entries(result, oracle.entries(dim, order)[rows])
        np.testing.assert_allclose(found, tensor.values[rows], atol=1e-13 * tensor.norm())


def test_the_residual_is_that_of_the_terms_returned(rng):
    tensor = oracle.random_tensor(rng, 15, 4).astype("f4")
    result = steroid.decompose(tensor, method="interpolation")
    assert result.residual == pytest.approx(
        oracle.residual(tensor, result), rel=0.03
    )  # it is scaled in float32
    result.vectors[:, 5] = np.roll(result.vectors[:, 5], 1)
    np.testing.assert_allclose(result.to_dense(), oracle.outer_sum(*result, 4), atol=1e-4)


def test_a_subspace_is_restricted_to_first(lib, rng, always_thin):
    basis = rng.standard_normal((9, 6))
    tensor = np.einsum("abc,ia,jb,kc->ijk", oracle.random_tensor(rng, 6, 3), basis, basis, basis)
    result = lib.decompose(tensor, method="interpolation", symmetrize=True)
    assert result.weights.shape == (56,)
    oracle.assert_exact(tensor, result, lib.tol)


def test_batches(lib, rng, always_thin):
    members = [*oracle.random_tensor(rng, 6, 4, (2,)), np.zeros((6,) * 4), oracle.planted(rng, 6, 2, 4)[0]]
    result = lib.decompose(members, order=4, method="interpolation")
    assert np.count_nonzero(host(result.weights), axis=1).tolist() == [126, 126, 0, 5]
    assert host(result.converged).all()
    np.testing.assert_allclose(oracle.outer_sum(*result, 4), members, atol=100 * lib.tol)


def test_dask(rng):
    field = oracle.random_tensor(rng, 3, 4, (6,))
    lazy = steroid.decompose(da.from_array(field, chunks=2), order=4, method="interpolation")
    assert (lazy.method, lazy.weights.shape) == ("interpolation", (6, 15))
    np.testing.assert_allclose(lazy.to_dense().compute(), field, atol=1e-13)


@pytest.mark.parametrize(
    ("dim", "order", "options", "method"),
    [
        (5, 4, {}, "tree"),
        (39, 3, {}, "elimination"),  # N = 10,660
        (12, 6, {}, "interpolation"),
        (7, 6, {"fit": "basic"}, "tree"),  # N = 924
        (8, 6, {"fit": "basic"}, "interpolation"),
        (17, 3, {"fit": "basic"}, "elimination"),
        (18, 3, {"fit": "basic", "method": "tree"}, "tree"),
        (18, 3, {"fit": "basic", "max_passes": 9}, "tree"),
        (18, 3, {"fit": "basic", "solver": "iterative"}, "tree"),
        (150, 2, {}, "tree"),
        (39, 3, {"fit": "nonnegative"}, "elimination"),
    ],
)
def test_auto(rng, dim, order, options, method):
    tensor = oracle.random_tensor(rng, dim, order)
    result = steroid.decompose(tensor, **options)
    assert result.method == method
    assert oracle.residual(tensor, result) <= 1e-12
    assert options.get("fit") != "nonnegative" or result.weights.min() > 0


def test_auto_counts_after_the_restriction_and_keeps_a_diagonal_short(rng):
    assert steroid.decompose(oracle.planted(rng, 40, 5, 3)[0]).method == "tree"
    axes = np.linalg.qr(rng.standard_normal((40, 40)))[0]
    assert len(steroid.decompose(oracle.outer_sum(np.arange(1, 41), axes, 3)).weights) == 40


def test_joint(rng):
    stack = oracle.random_tensor(rng, 20, 3, (3,))
    result = steroid.decompose_joint(stack)
    assert (result.method, result.weights.shape) == ("interpolation", (3, 1540))
    np.testing.assert_allclose(
        [oracle.outer_sum(row, result.vectors, 3) for row in result.weights], stack, atol=1e-12
    )
    np.testing.assert_allclose(result.to_dense(), stack, atol=1e-12)


@pytest.mark.parametrize(
    "options",
    [{"solver": "gram"}, {"exhaustive": True}, {"max_passes": 1}, {"fit": "sparse"}, {"fit": "nonnegative"}],
)
def test_options_of_the_tree_are_refused(rng, options):
    with pytest.raises(InputError, match=next(iter(options))):
        steroid.decompose(packed(rng, 2, 4), method="interpolation", **options)


def test_high_orders_stay_with_the_tree(rng):
    with pytest.raises(InputError, match="orders above 8"):
        steroid.decompose(packed(rng, 2, 9), method="interpolation")


def listed(rng, dim, order, count, *batch):
    indices = np.unique(np.sort(rng.integers(dim, size=(count, order)), axis=1), axis=0)
    return indices, rng.standard_normal((*batch, len(indices)))


def filled(indices, values, dim):
    dense = np.zeros((dim,) * indices.shape[1])
    for row, value in zip(indices, values, strict=True):
        dense[tuple(np.array(list(itertools.permutations(row))).T)] = value
    return dense


@pytest.mark.parametrize(
    ("dim", "order", "count"), [(21, 4, 12), (8, 3, 6), (5, 6, 3), (4, 7, 1), (3, 4, 9), (30, 3, 90)]
)
def test_listed_entries(lib, rng, dim, order, count):
    indices, values = listed(rng, dim, order, count)
    tensor = SymmetricTensor.from_entries(indices, lib.array(values), dim)
    for method in ("auto", "interpolation"):
        result = steroid.decompose(tensor, method=method, backend=lib.backend)
        oracle.assert_exact(filled(indices, values.astype(lib.dtype), dim), result, lib.tol)
        assert result.weights.shape[0] <= 2 ** (order - 1) * len(indices)
    assert result.weights.shape[0] <= oracle.size(dim, order)


def test_listed_entries_are_never_packed(rng):
    indices, values = listed(rng, 2000, 6, 100)
    result = steroid.decompose(SymmetricTensor.from_entries(indices, values, 2000), max_memory=2**26)
    assert result.converged and len(result.weights) <= 3200
    others = indices[:, [0, 0, 1, 2, 3, 4]]
    np.testing.assert_allclose(some_entries(result, [*indices, *others]), [*values, *0 * values], atol=1e-12)


def test_listed_entries_of_low_rank_keep_their_short_sum():
    text = " + ".join(f"{k + 1}(a{k} + 2b{k} - c{k} + 3d{k})^4" for k in range(5))
    assert len(steroid.decompose(SymmetricTensor.from_polynomial(text)).weights) == 5


def test_a_batch_of_listed_entries(rng):
    indices, values = listed(rng, 25, 3, 10, 3)
    values[1] = 0
    tensors = SymmetricTensor.from_entries(indices, values, 25)
    for result in (steroid.decompose(tensors), steroid.decompose_joint(tensors)):
        assert result.method == "interpolation"
        np.testing.assert_allclose(
            oracle.outer_sum(*result, 3), [filled(indices, v, 25) for v in values], atol=1e-14
        )


@pytest.mark.parametrize("inner", [24, 21])
def test_the_gradient_of_a_large_sum(rng, inner, monkeypatch):
    monkeypatch.setattr(sums, "_WORTH_TURNING", 0)
    basis = torch.tensor(np.linalg.qr(rng.standard_normal((24, inner)))[0])
    points, core = rng.standard_normal((5, 24)), torch.tensor(oracle.random_tensor(rng, inner, 3, (2,)))

    def lifted(core):
        return torch.einsum("...abc,ia,jb,kc->...ijk", core, basis, basis, basis)

    def form(core):
        return steroid.decompose(lifted(core), order=3, symmetrize=True, method="interpolation")(points)

    def expected(core):
        return torch.einsum("...ijk,mi,mj,mk->...m", lifted(core), *[torch.tensor(points)] * 3)

    direction = torch.tensor(oracle.random_tensor(rng, inner, 3, (2,)))
    for transform in (
        lambda f: torch.func.jvp(f, (core,), (direction,))[1],
        lambda f: torch.func.grad(lambda c: f(c).sum())(core),
    ):
        torch.testing.assert_close(transform(form), transform(expected), rtol=1e-9, atol=1e-9)


def test_the_gradient_for_listed_entries(rng):
    indices, values = listed(rng, 500, 4, 8)

    def weights(values):
        return steroid.decompose(SymmetricTensor.from_entries(indices, values, 500))(points)

    points = rng.standard_normal((3, 500))
    assert torch.autograd.gradcheck(weights, torch.tensor(values, requires_grad=True), check_forward_ad=True)
