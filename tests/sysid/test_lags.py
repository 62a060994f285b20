"""Lags that are chosen, and lags for each channel."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import steroid
from steroid import InputError
from steroid.sysid import fit_narx

pytestmark = pytest.mark.filterwarnings("ignore::steroid.sysid.SimulationWarning")


def delayed(u, steps):
    return np.r_[np.zeros(steps), u[:-steps]]


def two_inputs(rng):
    u = pd.DataFrame(rng.standard_normal((900, 2)), columns=["valve", "heat"])
    return u, lfilter([1], [1, -0.7], delayed(u["valve"], 3) - 2 * delayed(u["heat"], 20))


def test_order_and_dead_time_are_found_and_printed(rng):
    u, test = rng.standard_normal((2, 1500))
    y, expected = (lfilter([1, 0.5], [1, -1.2, 0.7], delayed(signal, 17)) for signal in (u, test))
    model = fit_narx(u, y + 0.05 * rng.standard_normal(1500), branches=0)
    assert (model.output_lags, model.input_lags) == ((1, 2), (17, 18))
    assert "lags: y 1, 2; u 17, 18" in str(model)
    assert model.score(test, expected) < 0.02


def test_each_input_gets_its_own_dead_time(rng):
    model = fit_narx(*two_inputs(rng))
    assert model.input_lags == {"valve": (3,), "heat": (20,)}


def test_a_rectified_output_gets_many_input_lags(rng):
    """No linear model sees an even function of the input."""
    u, test = rng.standard_normal((2, 1500))
    y, expected = lfilter([1], [1, -1.2, 0.6], [u, test]) ** 2
    model = fit_narx(u, y, effort=0.1, degree=2, branches=1)
    assert model.output_lags == () and model.score(test, expected) < 0.02 * expected.std()


@pytest.mark.parametrize("lags", [{"valve": [3], "heat": [20]}, {0: [3], 1: [20]}, {"heat": [20]}])
def test_a_dict_gives_each_channel_its_own(rng, lags):
    u, y = two_inputs(rng)
    model = fit_narx(u, y, input_lags=lags, output_lags=1)
    assert model.decoupling.variables == ("y(t-1)", "valve(t-3)", "heat(t-20)")
    np.testing.assert_allclose(model.decoupling.linear_map, [[0.7, 1, -2]], atol=1e-8)


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".json", None])
def test_lags_of_each_channel_are_saved(rng, tmp_path, suffix):
    u, y = two_inputs(rng)
    model = fit_narx(u, y, input_lags={"valve": [2, 3], "heat": [20]}, output_lags=1)
    if suffix:
        steroid.save(tmp_path / f"model{suffix}", model)
    back = steroid.load(tmp_path / f"model{suffix}") if suffix else pickle.loads(pickle.dumps(model))
    assert back.input_lags == {"valve": (2, 3), "heat": (20,)} and back.is_excerpt_held_out
    assert back.score(u, y) < 1e-8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"input_lags": {"pump": 2}}, "pump"),
        ({"input_lags": "many"}, "input_lags"),
        ({"branches": 0, "validation": 0}, "validation=0 needs input_lags"),
    ],
)
def test_bad_lags(rng, options, message):
    with pytest.raises(InputError, match=message):
        fit_narx(*two_inputs(rng), **options)
