"""SymmetricTensor and its constructors."""

import numpy as np
import pytest
import sympy
from scipy import stats

import oracle
import steroid
from libraries import host
from steroid import InputError, SymmetricTensor


@pytest.mark.parametrize(("dim", "order"), [(1, 3), (4, 1), (3, 2), (4, 3), (3, 5)])
def test_packed_order_and_norm(lib, rng, dim, order):
    values = host(lib.array(rng.standard_normal((2, oracle.size(dim, order)))))
    expected = oracle.dense(values, dim, order)
    tensor = SymmetricTensor(lib.array(values), dim, order)
    np.testing.assert_array_equal(host(tensor.to_dense()), expected)
    np.testing.assert_array_equal(
        host(SymmetricTensor.from_dense(lib.array(expected), order=order).values), values
    )
    np.testing.assert_allclose(
        host(tensor.norm()), np.linalg.norm(expected.reshape(2, -1), axis=1), rtol=lib.tol
    )


@pytest.mark.parametrize("scale", [0, 1e-200, 1e200])
def test_norm_neither_overflows_nor_vanishes(scale):
    assert SymmetricTensor(np.array([1, 2, 0]) * scale, 2, 2).norm() == pytest.approx(
        3 * scale, rel=1e-15, abs=0
    )


@pytest.mark.parametrize(("dim", "order"), [(3, 1), (3, 2), (3, 5), (30, 3), (14, 4)])
def test_moments(lib64, rng, dim, order):
    data = rng.standard_normal((3000, dim)) + 1
    for kind, points in (("moment", data), ("central", data - data.mean(axis=0))):
        found = SymmetricTensor.from_samples(lib64.array(data), order, kind=kind).to_dense()
        np.testing.assert_allclose(
            host(found), oracle.outer_sum(np.full(3000, 1 / 3000), points.T, order), atol=1e-11
        )


def test_fourth_cumulant(lib, rng):
    data = rng.exponential(size=(200, 3))
    x = data - data.mean(axis=0)
    c = x.T @ x / 200
    pairs = sum(np.einsum(f"{a},{b}->ijkl", c, c) for a, b in (("ij", "kl"), ("ik", "jl"), ("il", "jk")))
    found = SymmetricTensor.from_samples(lib.array(data), 4, kind="cumulant")
    lib.assert_owns(found.values)
    expected = np.einsum("mi,mj,mk,ml->ijkl", x, x, x, x) / 200 - pairs
    np.testing.assert_allclose(host(found.to_dense()), expected, atol=10 * lib.tol)


@pytest.mark.parametrize("order", range(1, 7))
def test_cumulants_along_a_direction(rng, order):
    data, direction = rng.exponential(size=(50, 2)), np.array([0.7, -1.3])
    m = stats.moment(data @ direction, np.arange(7))
    expected = [
        *(np.mean(data @ direction), m[2], m[3], m[4] - 3 * m[2] ** 2, m[5] - 10 * m[3] * m[2]),
        m[6] - 15 * m[4] * m[2] - 10 * m[3] ** 2 + 30 * m[2] ** 3,
    ][order - 1]
    tensor = SymmetricTensor.from_samples(data, order, kind="cumulant").to_dense()
    assert np.sum(tensor * oracle.outer_sum([1.0], direction[:, None], order)) == pytest.approx(expected)


def test_entries_in_dipy_order(lib, rng):
    names = ["xxxx", "yyyy", "zzzz", "xxxy", "xxxz", "xyyy", "yyyz", "xzzz", "yzzz", "xxyy", "xxzz", "yyzz"]
    indices = rng.permuted(
        [["xyz".index(c) for c in name] for name in [*names, "xxyz", "xyyz", "xyzz"]], axis=1
    )
    values = np.arange(30.0).reshape(2, 15)
    tensor = SymmetricTensor.from_entries(indices, lib.array(values), 3)
    full = host(tensor.to_dense())
    np.testing.assert_array_equal(full[(slice(None), *indices.T)], values)
    np.testing.assert_allclose(host(tensor.norm()), np.linalg.norm(full.reshape(2, -1), axis=1), rtol=lib.tol)


def test_repeated_and_missing_entries():
    tensor = SymmetricTensor.from_entries([[0, 1], [1, 0]], [2, 2], 2)
    np.testing.assert_array_equal(tensor.values, [0, 2, 0])
    empty = SymmetricTensor.from_entries(np.zeros((0, 3), int), [], 4)
    assert (empty.norm(), steroid.decompose(empty).vectors.shape) == (0, (4, 0))


def test_from_polynomial_divides_by_the_multiplicity():
    x, y, z = sympy.symbols("x y z")
    form = (x + y + 0.75 * z) ** 4 + 1.5 * (x - y) ** 4 - 2 * (x - z) ** 4
    expected = oracle.outer_sum([1, 1.5, -2], np.array([[1, 1, 0.75], [1, -1, 0], [1, 0, -1]]).T, 4)
    for given in (form, str(form)):
        np.testing.assert_allclose(SymmetricTensor.from_polynomial(given).to_dense(), expected, atol=1e-14)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: SymmetricTensor([1, 2], 2, 2), "3 unique entries"),
        (lambda: SymmetricTensor([1], 0, 2), "dim"),
        (lambda: SymmetricTensor([1], 1, 65), "order"),
        (lambda: SymmetricTensor([np.nan], 1, 2), "NaN"),
        (
            lambda: SymmetricTensor.from_entries([[0, 1], [1, 0]], [1, 2], 2),
            r"\(0, 1\) is 1.0.*\(1, 0\) is 2.0",
        ),
        (lambda: SymmetricTensor.from_entries([[0, 2]], [1], 2), "from 0 to 1"),
        (lambda: SymmetricTensor.from_entries([[0, -1]], [1], 2), "from 0 to 1"),
        (lambda: SymmetricTensor.from_entries([[0, 0.5]], [1], 2), "integers"),
        (lambda: SymmetricTensor.from_entries([[0, 1]], [1, 2], 2), "shape"),
        (lambda: SymmetricTensor.from_samples([1, 2], 2), "shape"),
        (lambda: SymmetricTensor.from_samples([[1e200]], 2), "overflows"),
        (lambda: SymmetricTensor.from_samples([[1]], 2, kind="raw"), "kind"),
        (lambda: SymmetricTensor.from_samples([[1]], 13, kind="cumulant"), "12"),
        (lambda: SymmetricTensor.from_polynomial("x^2 + y"), "homogeneous"),
    ],
)
def test_bad_input(build, cause):
    with pytest.raises(InputError, match=cause):
        build()
