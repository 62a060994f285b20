"""Decoupling, against SymPy and direct evaluation."""

import numpy as np
import pytest
import sympy
import torch
from scipy.io import loadmat

import oracle
import steroid
from libraries import host
from oracle import direct, evaluate
from steroid import ConvergenceWarning, InputError, PolynomialMap

PAPER = [sympy.sympify(text) for text in oracle.PAPER_POLYNOMIALS]
U = sympy.symbols("u1:7")


def coefficient_error(expressions, model):
    def squares(items):
        return sum(
            float(c) ** 2 for item in items for c in sympy.expand(item).as_coefficients_dict().values()
        )

    return (
        squares(a - b for a, b in zip(expressions, model.to_sympy(), strict=True)) / squares(expressions)
    ) ** 0.5


def planted(rng, inputs, outputs, degrees):
    ring, *symbols = sympy.ring(U[:inputs], sympy.RR)
    arguments = [
        sum(v * u for v, u in zip(rng.standard_normal(inputs).tolist(), symbols, strict=True))
        for _ in degrees
    ]
    branches = [
        sum(rng.normal() * z**k for k in range(degree + 1))
        for z, degree in zip(arguments, degrees, strict=True)
    ]
    rows = [sum((rng.normal() * g for g in branches), ring.zero) for _ in range(outputs)]
    powers = sorted(rows[0])
    return PolynomialMap(powers, [[float(row[p]) for p in powers] for row in rows])


@pytest.mark.parametrize(("method", "branches"), [("compact", 2), ("powers", 10)])
def test_the_papers_example(lib, rng, method, branches):
    source = PolynomialMap.parse(oracle.PAPER_POLYNOMIALS)
    polynomial = PolynomialMap(source.powers, lib.array(source.coefficients))
    model = steroid.decouple(polynomial, method=method, backend=lib.backend)
    points = rng.standard_normal((6, 2))
    lib.assert_owns(model.input_map, model.bias, model.branch_coefficients, model.output_map, model.offset)
    lib.assert_owns(model(lib.array(points)), model.jacobian(points), model.to_polynomials().coefficients)
    assert model.converged
    assert 2 <= model.bias.shape[0] <= branches
    assert coefficient_error(PAPER, model) <= lib.tol
    np.testing.assert_allclose(host(model(points)), evaluate(model, points), atol=1e3 * lib.tol)
    np.testing.assert_allclose(
        direct(model.to_polynomials(), points), direct(source, points), atol=1e3 * lib.tol
    )
    if method == "powers":
        assert not host(model.branch_coefficients)[:, :-1].any()


@pytest.mark.parametrize(
    ("inputs", "outputs", "degrees"),
    [
        (2, 2, [3, 3]),
        (3, 1, [4, 4, 4]),
        (3, 1, [5] * 5),
        (2, 3, [5] * 4),
        (2, 4, [4] * 6),
        (2, 3, [4, 4, 4, 3, 2, 2]),
        (3, 3, [3] * 5),
        (4, 2, [5, 4, 3, 2, 1]),
        (5, 1, [5, 3, 3, 2]),
        (6, 1, [3] * 6),
        (6, 4, [5] * 6),
    ],
    ids=str,
)
def test_planted_maps(rng, inputs, outputs, degrees):
    polynomial, points = planted(rng, inputs, outputs, degrees), rng.standard_normal((30, inputs))
    model, expected = steroid.decouple(polynomial), direct(polynomial, points)
    assert len(model.bias) == len(degrees)
    assert np.linalg.norm(evaluate(model, points) - expected) <= 1e-11 * np.linalg.norm(expected)


def test_crowded_branches_and_samples_on_every_backend(lib64, rng):
    source, points = planted(rng, 2, 3, [4] * 3), 3 + rng.standard_normal((50, 2))
    polynomial = PolynomialMap(source.powers, lib64.array(source.coefficients))
    model = steroid.decouple(polynomial, samples=lib64.array(points), backend=lib64.backend)
    assert model.bias.shape[0] == 3
    np.testing.assert_allclose(evaluate(model, points), direct(source, points), rtol=1e-9, atol=1e-9)


def test_more_branches_never_fit_worse(rng):
    powers = [p for p in np.ndindex(4, 4, 4) if sum(p) <= 3]
    polynomial = PolynomialMap(powers, rng.standard_normal((2, len(powers))))
    expressions = [
        sum(c * sympy.prod(map(pow, U, p)) for c, p in zip(row, powers, strict=True))
        for row in polynomial.coefficients
    ]
    models = [steroid.decouple(polynomial, count) for count in range(1, 6)]
    assert [len(model.bias) for model in models] == [1, 2, 3, 4, 5]
    errors = [coefficient_error(expressions, model) for model in models]
    assert errors == sorted(errors, reverse=True)
    np.testing.assert_allclose([model.residual for model in models], errors, rtol=1e-9)
    loose = steroid.decouple(polynomial, tol=errors[2])
    assert loose.converged and coefficient_error(expressions, loose) <= errors[2]
    assert not steroid.decouple(polynomial, len(loose.bias) - 1, tol=errors[2]).converged

    path = steroid.decouple_path(polynomial, 5)
    assert [model.residual for model in path] == [model.residual for model in models]
    [line] = path.plot().lines
    assert line.get_xdata().tolist() == [8, 14, 20, 26, 32]
    np.testing.assert_allclose(line.get_ydata(), errors)


