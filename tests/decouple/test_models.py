"""What a fitted model needs: a linear map, a tolerance on its nonlinear part, and exact export."""

import ctypes
import pickle
import shutil
import subprocess

import numpy as np
import pytest
import sympy
import torch

import steroid
from libraries import host
from oracle import PAPER_POLYNOMIALS, direct
from steroid import AmbiguityWarning, InputError, PolynomialMap

CHAIN = PolynomialMap.parse(["x1", "-2x0 - 0.1x1 + x2 - 5x0^3", "x3", "x0 - x2", "x5", "x2 - x4"])
NAMES = ["*/ #error\n", "x\\", "coding: rot13", "%{ '{r}??/"]


@pytest.mark.parametrize("hiding", ["1000", "1e9", "1000x", "1e6 + 1e5(x - y)"])
@pytest.mark.parametrize("linear", [False, True])
def test_a_large_affine_part_hides_no_nonlinearity(rng, hiding, linear):
    f, points = PolynomialMap.parse(f"{hiding} + x^3 + y^3 + z^3"), rng.normal(size=(500, 3))
    model = steroid.decouple(f, samples=points, tol=0.01, linear=linear)
    error = model(points) - direct(f, points)
    assert model.converged and len(model.bias) == 3
    assert np.linalg.norm(error) < 0.01 * np.linalg.norm((points**3 - 3 * points).sum(axis=1))
    assert model.residual == pytest.approx(np.linalg.norm(error) / np.linalg.norm(f(points)), abs=1e-15)
    assert not steroid.decouple(f, 1, samples=points, tol=0.01, linear=linear).converged


@pytest.mark.parametrize("with_samples", [False, True])
def test_a_linear_map_leaves_the_branches_to_the_nonlinearity(lib, rng, with_samples):
    points = rng.normal(size=(200, 6)) + 1
    f = PolynomialMap(CHAIN.powers, lib.array(CHAIN.coefficients))
    model = steroid.decouple(f, linear=True, samples=points if with_samples else None)
    assert model.converged and model.bias.shape == (1,) and model.linear_map.shape == (6, 6)
    close = {"atol": 1e-3 if lib.dtype == "float32" else 1e-10}
    np.testing.assert_allclose(host(model(points)), direct(CHAIN, points), **close)
    np.testing.assert_allclose(host(model.to_polynomials()(points)), direct(CHAIN, points), **close)


@pytest.mark.parametrize("inputs", [3, 24], ids=["on the table", "on values"])
def test_an_approximation_has_the_best_linear_map(rng, inputs):
    names = [f"x{i}" for i in range(inputs)]
    f = PolynomialMap.parse(f"50({'+'.join(names)}) + (x0 + x1)^3 + 0.05({'-'.join(names)})^2")
    points = rng.normal(size=(600, inputs)) + 0.5
    path = steroid.decouple_path(f, 2, linear=True, samples=points)
    error = path[0](points) - direct(f, points)
    assert np.abs(error.T @ np.c_[points, np.ones(600)]).max() < 1e-7
    assert np.std(error) < np.std(0.05 * (2 * points[:, 0] - points.sum(axis=1)) ** 2)
    assert path[1].converged and path.parameters[0] == 1 + inputs + (inputs - 1) + 2


@pytest.mark.parametrize("linear", [False, True])
@pytest.mark.parametrize("constant", [1, 0.3, 1e-7])
def test_an_input_that_the_samples_hold_constant(rng, linear, constant):
    f, points = PolynomialMap.parse(PAPER_POLYNOMIALS), np.c_[rng.normal(size=50), np.full(50, constant)]
    model = steroid.decouple(f, 2, samples=points, linear=linear, tol=1e-6)
    np.testing.assert_allclose(model(points), direct(f, points), atol=1e-4)


