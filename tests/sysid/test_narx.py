"""`fit_narx` on systems with known laws. The oracle is a plain loop."""

import pickle

import numpy as np
import pandas as pd
import pytest

import steroid
from steroid import ConvergenceWarning, InputError
from steroid._core import compiled
from steroid.sysid import SimulationWarning, fit_narx

QUICK = {"input_lags": 2, "output_lags": 2, "effort": 0.08}


def duffing(u):
    y = np.zeros(len(u))
    for t in range(2, len(u)):
        y[t] = 1.2 * y[t - 1] - 0.7 * y[t - 2] - 0.1 * y[t - 1] ** 3 + 0.3 * u[t - 1]
    return y


def coupled(u):
    y = np.zeros((len(u), 2))
    for t in range(1, len(u)):
        spring = 0.1 * (y[t - 1, 0] - y[t - 1, 1]) ** 3
        y[t] = np.array([[0.6, 0.2], [-0.3, 0.5]]) @ y[t - 1] + 0.3 * u[t] + [-spring, 0.5 * spring]
    return y


def by_loop(model, u, initial):
    y = np.r_[initial, np.zeros(len(u) - len(initial))]
    for t in range(len(initial), len(u)):
        [y[t]] = model.decoupling([y[t - 1], y[t - 2], u[t], u[t - 1]])
    return y


def excitation(rng, *shape):
    return rng.uniform(-1.5, 1.5, shape)


@pytest.fixture(params=["compiled", "portable"])
def either_way(request, monkeypatch):
    if request.param == "portable":
        monkeypatch.setattr(compiled, "is_installed", lambda: False)


@pytest.fixture(scope="module")
def model():
    u = excitation(np.random.default_rng(0), 1000)
    return fit_narx(u, duffing(u), **QUICK)


def test_a_law_is_found_exactly(rng, either_way):
    u, test = excitation(rng, 2, 800)
    model = fit_narx(u, duffing(u), **QUICK)
    assert len(model.decoupling.bias) == 1 and model.decoupling.converged
    assert model.decoupling.variables == ("y(t-1)", "y(t-2)", "u(t)", "u(t-1)")
    np.testing.assert_allclose(model.simulate(0.8 * test, [0, 0]), duffing(0.8 * test), atol=1e-9)
    np.testing.assert_allclose(model.predict(test, duffing(test)), duffing(test), atol=1e-9)


@pytest.mark.parametrize(("scale", "shift", "dtype"), [(1, 0, "f8"), (1e-9, 1e-6, "f8"), (1e6, 3e7, "f4")])
def test_noise_on_the_output_is_not_fitted_in_any_units(rng, scale, shift, dtype):
    u, test = excitation(rng, 2, 2000)
    y = duffing(u) + 0.05 * rng.standard_normal(2000)
    model = fit_narx((u / scale).astype(dtype), (scale * y + shift).astype(dtype), **QUICK)
    run = (model.simulate(0.8 * test / scale, [shift, shift]) - shift) / scale
    assert len(model.decoupling.bias) == 1 and np.std(run - duffing(0.8 * test)) < 0.01
    assert model.validation_errors[1, 0] == pytest.approx(0.05 * scale, rel=0.15)
    assert model.validation_errors[0, 0] > 1.2 * model.validation_errors[1, 0]


def test_several_channels_and_records_as_frames(rng, either_way):
    inputs = [
        pd.DataFrame(excitation(rng, length, 2), columns=["force", "heat"]) for length in (300, 200, 100)
    ]
    outputs = [pd.DataFrame(coupled(own.to_numpy()), columns=["left", "right"]) for own in inputs]
    shuffled = [inputs[0], inputs[1][["heat", "force"]]]
    model = fit_narx(shuffled, outputs[:2], input_lags=[0], output_lags=1, effort=0.08)
    assert len(model.decoupling.bias) == 1 and model.outputs == ("left", "right")
    run = model.simulate(inputs[2][["heat", "force"]], outputs[2][:1][["right", "left"]])
    np.testing.assert_allclose(run, outputs[2], atol=1e-8)


