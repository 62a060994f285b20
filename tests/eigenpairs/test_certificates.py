"""What `z_eigenpairs` proves, and what it says where it cannot."""

import itertools

import dask.array as da
import numpy as np
import pytest
import sympy

import oracle
import steroid
from libraries import host
from oracle import random_tensor
from steroid import ConvergenceWarning, InputError, SymmetricTensor, TooLargeError

MOTZKIN = "x^4 y^2 + x^2 y^4 + z^6 - 3x^2 y^2 z^2"


def values_at(tensor, points):
    letters = "abcdefgh"[: tensor.ndim]
    return np.einsum(
        f"{letters},{','.join(f'{own}z' for own in letters)}->z", tensor, *[points] * tensor.ndim
    )


def index_at(tensor, x):
    """The Morse index from the dense Hessian on the tangents."""
    matrix, tangents = tensor, np.linalg.svd(x[None, :])[2][1:]
    while matrix.ndim > 2:
        matrix = matrix @ x
    hessian = (tensor.ndim - 1) * matrix - (x @ matrix @ x) * np.eye(len(x))
    return int((np.linalg.eigvalsh(tangents @ hessian @ tangents.T) < 0).sum())


def test_lesser_maxima_are_not_lost():
    pairs = steroid.z_eigenpairs(SymmetricTensor.from_polynomial("a^3 + b^3 + 0.1c^3 + 0.05d^3"), 4)
    np.testing.assert_allclose(pairs.values, [1, 1, 0.1, 0.05])
    assert pairs.saturated


@pytest.mark.parametrize(("dim", "order"), [(4, 3), (4, 4), (5, 4), (4, 6)])
def test_every_axis_of_a_graded_orthogonal_sum_is_a_maximum(rng, dim, order):
    weights, axes = np.logspace(0, -2, dim), np.linalg.qr(rng.standard_normal((dim, dim)))[0]
    values = steroid.z_eigenpairs(oracle.outer_sum(weights, axes, order), dim + 2).values
    np.testing.assert_allclose(values[:dim], weights)
    assert not np.any(values[dim:] > 0)


@pytest.mark.parametrize("seed", range(6))
def test_float32_finds_the_pairs_of_float64(seed):
    tensor = random_tensor(np.random.default_rng(seed), 3 + seed % 2, 3 + seed % 3).astype(np.float32)
    narrow, wide = steroid.z_eigenpairs(tensor), steroid.z_eigenpairs(tensor.astype(float))
    assert narrow.values.dtype == np.float32
    np.testing.assert_allclose(narrow.values, wide.values, atol=1e-5)


def test_components_are_searched_apart():
    block = np.array(oracle.entries(5, 4))
    indices, values = (
        np.concatenate([block + 5 * k for k in range(40)]),
        np.random.default_rng(2).normal(size=2800),
    )
    pairs = steroid.z_eigenpairs(SymmetricTensor.from_entries(indices, values, 200), 1, certify=True)
    assert pairs.values[0] == pytest.approx(13.8291, abs=1e-4)
    assert 0 <= pairs.bound - pairs.values[0] < 1e-6


@pytest.mark.parametrize(
    ("dim", "order"), [(2, 3), (3, 3), (6, 3), (3, 4), (8, 4), (3, 5), (3, 6), (4, 2), (4, 1)]
)
@pytest.mark.parametrize("which", ["largest", "smallest"])
def test_the_bound_is_valid_and_tight(rng, dim, order, which):
    tensor, sign = 1e3 * random_tensor(rng, dim, order), 1 if which == "largest" else -1
    pairs = steroid.z_eigenpairs(tensor, 1, which=which, certify=True)
    points = rng.standard_normal((dim, 300))
    assert (sign * values_at(tensor, points / np.linalg.norm(points, axis=0))).max() <= sign * pairs.bound
    assert 0 <= sign * (pairs.bound - values_at(tensor, pairs.vectors)[0]) < 1e-7 * np.linalg.norm(tensor)


def test_the_bound_in_every_library(lib):
    tensor = oracle.dense(oracle.KOFIDIS_REGALIA, 3, 4)
    pairs = steroid.z_eigenpairs(
        lib.array(np.stack([tensor, -tensor])), 1, order=4, certify=True, backend=lib.backend
    )
    lib.assert_owns(pairs.bound)
    np.testing.assert_allclose(host(pairs.bound), [0.889322, 1.095352], atol=2e-6)
    assert np.all(host(pairs.bound) >= host(pairs.values)[:, 0])
    assert host(pairs.morse_indices).tolist() == [[2], [2]]


def test_a_positive_lower_bound_proves_definiteness():
    definite = SymmetricTensor.from_polynomial("x^4 + y^4 + z^4")
    assert steroid.z_eigenpairs(definite, 1, which="smallest", certify=True).bound == pytest.approx(1 / 3)