def test_every_method_carries_the_linear_map(rng, tmp_path):
    model, points = steroid.decouple(CHAIN, linear=True), rng.normal(size=(4, 6))
    expected, symbols = direct(CHAIN, points), sympy.symbols(CHAIN.variables)
    formulas = sympy.Matrix(model.to_sympy(symbols))
    np.testing.assert_allclose(sympy.lambdify(symbols, formulas)(*points[0])[:, 0], expected[0])
    slopes = sympy.lambdify(symbols, formulas.jacobian(symbols))(*points[0])
    np.testing.assert_allclose(model.jacobian(points[0]), slopes, atol=1e-12)
    module = model.to_torch()
    assert "linear_map" in dict(module.named_parameters())
    np.testing.assert_allclose(module(torch.tensor(points)).detach(), expected)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(model))(points), expected)
    np.testing.assert_allclose(typed_in(model, points), expected)
    for suffix in (".npz", ".mat", ".json"):
        steroid.save(tmp_path / f"model{suffix}", model)
        np.testing.assert_allclose(steroid.load(tmp_path / f"model{suffix}")(points), expected)


def test_maps_that_need_no_linear_map_or_no_branch():
    assert not steroid.decouple(CHAIN).linear_map.any()
    model = steroid.decouple(["2x - y + 1", "3"], linear=True)
    assert model.converged and not len(model.bias)
    assert model.linear_map.tolist() == [[2, -1], [0, 0]] and model([1, 1]).tolist() == [2, 3]


def typed_in(model, points):
    names = dict(zip(model.variables, points.T, strict=True))
    exec(str(model).replace("^", "**"), names)
    return np.column_stack([names[f"f{i + 1}"] for i in range(len(model.offset))])


@pytest.fixture
def fitted(rng):
    """A model whose inputs are so alike that its terms cancel to six digits, and points for it."""
    points = rng.normal(size=(50, 1)) + 1e-3 * rng.normal(size=(50, 4))
    f = PolynomialMap.parse(["(1000a - 999b)^3 + c d", "a + (777c - 778d)^2 + 1"])
    return steroid.decouple(f, 2, samples=points, linear=True), points


def test_what_is_printed_is_the_model(fitted):
    model, points = fitted
    np.testing.assert_allclose(typed_in(model, points), model(points), rtol=1e-9)


def run_c(code, points, outputs, folder):
    (folder / "model.c").write_text(code)
    flags = "-std=c89 -pedantic -Wall -Werror -shared -fPIC model.c -o model.so"
    subprocess.run(["cc", *flags.split()], cwd=folder, check=True)
    function, values = ctypes.CDLL(str(folder / "model.so")).decoupled, np.zeros((len(points), outputs))
    for point, row in zip(points, values, strict=True):
        function(point.ctypes, row.ctypes)
    return values


def run_python(code, points, outputs, folder):
    exec(code.encode(), names := {})
    return [names["decoupled"](point.tolist()) for point in points]


def run_matlab(code, points, outputs, folder):
    (folder / "decoupled.m").write_text(code)
    np.savetxt(folder / "u.txt", points)
    script = "fprintf('%.17g ', decoupled(load('u.txt')).')"
    found = subprocess.run(["octave-cli", "--eval", script], cwd=folder, check=True, capture_output=True)
    return np.array(found.stdout.split(), float).reshape(-1, outputs)


@pytest.mark.parametrize("has_branches", [True, False])
@pytest.mark.parametrize(
    ("language", "run", "tool"),
    [("c", run_c, "cc"), ("python", run_python, None), ("matlab", run_matlab, "octave-cli")],
)
def test_code_runs_whatever_the_names(fitted, tmp_path, language, run, tool, has_branches):
    if tool and not shutil.which(tool):
        pytest.skip(f"{tool} is not installed")
    model, points = fitted
    model = model if has_branches else steroid.decouple(["a + b + c + d", "2"], linear=True)
    named = steroid.Decoupling(**vars(model) | {"variables": tuple(NAMES)})
    np.testing.assert_allclose(run(named.to_code(language), points, 2, tmp_path), model(points), rtol=1e-10)


def test_an_unknown_language_is_refused(fitted):
    with pytest.raises(InputError, match="language must be one of 'c', 'matlab', 'python'"):
        fitted[0].to_code("fortran")


def test_pysindy_takes_its_control_input_last():
    text = "(x0)' = 1.000 x1\n(x1)' = -2.000 x0 + 0.500 u0"
    with pytest.warns(AmbiguityWarning, match="PySINDy's order is x0, x1, u0"):
        assert PolynomialMap.parse(text).variables == ("u0", "x0", "x1")
    assert PolynomialMap.parse(text, variables="x0,x1,u0").variables == ("x0", "x1", "u0")
