"""Decoupling at the size and in the units of real models, against direct evaluation."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest

import steroid
from libraries import host
from oracle import direct, evaluate
from steroid import ConvergenceWarning, InputError, PolynomialMap


def planted_cubics(rng, inputs, outputs, count):
    """Multiplied out by the multinomial theorem."""
    directions, mixtures = rng.standard_normal((inputs, count)), rng.standard_normal((outputs, count))
    series, powers, columns = rng.standard_normal((4, count)), [], []
    for degree in (1, 2, 3):
        for factors in itertools.combinations_with_replacement(range(inputs), degree):
            powers.append(np.bincount(factors, minlength=inputs))
            orders = len(set(itertools.permutations(factors)))
            columns.append(orders * mixtures @ (series[degree] * directions[list(factors)].prod(axis=0)))
    return PolynomialMap(powers, np.transpose(columns))


def in_units(polynomial, inputs, outputs):
    scaled = polynomial.coefficients * np.c_[outputs] / np.prod(np.array(inputs) ** polynomial.powers, axis=1)
    return PolynomialMap(polynomial.powers, scaled)


def assert_same(model, polynomial, points, rtol=1e-10):
    """Every output, by its own size."""
    expected = direct(polynomial, points)
    assert model.converged
    assert np.all(
        np.linalg.norm(evaluate(model, points) - expected, axis=0) <= rtol * np.linalg.norm(expected, axis=0)
    )


@pytest.mark.parametrize("method", ["compact", "powers"])
def test_a_stiff_spring_keeps_its_small_terms(lib, method):
    source = PolynomialMap.parse(["y", f"-2y - 1e4x - {1e14 if lib.dtype == 'float64' else 1e8}x^3"])
    polynomial = PolynomialMap(source.powers, lib.array(source.coefficients))
    with warnings.catch_warnings(action="ignore" if method == "powers" else "error"):
        model = steroid.decouple(polynomial, method=method, backend=lib.backend)
    if method == "compact":
        assert model.converged and model.bias.shape[0] == 2
        np.testing.assert_allclose(host(model([0, 1])), [1, -2], rtol=10 * lib.tol)
    np.testing.assert_allclose(host(model([0, 1e-3]))[0], 1e-3, rtol=1e-2)


@pytest.mark.parametrize("with_samples", [False, True])
def test_the_result_does_not_depend_on_units(rng, with_samples):
    plain, units, points = planted_cubics(rng, 3, 2, 3), [1e3, 1, 1e-3], rng.standard_normal((60, 3))
    scaled = in_units(plain, units, [1e-6, 1e5])
    own, other = ({"samples": p} if with_samples else {} for p in (points, points * units))
    model = steroid.decouple(scaled, **other)
    assert len(model.bias) == 3
    assert_same(model, scaled, points * units)
    first, second = steroid.decouple(plain, 2, **own), steroid.decouple(scaled, 2, **other)
    np.testing.assert_allclose(second(points * units) / [1e-6, 1e5], first(points), rtol=1e-3, atol=1e-3)


def test_a_weak_top_degree_does_not_cost_the_low_ones_their_digits(rng):
    polynomial = PolynomialMap.parse(
        "1e-4(x + 2y - z)^5 + (x - y + 3z)^4 + (2x + y + z)^2 + 5z; (x - y + 3z)^4 - z"
    )
    assert_same(steroid.decouple(polynomial), polynomial, rng.standard_normal((20, 3)))


def test_a_small_output_counts_for_converged():
    model = steroid.decouple(["1e15(x + y)^3", "(x - y)^3"], 1)
    assert not model.converged


def test_round_off_among_the_coefficients_does_not_set_the_units(rng):
    exact = steroid.decouple(["(x + 2y)^3 + z^3", "z^2"]).to_polynomials()
    noisy = PolynomialMap(
        exact.powers, exact.coefficients + 1e-16 * rng.standard_normal(exact.coefficients.shape)
    )
    assert len(steroid.decouple(noisy).bias) == 3


@pytest.mark.parametrize(
    ("inputs", "outputs", "count"), [(20, 1, 20), (20, 4, 20), (10, 4, 30), (12, 1, 18), (14, 2, 3)]
)
def test_many_branches(rng, inputs, outputs, count):
    polynomial = planted_cubics(rng, inputs, outputs, count)
    model = steroid.decouple(polynomial)
    assert len(model.bias) == count
    assert_same(model, polynomial, rng.standard_normal((20, inputs)))


def test_crowded_branches_of_mixed_degree(rng):
    f = PolynomialMap.parse(
        ["(x+y)^4 + (x-2y)^4 + (3x+y)^3 + x*y", "(x+y)^4 - (x-2y)^4 + 2(3x+y)^3", "(3x+y)^3 + y^2"]
    )
    model = steroid.decouple(f)
    assert len(model.bias) <= 5
    assert_same(model, f, rng.standard_normal((20, 2)))


def test_many_branches_under_noise(rng):
    clean = planted_cubics(rng, 12, 3, 12)
    noisy = PolynomialMap(
        clean.powers, clean.coefficients + 1e-4 * rng.standard_normal(clean.coefficients.shape)
    )
    points = rng.standard_normal((20, 12))
    for options in ({"tol": 1e-4}, {"branches": 12, "effort": 1e-3}):
        model, expected = steroid.decouple(noisy, **options), direct(clean, points)
        assert len(model.bias) == 12
        assert np.linalg.norm(evaluate(model, points) - expected) <= 1e-4 * np.linalg.norm(expected)


def test_a_map_without_structure(rng):
    powers = [p for p in np.ndindex(4, 4, 4, 4) if sum(p) <= 3]
    polynomial = in_units(
        PolynomialMap(powers, rng.standard_normal((3, 35))), [1e2, 1, 1e-2, 10], [1, 1e3, 1e-2]
    )
    model = steroid.decouple(polynomial)
    assert len(model.bias) <= 14
    assert_same(model, polynomial, rng.standard_normal((20, 4)) * [1e2, 1, 1e-2, 10])
    with pytest.warns(ConvergenceWarning, match="effort.*branches.*tol"):
        long = steroid.decouple(polynomial, effort=1e-6)
    assert 14 < len(long.bias) <= 35
    assert_same(long, polynomial, rng.standard_normal((20, 4)) * [1e2, 1, 1e-2, 10])


@pytest.mark.parametrize(
    ("text", "fewest"),
    [
        (" + ".join(f"{k + 1}x{k}^3 - x{k}^2 + x{k}" for k in range(20)), 20),
        (" + ".join(f"x{k}" for k in range(20)) + " + x0^7", 2),
        (" + ".join(f"x{k}^8" for k in range(200)), 200),
        ("(a + b)^3 + a + (c + d)^3 + c", 3),
        ("(a + b)^3 + a + b + (c - d)^5 + c - d + 4", 2),
        ("a^3 + b^3 + c^3; a + b + c", 4),
        (" + ".join(f"(x{k} + 2x{k + 1})^7" for k in range(29)), 29),
        (" + ".join(f"x{k}*x{k + 1}" for k in range(29)) + " + x0^7", 31),
    ],
    ids=lambda value: str(value)[:20],
)
def test_sparse_maps(rng, text, fewest):
    polynomial = PolynomialMap.parse(text)
    model, points = steroid.decouple(polynomial), rng.uniform(-1, 1, (20, len(polynomial.variables)))
    assert len(model.bias) <= fewest
    assert_same(model, polynomial, points)
    np.testing.assert_allclose(direct(model.to_polynomials(), points), direct(polynomial, points), atol=1e-8)
    assert len(steroid.decouple(polynomial, 1, effort=0.01).bias) == 1


def random_terms(rng, inputs, degree, count):
    powers = [
        np.bincount(rng.integers(inputs, size=1 + at % degree), minlength=inputs) for at in range(count)
    ]
    return PolynomialMap(powers, rng.standard_normal((2, count)))


def test_a_sparse_map_without_structure_gets_a_long_form_and_a_warning(rng):
    polynomial = random_terms(rng, 30, 7, 70)
    with pytest.warns(ConvergenceWarning, match="effort"):
        model = steroid.decouple(polynomial, effort=0.001)
    assert len(model.bias) <= (2.0 ** (polynomial.powers.sum(axis=1) - 1)).sum()
    assert_same(model, polynomial, rng.standard_normal((20, 30)))


def test_values_are_fitted_where_the_table_is_too_large(rng):
    polynomial, points = random_terms(rng, 30, 7, 200), 0.3 * rng.standard_normal((500, 30))
    path, expected = (
        steroid.decouple_path(polynomial, 3, samples=points, effort=0.02),
        direct(polynomial, points),
    )
    errors = [np.linalg.norm(evaluate(model, points) - expected) / np.linalg.norm(expected) for model in path]
    np.testing.assert_allclose([model.residual for model in path], errors)
    assert errors[2] < errors[1] < errors[0] < 1


def test_planted_branches_are_found_from_values(lib64, rng):
    source = PolynomialMap.parse(" + ".join(f"(x{k} + 2x{k + 1} - x{k + 2})^6" for k in range(0, 12, 2)))
    polynomial = PolynomialMap(source.powers, lib64.array(source.coefficients))
    model = steroid.decouple(polynomial, samples=rng.standard_normal((300, 13)), backend=lib64.backend)
    assert model.bias.shape[0] == 6
    assert_same(model, source, rng.standard_normal((20, 13)))


def test_a_branch_prints_with_its_shift():
    lines = str(steroid.decouple("(x-5)^4 + (y-3)^3")).splitlines()
    formulas = {line.split(" = ")[1].replace("1", "").replace("2", "") for line in lines}
    assert formulas == {"-5 + x", "-3 + y", "z^4", "z^3", "g + g"}
    assert str(steroid.decouple("x^3 + x")).splitlines()[:2] == ["z1 = x", "g1 = z1 + z1^3"]


def test_frames_are_matched_by_name(rng):
    polynomial = PolynomialMap.parse("x^3 + 2y")
    model, frame = steroid.decouple(polynomial), pd.DataFrame({"y": [1], "note": ["a"], "x": [2]})
    for values in (model(frame), polynomial(frame), model(frame.iloc[0]), model(pd.DataFrame([[2, 1]]))):
        np.testing.assert_allclose(np.ravel(values), [10])
    np.testing.assert_allclose(model.jacobian(frame), [[[12, 2]]])
    samples = pd.DataFrame(rng.standard_normal((50, 2)) * [1e-3, 1], columns=["y", "x"])
    near = steroid.decouple(polynomial, 1, samples=samples)
    np.testing.assert_allclose(near(samples)[:, 0], samples.x**3 + 2 * samples.y, atol=0.01)
    with pytest.raises(InputError, match="'y'"):
        model(frame[["x"]])
