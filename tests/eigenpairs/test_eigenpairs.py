"""Z-eigenpairs of one tensor."""

import numpy as np
import pytest

import oracle
import steroid
from libraries import host
from oracle import random_tensor
from steroid import InputError, SymmetricTensor


def test_all_pairs_of_kofidis_regalia(lib):
    tensor = oracle.dense(oracle.KOFIDIS_REGALIA, 3, 4)
    pairs = steroid.z_eigenpairs(lib.array(tensor), backend=lib.backend)
    lib.assert_owns(pairs.values, pairs.vectors, pairs.residuals)
    published = [0.889322, 0.816881, 0.510473, 0.363306, 0.268242, 0.262802, 0.243341, 0.173456]
    np.testing.assert_allclose(host(pairs.values), [*published, -0.045092, -0.562917, -1.095352], atol=2e-6)
    x = host(pairs.vectors)
    errors = np.linalg.norm(np.einsum("ijkl,jr,kr,lr->ir", tensor, x, x, x) - host(pairs.values) * x, axis=0)
    assert errors.max() < lib.tol
    np.testing.assert_allclose(host(pairs.residuals), errors, atol=lib.tol / 10)


def test_odd_order_pairs_come_once_and_not_negative():
    weights = np.array([3.0, -2.0, 1.0])
    pairs = steroid.z_eigenpairs(oracle.outer_sum(weights, np.eye(3), 3))
    subsets = np.array(list(np.ndindex(2, 2, 2))[1:])
    np.testing.assert_allclose(pairs.values, np.sort((subsets @ weights**-2) ** -0.5)[::-1])
    np.testing.assert_allclose(weights[:, None] * pairs.vectors**2, pairs.values * pairs.vectors, atol=1e-12)


@pytest.mark.parametrize("order", [3, 4, 5])
def test_a_degenerate_pair_comes_once(order):
    pairs = steroid.z_eigenpairs(oracle.outer_sum([2.0], [[0.6], [0.8]], order))
    np.testing.assert_allclose(pairs.values, [2, 0], atol=1e-12)


def test_pairs_of_vectors_matrices_and_zero(rng):
    matrix = random_tensor(rng, 4, 2)
    np.testing.assert_allclose(steroid.z_eigenpairs(matrix).values, np.linalg.eigvalsh(matrix)[::-1])
    np.testing.assert_allclose(steroid.z_eigenpairs([3, -4]).vectors, [[0.6], [-0.8]])
    np.testing.assert_allclose(steroid.z_eigenpairs([[[-2]]]).values, [2])
    assert steroid.z_eigenpairs(np.zeros((2, 2, 2))).values.tolist() == [0, 0]
    with pytest.raises(InputError, match="batch"):
        steroid.z_eigenpairs(SymmetricTensor(np.ones((2, 4)), 2, 3))


@pytest.mark.filterwarnings("ignore:the search could not rule out")
@pytest.mark.parametrize("count", [None, 1])
def test_the_extremes_are_no_worse_than_the_best_term(count):
    dense = np.random.default_rng(2).standard_normal((10,) * 4)
    tensor = SymmetricTensor.from_dense(dense, symmetrize=True)
    ends = [
        steroid.z_eigenpairs(tensor, count, which=which, effort=0.05).values[0]
        for which in ("largest", "smallest")
    ]
    assert np.abs(ends).max() + 1e-9 >= abs(steroid.low_rank(tensor, 1).weights[0]) >= 5.2243


def test_running_out_of_effort_is_reported(rng):
    with pytest.warns(steroid.ConvergenceWarning, match="not saturated"):
        assert steroid.z_eigenpairs(random_tensor(rng, 8, 4), effort=0.02).saturated is False


@pytest.mark.parametrize(
    ("form", "pairs"), [("(x + y)^6", 2), ("x^4 y^2 + x^2 y^4 + z^6 - 3x^2 y^2 z^2", 17)]
)
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_copies_of_degenerate_pairs_are_merged(form, pairs, dtype):
    found = steroid.z_eigenpairs(SymmetricTensor.from_polynomial(form).to_dense().astype(dtype))
    assert (len(found.values), found.saturated) == (pairs, True)


@pytest.mark.parametrize(("dim", "order", "pairs"), [(10, 3, 2**10 - 1), (7, 4, (3**7 - 1) // 2)])
def test_every_pair_of_an_orthogonal_tensor(rng, dim, order, pairs):
    axes = np.linalg.qr(rng.standard_normal((dim, dim)))[0]
    found = steroid.z_eigenpairs(oracle.outer_sum(rng.uniform(0.5, 2, dim), axes, order))
    assert (len(found.values), found.saturated) == (pairs, True)


def test_a_null_space_is_represented_by_a_few():
    tangents = np.tan(np.arange(1, 7))
    found = steroid.z_eigenpairs(sum(np.meshgrid(*[tangents] * 4)))
    assert len(np.unique(found.values.round(6))) == 3 <= len(found.values) <= 8
    assert found.saturated


@pytest.mark.parametrize(
    ("form", "values"), [("(x^2 + y^2)^2 + z^4", [0.5, 1]), ("(x^2 + y^2 + z^2)^2", [1])]
)
def test_so_is_a_curved_continuum(form, values):
    found = steroid.z_eigenpairs(SymmetricTensor.from_polynomial(form))
    assert np.unique(found.values.round(8)).tolist() == values
    assert found.saturated
    assert len(found.values) <= 8


@pytest.mark.parametrize(
    ("form", "largest", "smallest"),
    [
        ("(3x + 4y + 0z)^3", [125], [-125]),  # where it is zero it has a terrace, not a top
        ("(3x + 4y)^4", [625], [0]),
        ("(x + y + z + w)^3", [8], [-8]),
        ("(x^2 + y^2 + z^2)^2", [1], [1]),
        ("2x^2 - 3y^2", [2], [-3]),
        ("3x + 4y", [5], [-5]),
        ("-2x^3", [2], [-2]),
        ("-2x^4", [-2], [-2]),
    ],
)
def test_forms_with_one_extreme(form, largest, smallest):
    tensor = SymmetricTensor.from_polynomial(form).to_dense()
    for which, expected in (("largest", largest), ("smallest", smallest)):
        np.testing.assert_allclose(
            steroid.z_eigenpairs(tensor, 2, which=which).values, [*expected, np.nan], atol=1e-9
        )