def test_a_linear_system_gets_no_branch_and_spare_lags_do_no_harm(rng):
    u = excitation(rng, 500)
    y = np.convolve(u, 0.5 ** np.arange(60))[:500]
    model = fit_narx(np.c_[u, 2 * u, 0 * u + 3], y, input_lags=3, output_lags=3)
    assert not len(model.decoupling.bias)
    np.testing.assert_allclose(model.simulate(np.c_[u, 2 * u, 0 * u + 3], y[:3]), y, atol=1e-9)
    assert fit_narx(u, y, branches=2, validation=0, **QUICK).decoupling.bias.shape == (2,)


def test_simulate_is_the_plain_loop_and_says_where_it_goes_wrong(model, rng, either_way):
    u = 0.7 * excitation(rng, 3000)
    np.testing.assert_allclose(
        model.simulate(u, [0.1, 0.2, 0.3]), by_loop(model, u, [0.1, 0.2, 0.3]), atol=1e-11
    )
    assert model.simulate(u, [[0], [0]]).shape == (3000, 1)
    u[1000] = 3
    with pytest.warns(SimulationWarning, match="fitted on at step 1000, where u is 3 "):
        assert np.isfinite(model.simulate(u, [0, 0])).all()
    u[2000] = 100
    with pytest.warns(SimulationWarning, match="diverges at step 2002"):
        run = model.simulate(u, [0, 0])
    assert np.isnan(run[2002:]).all()
    np.testing.assert_allclose(run[:2002], by_loop(model, u[:2002], [0, 0]), atol=1e-9)


def test_unrelated_signals_are_told(rng):
    u, y = rng.standard_normal((2, 300))
    with pytest.warns(ConvergenceWarning, match="check the signals"):
        fit_narx(u, y, **QUICK)


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".json", None])
def test_saved_models_come_back_whole(model, rng, tmp_path, suffix):
    if suffix:
        steroid.save(tmp_path / f"model{suffix}", model)
    back = steroid.load(tmp_path / f"model{suffix}") if suffix else pickle.loads(pickle.dumps(model))
    u = 0.8 * excitation(rng, 50)
    assert str(back) == str(model) and b"steroid._" not in pickle.dumps(model)
    np.testing.assert_array_equal(back.simulate(u, [0, 0]), model.simulate(u, [0, 0]))
    np.testing.assert_array_equal(back.excerpt, model.excerpt)


def test_print_and_plot(model):
    assert "chosen" in str(model).splitlines()[5] and "y(t) = f1" in str(model)
    signal, errors, branches = model.plot().axes
    np.testing.assert_array_equal(signal.lines[1].get_ydata(), model.excerpt[1, :, 0])
    assert len(errors.lines) == 3 and len(branches.lines) == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": np.arange(99.0)}, r"same lengths .* \[100\] and \[99\]"),
        ({"y": np.r_[np.arange(99), np.nan]}, "not finite at step 99"),
        ({"y": np.ones(100)}, "output y is constant"),
        ({"u": np.ones((100, 2, 2))}, "must have shape"),
        ({"output_lags": [0, 1]}, "each of output_lags must be an integer from 1"),
        ({"input_lags": 199}, "201 regressors"),
        ({"input_lags": 0, "output_lags": 0}, "0 regressors"),
        ({"input_lags": [100]}, "no more than the longest lag"),
        ({"input_lags": 30}, "need 66 steps"),
        ({"degree": 16}, "degree must be an integer from 2 to 15"),
        ({"branches": 51}, "branches must be an integer from 0 to 50"),
        ({"validation": 0}, "validation must be"),
        ({"validation": 1}, "validation must be"),
    ],
)
def test_bad_input(rng, change, message):
    with pytest.raises(InputError, match=message):
        fit_narx(**{"u": rng.random(100), "y": rng.random(100)} | QUICK | change)


def test_too_few_initial_values(model):
    with pytest.raises(InputError, match="from 2 to 5 steps"):
        model.simulate(np.zeros(5), [0])
