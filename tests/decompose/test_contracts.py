"""The six contracts, on every backend and in both precisions."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import oracle
import steroid
from libraries import host
from oracle import assert_exact, random_tensor
from steroid import ConvergenceWarning, InputError, SymmetricTensor, TooLargeError


@pytest.mark.parametrize(
    ("dim", "order"),
    [(1, 1), (4, 1), (1, 5), (4, 2), (4, 3), (9, 3), (3, 4), (7, 4), (4, 5), (3, 6), (3, 7), (2, 9)],
)
def test_random_tensors(lib, rng, dim, order):
    tensor = lib.array(random_tensor(rng, dim, order))
    before = host(tensor).copy()
    result = steroid.decompose(tensor, backend=lib.backend)
    assert_exact(tensor, result, lib.tol)
    lib.assert_owns(result.weights, result.vectors, result.to_dense(), result.to_packed().values)
    np.testing.assert_array_equal(host(tensor), before)


@pytest.mark.parametrize("solver", ["auto", "full", "symmetric", "gram", "iterative"])
@pytest.mark.parametrize("order", [3, 4])
def test_solvers(lib, rng, solver, order):
    tensor = lib.array(random_tensor(rng, 4, order))
    assert_exact(tensor, steroid.decompose(tensor, solver=solver, backend=lib.backend), lib.tol)


@pytest.mark.parametrize("fit", ["basic", "sparse", "nonnegative"])
def test_fits(lib, rng, fit):
    tensor = lib.array(oracle.outer_sum(np.ones(30), rng.standard_normal((3, 30)), 4))
    result = steroid.decompose(tensor, fit=fit, backend=lib.backend)
    assert_exact(tensor, result, lib.tol)
    lib.assert_owns(result.weights, result.vectors)
    assert result.weights.shape[0] <= 15


@pytest.mark.parametrize(
    ("dim", "rank", "order"), [(10, 5, 4), (6, 2, 3), (5, 3, 5), (4, 4, 4), (4, 6, 4), (4, 1, 6)]
)
def test_low_rank_input(lib, rng, dim, rank, order):
    tensor = lib.array(oracle.planted(rng, dim, rank, order)[0])
    result = steroid.decompose(tensor, backend=lib.backend)
    assert_exact(tensor, result, lib.tol)
    assert np.abs(host(result.weights)).sum() < 200 * np.linalg.norm(host(tensor))


@pytest.mark.parametrize(("indices", "dim"), [((0, 1, 2, 3), 4), ((1, 2, 3), 5), ((0, 0, 1), 2)])
@pytest.mark.parametrize("exhaustive", [False, True])
def test_tensors_on_which_the_printed_algorithm_stalls(lib, indices, dim, exhaustive):
    tensor = SymmetricTensor.from_entries([indices], lib.array([1.0]), dim)
    result = steroid.decompose(tensor, exhaustive=exhaustive, backend=lib.backend)
    expected = oracle.dense((oracle.entries(dim, len(indices)) == indices).all(axis=1), dim, len(indices))
    assert oracle.residual(expected, result) <= lib.tol


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_zero_has_no_terms(lib, order):
    result = lib.decompose(np.zeros((3,) * order))
    assert (result.weights.shape, result.vectors.shape) == ((0,), (3, 0))
    assert (result.residual, result.converged) == (0, True)
    np.testing.assert_array_equal(host(result.to_dense()), np.zeros((3,) * order))
    np.testing.assert_array_equal(host(result(np.ones((2, 3)))), [0, 0])


@pytest.mark.parametrize("sign", [-1, 1])
def test_extreme_scales(lib, rng, sign):
    tensor = lib.array(random_tensor(rng, 3, 4) * 10.0 ** (sign * (200 if lib.dtype == "float64" else 30)))
    assert_exact(tensor, steroid.decompose(tensor, backend=lib.backend), lib.tol)


def test_a_miss_is_measured_and_names_the_option(lib, rng):
    tensor = lib.array(random_tensor(rng, 8, 4))
    with pytest.warns(ConvergenceWarning, match="max_passes") as caught:
        result = steroid.decompose(tensor, max_passes=1, backend=lib.backend)
    assert caught[0].filename == __file__
    assert (result.converged, result.passes) == (False, 1)
    assert result.residual == pytest.approx(oracle.residual(tensor, result), rel=1e-5)


def test_repeatable_without_global_random_state(lib):
    tensor = oracle.dense(np.eye(35)[14], 4, 4)
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    first, second = lib.decompose(tensor), lib.decompose(tensor)
    np.testing.assert_array_equal(host(first.weights), host(second.weights))
    np.testing.assert_array_equal(host(first.vectors), host(second.vectors))
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


def test_evaluation(lib, rng):
    tensor, points = random_tensor(rng, 3, 3), rng.standard_normal((5, 3))
    result = lib.decompose(tensor)
    expected = np.einsum("ijk,mi,mj,mk->m", tensor, points, points, points)
    lib.assert_owns(result(lib.array(points)), result(points))
    np.testing.assert_allclose(host(result(lib.array(points))), expected, atol=100 * lib.tol)
    np.testing.assert_allclose(host(result(points[0])), expected[0], atol=100 * lib.tol)
    np.testing.assert_allclose(host(result.to_dense()), tensor, atol=10 * lib.tol)


@pytest.mark.parametrize("symmetrize", [False, True])
@pytest.mark.parametrize(
    ("tensor", "cause"),
    [
        (np.ones((2, 3)), "not cubical"),
        (np.ones(()), "scalar"),
        (np.ones((0, 0)), "empty"),
        (np.full((2, 2), np.nan), "NaN"),
        (np.full((2, 2), np.inf), "infinite"),
        ([[1, np.inf], [-np.inf, 1]], "infinite"),
    ],
)
def test_bad_tensors(lib, tensor, cause, symmetrize):
    with pytest.raises(InputError, match=cause), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # the stand-in's arithmetic is NumPy's
        lib.decompose(tensor, symmetrize=symmetrize)


def test_asymmetry_names_the_two_entries(lib):
    tensor = np.ones((3, 3, 3))
    tensor[0, 2, 1], tensor[2, 1, 0], tensor[0, 0, 1] = 3, -2, 5
    with pytest.raises(InputError, match=r"\(0, 2, 1\) is 3.0.*\(2, 1, 0\) is -2.0.*symmetrize=True"):
        lib.decompose(tensor)
    mean = (
        sum(tensor.transpose(p) for p in [(0, 1, 2), (0, 2, 1), (1, 0, 2), (1, 2, 0), (2, 0, 1), (2, 1, 0)])
        / 6
    )
    assert oracle.residual(mean, lib.decompose(tensor, symmetrize=True)) <= lib.tol


def test_last_digit_asymmetry_is_accepted_and_counted(lib, rng):
    eps = np.finfo(lib.dtype).eps
    tensor = lib.array(random_tensor(rng, 3, 4) * (1 + 4 * eps * rng.uniform(-1, 1, (3,) * 4)))
    assert_exact(tensor, steroid.decompose(tensor, backend=lib.backend), lib.tol)


def test_too_little_memory_is_refused(lib, rng):
    with pytest.raises(TooLargeError, match=r"needs about .* max_memory is 9.77 KiB"):
        lib.decompose(random_tensor(rng, 6, 4), max_memory=10_000)


@pytest.mark.parametrize(
    ("tensor", "cause"),
    [
        (np.ones((2, 2), complex), "complex"),
        (np.ma.ones((2, 2)), "masked"),
        ([[1, 2], [3]], "rectangular"),
        ("tensor", "real numbers"),
        (None, "real numbers"),
    ],
)
def test_input_that_is_no_real_array(tensor, cause):
    with pytest.raises(InputError, match=cause):
        steroid.decompose(tensor)


@pytest.mark.parametrize(
    "option",
    [
        {"tol": 0},
        {"tol": float("nan")},
        {"tol": "small"},
        {"fit": "best"},
        {"solver": None},
        {"max_passes": 0},
        {"max_passes": 1.5},
        {"max_memory": -1},
        {"order": 0},
        {"order": 3},
    ],
    ids=str,
)
def test_bad_options(option):
    with pytest.raises(InputError, match=next(iter(option))):
        steroid.decompose(np.eye(2), **option)


@pytest.mark.parametrize(
    ("given_as", "computed_in"),
    [(bool, "float64"), ("uint8", "float64"), (int, "float64"), ("float16", "float32"), (">f8", "float64")],
)
def test_dtypes(given_as, computed_in):
    result = steroid.decompose(np.ones((3, 3, 3), dtype=given_as))
    assert result.weights.dtype == result.vectors.dtype == computed_in
    np.testing.assert_allclose(result.weights, [27**0.5], rtol=1e-6)


def test_layout_does_not_matter(rng):
    tensor = random_tensor(rng, 4, 3)
    expected = steroid.decompose(tensor)
    strided = np.repeat(tensor, 2, axis=1)[:, ::2]
    for view in (np.asfortranarray(tensor), strided, tensor[::-1].copy()[::-1], tensor.tolist()):
        np.testing.assert_array_equal(steroid.decompose(view).weights, expected.weights)


@st.composite
def awkward_tensors(draw):
    dim, order = draw(st.integers(1, 5)), draw(st.integers(1, 6))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    kind = draw(st.sampled_from(["sparse", "integers", "graded", "nearly low rank", "nearly tied", "close"]))
    count, tiny = oracle.size(dim, order), 10.0 ** -draw(st.integers(3, 15))
    if kind == "sparse":
        return oracle.dense(rng.standard_normal(count) * (rng.random(count) < 3 / count), dim, order)
    if kind == "integers":
        return oracle.dense(rng.integers(-1, 2, count), dim, order)
    if kind == "graded":
        grades = (tiny ** rng.random(dim))[oracle.entries(dim, order)].prod(axis=1)
        return oracle.dense(rng.standard_normal(count) * grades, dim, order)
    if kind == "close":
        return oracle.outer_sum(np.ones(3), 1 + tiny * rng.standard_normal((dim, 3)), order)
    if kind == "nearly tied":
        base = oracle.outer_sum(np.ones(dim), np.linalg.qr(rng.standard_normal((dim, dim)))[0], order)
    else:
        base = oracle.planted(rng, dim, 2, order)[0]
    return base + tiny * random_tensor(rng, dim, order)


@given(awkward_tensors(), st.sampled_from(["min_norm", "basic"]))
def test_any_tensor_decomposes_without_cancellation(tensor, fit):
    result = steroid.decompose(tensor, fit=fit)
    assert_exact(tensor, result)
    assert np.abs(result.weights).sum() <= 1000 * np.linalg.norm(tensor)