def test_samples_move_the_error_to_the_operating_points(rng):
    polynomial = planted(rng, 3, 2, [3] * 4)
    points = rng.standard_normal((300, 3)) @ [[1, 1, 100], [0, 0.01, 1], [0, 0, 0.1]] + [2, -1, 0]
    expected = direct(polynomial, points)
    near, plain = steroid.decouple(polynomial, 2, samples=points), steroid.decouple(polynomial, 2)
    errors = [
        np.linalg.norm(evaluate(m, points) - expected) / np.linalg.norm(expected) for m in (near, plain)
    ]
    assert near.residual == pytest.approx(errors[0], rel=1e-6)
    assert errors[0] < errors[1] / 100
    arguments = points @ near.input_map.T + near.bias
    np.testing.assert_allclose(near.operating_range, np.stack([arguments.min(0), arguments.max(0)], 1))


@pytest.mark.parametrize("method", ["compact", "powers"])
@pytest.mark.parametrize(
    "points", [[[1, 2]], [[0, 0], [0, 0]], [[t, 2 * t] for t in range(9)], [[t, 5] for t in range(9)]]
)
def test_samples_that_do_not_fill_the_space(points, method):
    polynomial, points = PolynomialMap.parse(oracle.PAPER_POLYNOMIALS), np.array(points, float)
    model = steroid.decouple(polynomial, samples=points, method=method)
    np.testing.assert_allclose(evaluate(model, points), direct(polynomial, points), atol=1e-8)


@pytest.mark.parametrize("method", ["compact", "powers"])
@pytest.mark.parametrize(
    ("text", "fewest"),
    [
        ("0", 0),
        ("3; -1", 0),
        ("2a - c + 1", 1),
        ("a; c; a + c", 2),
        ("a^3; 0; 5", 1),
        ("a*c", 2),
        ("1e200*a^2*c", 3),
        ("1e-200*c^4", 1),
    ],
)
def test_degenerate_outputs_and_unused_inputs(rng, text, fewest, method):
    polynomial, points = PolynomialMap.parse(text, ["a", "b", "c"]), rng.standard_normal((5, 3))
    model, expected = steroid.decouple(polynomial, method=method), direct(polynomial, points)
    assert model.converged
    assert not model.input_map[:, 1].any()
    assert method == "powers" or len(model.bias) == fewest
    for values in (evaluate(model, points), model(points), direct(model.to_polynomials(), points)):
        np.testing.assert_allclose(values, expected, atol=1e-12 * np.abs(expected).max())
    assert model.jacobian(points).shape == (5, len(expected.T), 3)


def test_jacobian(rng):
    model, points = steroid.decouple(PAPER), rng.standard_normal((2, 3, 2))
    expected = sympy.lambdify(U[:2], sympy.Matrix(PAPER).jacobian(U[:2]))
    np.testing.assert_allclose(
        model.jacobian(points), [[expected(*p) for p in row] for row in points], atol=1e-10
    )


def test_printed_formulas_are_the_model():
    known = {}
    for line in str(steroid.decouple(PAPER, method="powers")).splitlines():
        name, formula = line.split(" = ")
        known[name] = sympy.sympify(formula, known).subs({U[0]: 0.5, U[1]: -1})
    np.testing.assert_allclose(
        [float(known["f1"]), float(known["f2"])],
        [float(f.subs({U[0]: 0.5, U[1]: -1})) for f in PAPER],
        atol=0.01,
    )


def test_the_torch_module_trains(rng):
    model, points = steroid.decouple(PAPER), torch.tensor(rng.standard_normal((20, 2)))
    module, before = model.to_torch(), model.offset.copy()
    np.testing.assert_allclose(module(points).detach(), evaluate(model, points.numpy()))
    target, optimizer = module(points).detach() + 1, torch.optim.SGD(module.parameters(), 1e-7)
    ((module(points) - target) ** 2).mean().backward()
    optimizer.step()
    assert all(parameter.grad.abs().sum() > 0 for parameter in module.parameters())
    assert ((module(points) - target) ** 2).mean() < 1
    np.testing.assert_array_equal(model.offset, before)


def test_a_miss_warns_only_without_branches():
    with pytest.warns(ConvergenceWarning, match="tol"):
        assert not steroid.decouple(PAPER, tol=1e-20).converged
    assert not steroid.decouple(PAPER, 1).converged


@pytest.mark.parametrize(
    "options",
    [
        {"branches": 0},
        {"method": "fewest"},
        {"branches": 2, "method": "powers"},
        {"samples": np.ones((4, 3))},
        {"samples": np.ones((0, 2))},
        {"samples": np.full((4, 2), np.nan)},
    ],
)
def test_bad_options(options):
    with pytest.raises(InputError, match=next(iter(options))):
        steroid.decouple(PAPER, **options)


def test_duffing(rng):
    path = oracle.shared_data("pnlss_duffing.mat")
    stored, polynomial = loadmat(path, simplify_cells=True)["model"], steroid.load(path)
    model, points = steroid.decouple(polynomial), rng.standard_normal((20, 3))
    expected = np.prod(points[:, None, :] ** stored["xpowers"], axis=2) @ stored["E"].T
    np.testing.assert_allclose(evaluate(model, points), expected, atol=1e-10)
    assert len(model.bias) == 4
