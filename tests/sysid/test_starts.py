"""Models that hold from any start, and warnings for signals and models that do not."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.signal import butter, lfilter

from steroid import AmbiguityWarning, ConvergenceWarning
from steroid.sysid import SimulationWarning, fit_narx

LINEAR = {"input_lags": 1, "output_lags": 1, "branches": 0}


def first_order(rng, length=1500):
    u = rng.standard_normal(length)
    return u, lfilter([1], [1, -0.8], u) + 0.02 * rng.standard_normal(length)


@pytest.mark.parametrize("seed", range(3))
def test_an_oversampled_plant_is_not_bent_by_the_noise_in_its_first_samples(seed):
    rng = np.random.default_rng(seed)
    u, test = np.repeat(rng.standard_normal((2, 200)), 25, axis=1)
    y, expected = lfilter(*butter(3, 0.02), [u, test])
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        model = fit_narx(
            u, y + 0.05 * y.std() * rng.standard_normal(len(y)), input_lags=4, output_lags=3, branches=0
        )
    with warnings.catch_warnings(action="ignore", category=SimulationWarning):
        assert model.score(test, expected) < 0.005 * expected.std()


@pytest.mark.parametrize("seed", range(6))
def test_a_drifting_sensor_gives_a_stable_model_or_a_warning(seed):
    rng = np.random.default_rng(seed)
    u, y = first_order(rng)
    y += np.linspace(0, 1 + seed, len(y))
    with warnings.catch_warnings(record=True, action="always") as told:
        model = fit_narx(u, y, input_lags=4, output_lags=4, branches=0)
    assert abs(model.poles[0]) <= 1 or any("unstable" in str(warning.message) for warning in told)


def test_an_unstable_plant_is_told(rng):
    u = rng.standard_normal(400)
    with pytest.warns(ConvergenceWarning, match="unstable"):
        model = fit_narx(u, lfilter([1], [1, -1.01], u), **LINEAR)
    np.testing.assert_allclose(model.poles, [1.01])


def test_an_error_that_depends_on_the_start_is_told(rng):
    """A slow double pole turns the noise in two first samples into a large, lasting error."""
    u = rng.standard_normal(1200)
    y = lfilter([0.01], np.poly([0.99, 0.99]), u) + 0.05 * rng.standard_normal(1200)
    with pytest.warns(ConvergenceWarning, match="depends on its start"):
        model = fit_narx(u, y, input_lags=1, output_lags=2, branches=0)
    np.testing.assert_allclose(np.poly(model.poles), np.poly([0.99, 0.99]), atol=1e-3)


def test_held_out_data_that_repeat_the_training_data_are_told(rng):
    u = np.tile(rng.standard_normal(100), 6)
    y = lfilter([1], [1, -0.5], u + 0.3 * u**2) + 0.01 * rng.standard_normal(600)
    with pytest.warns(ConvergenceWarning, match="repeat the training data"):
        fit_narx(u, y, input_lags=1, output_lags=1, effort=0.05)


def test_all_of_y_as_initial_values_is_told(rng):
    u, y = first_order(rng)
    with pytest.warns(SimulationWarning, match=r"only copies those; for a free run pass y\[:1\]"):
        fit_narx(u, y, **LINEAR).simulate(-u, y)


@pytest.mark.parametrize(
    "index", [pd.date_range("2024-01-01", periods=1500, freq="s"), 0.1 * np.arange(1500), range(1500)]
)
def test_gaps_in_an_index_are_told(rng, index):
    frame = pd.DataFrame(np.column_stack(first_order(rng)), columns=["u", "y"], index=index)
    fit_narx(frame["u"], frame["y"], **LINEAR)
    kept = frame[rng.random(1500) > 0.1]
    with pytest.warns(AmbiguityWarning, match=r"index of . has \d+ gaps"):
        fit_narx(kept[["u"]], kept[["y"]], **LINEAR)


@pytest.mark.filterwarnings("ignore::steroid.ConvergenceWarning")
@pytest.mark.parametrize("value", [-999, 15])
def test_spikes_are_named(rng, value):
    u, y = first_order(rng)
    y[[100, 700, 1300]] = value
    with pytest.warns(AmbiguityWarning, match="y has spikes at rows 100, 700, 1300,"):
        fit_narx(u, y, **LINEAR)


def test_steps_and_heavy_tails_are_no_spikes(rng):
    for u in (np.repeat(rng.standard_normal(30), 50), rng.laplace(size=1500)):
        model = fit_narx(u, lfilter([1], [1, -0.3], u), **LINEAR)
        np.testing.assert_allclose(model.poles, [0.3])