def test_a_form_that_is_no_sum_of_squares_keeps_a_gap():
    pairs = steroid.z_eigenpairs(SymmetricTensor.from_polynomial(MOTZKIN), 1, which="smallest", certify=True)
    assert pairs.values[0] == pytest.approx(0, abs=1e-10)
    assert -0.02 < pairs.bound < -0.004  # the best that squares give is -0.0046


def test_a_lazy_field_has_lazy_bounds(rng):
    tensors = random_tensor(rng, 3, 4, (4,))
    pairs = steroid.z_eigenpairs(da.from_array(tensors, chunks=(2, 3, 3, 3, 3)), 1, order=4, certify=True)
    bound, values = da.compute(pairs.bound, pairs.values)
    np.testing.assert_allclose(bound, values[:, 0], atol=1e-7)


@pytest.mark.parametrize("order", [3, 4, 7, 10])
def test_the_pairs_of_a_binary_form_are_the_roots_of_one_polynomial(rng, order):
    x, y = sympy.symbols("x y")
    form = sum(
        int(c) * x**k * y ** (order - k)
        for k, c in enumerate(rng.integers(1, 50, order + 1) * rng.choice([-1, 1], order + 1))
    )
    roots = [
        float(root) for root in sympy.Poly((x * form.diff(y) - y * form.diff(x)).subs(y, 1)).real_roots()
    ]
    expected = [abs(float(form.subs({x: root, y: 1}))) / (1 + root**2) ** (order / 2) for root in roots]
    pairs = steroid.z_eigenpairs(SymmetricTensor.from_polynomial(str(form)), certify=True)
    assert pairs.complete is True
    np.testing.assert_allclose(np.sort(np.abs(pairs.values)), np.sort(expected))


def test_all_121_pairs_of_an_orthogonal_sum(rng):
    weights, axes = np.arange(1.0, 6), np.linalg.qr(rng.standard_normal((5, 5)))[0]
    pairs = steroid.z_eigenpairs(oracle.outer_sum(weights, axes, 4), certify=True)
    # A set of k axes holds 2^(k-1) pairs, at which the form falls in n - k directions.
    sets = [
        own for k in range(1, 6) for own in itertools.combinations(weights, k) for _ in range(2 ** (k - 1))
    ]
    np.testing.assert_allclose(np.sort(pairs.values), sorted(1 / np.sum(1 / np.array(own)) for own in sets))
    assert sorted(pairs.morse_indices) == sorted(5 - len(own) for own in sets)
    assert pairs.complete is True


@pytest.mark.parametrize(("dim", "order"), [(4, 2), (3, 3), (4, 3), (4, 4), (3, 5)])
def test_morse_indices(rng, dim, order):
    tensor = random_tensor(rng, dim, order)
    for pairs in (steroid.z_eigenpairs(tensor), steroid.z_eigenpairs(tensor, 1, which="smallest")):
        assert pairs.morse_indices.tolist() == [index_at(tensor, x) for x in pairs.vectors.T]


@pytest.mark.parametrize("form", ["(x^2 + y^2 + z^2)^2", MOTZKIN, "(x^2 + y^2)^2 + 3z^4"])
def test_singular_cases_are_not_complete(form):
    pairs = steroid.z_eigenpairs(SymmetricTensor.from_polynomial(form), certify=True)
    assert pairs.complete is False
    assert -1 in pairs.morse_indices
    assert pairs.residuals.max() < 1e-10


def test_too_many_paths_are_refused(rng):
    with pytest.raises(TooLargeError, match="29,524 paths, but effort=1 allows 20,000"):
        steroid.z_eigenpairs(random_tensor(rng, 10, 4), certify=True)


def test_maxima_that_nothing_has_checked_are_not_saturated(rng):
    with pytest.warns(ConvergenceWarning, match="not saturated"):
        pairs = steroid.z_eigenpairs(oracle.outer_sum(np.arange(1.0, 10), np.eye(9), 4), 10)
    assert not pairs.saturated
    np.testing.assert_allclose(pairs.values, [*range(9, 0, -1), np.nan])


@pytest.mark.parametrize("suffix", ["npz", "json", "mat"])
@pytest.mark.parametrize("count", [None, 5])
def test_certificates_are_saved(tmp_path, suffix, count):
    pairs = steroid.z_eigenpairs(oracle.dense(oracle.KOFIDIS_REGALIA, 3, 4), count, certify=True)
    steroid.save(tmp_path / f"pairs.{suffix}", pairs)
    loaded = steroid.load(tmp_path / f"pairs.{suffix}")
    assert (loaded.bound, loaded.complete) == (pairs.bound, pairs.complete)
    assert loaded.morse_indices.tolist() == pairs.morse_indices.tolist()


@pytest.mark.parametrize("option", ["symmetrize", "certify", "progress"])
def test_text_that_says_no_is_not_taken_for_yes(option):
    with pytest.raises(InputError, match=f"{option} must be True or False"):
        steroid.z_eigenpairs(np.eye(2), **{option: "no"})
