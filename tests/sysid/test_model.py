"""What a fitted model offers: its score, poles, source and picture."""

import ctypes
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from steroid.sysid import fit_narx


@pytest.fixture(scope="module")
def signals():
    u = np.random.default_rng(0).uniform(-1, 1, (600, 2))
    y = np.zeros((600, 2))
    for t in range(5, 600):
        y[t, 0] = 0.6 * y[t - 1, 0] - 0.2 * y[t - 2, 1] + u[t, 0] - 0.1 * y[t - 1, 0] ** 3
        y[t, 1] = 0.5 * y[t - 1, 0] + u[t - 5, 1]
    return pd.DataFrame(u + 20, columns=["a", "b"]), pd.DataFrame(y + 900, columns=["left", "right"])


@pytest.fixture(scope="module")
def model(signals):
    lags = {"input_lags": {"a": 1, "b": [5]}, "output_lags": {"left": 1, "right": [2]}}
    return fit_narx(*signals, **lags, effort=0.05)


def test_score_is_the_rms_error_of_each_output_after_the_longest_lag(model, signals):
    u, y = (frame.to_numpy().copy() for frame in signals)
    y[5:] += [0.03, 0.04]
    np.testing.assert_allclose(model.score(u, y), [0.03, 0.04], atol=1e-7)
    np.testing.assert_allclose(model.score([u, u[:50]], [y, y[:50]]), [0.03, 0.04], atol=1e-7)


def test_poles_are_the_roots_of_the_denominator(rng):
    u = rng.standard_normal(400)
    denominator = [1, -1.2, 0.7, -0.1]
    model = fit_narx(u, lfilter([1], denominator, u), input_lags=1, output_lags=3)
    np.testing.assert_allclose(np.poly(model.poles), denominator, atol=1e-8)


def test_the_python_simulator_follows_the_plant(model, signals):
    u, y = (frame.to_numpy() for frame in signals)
    names = {}
    exec(model.to_code("python"), names)
    np.testing.assert_allclose(names["simulate"](u, y[:5]), y, rtol=0, atol=1e-6)


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_the_c_simulator_follows_the_plant(model, signals, tmp_path):
    u, y = (np.ascontiguousarray(frame) for frame in signals)
    (tmp_path / "model.c").write_text(model.to_code("c"))
    command = "cc -std=c99 -Wall -Werror -shared -fPIC model.c -o model.so"
    subprocess.run(command.split(), cwd=tmp_path, check=True)
    run = np.where(np.arange(600)[:, None] < 5, y, 0)
    pointers = (ctypes.c_void_p(array.ctypes.data) for array in (u, run))
    ctypes.CDLL(str(tmp_path / "model.so")).simulate(*pointers, ctypes.c_long(600), ctypes.c_long(5))
    np.testing.assert_allclose(run, y, rtol=0, atol=1e-6)


@pytest.mark.skipif(not shutil.which("octave-cli"), reason="needs Octave")
def test_the_matlab_simulator_follows_the_plant(model, signals, tmp_path):
    u, y = signals
    (tmp_path / "simulate.m").write_text(model.to_code("matlab"))
    np.savetxt(tmp_path / "u.txt", u)
    np.savetxt(tmp_path / "initial.txt", y[:5])
    script = "dlmwrite('y.txt', simulate(load('u.txt'), load('initial.txt')), ' ', 'precision', 17)"
    subprocess.run(["octave-cli", "--eval", script], cwd=tmp_path, check=True)
    np.testing.assert_allclose(np.loadtxt(tmp_path / "y.txt"), y, rtol=0, atol=1e-6)


def test_the_plot_shows_the_held_out_data_by_name(model, signals):
    left, right, _, _ = model.plot().axes
    assert (left.get_ylabel(), right.get_ylabel()) == ("left", "right")
    np.testing.assert_allclose(right.lines[0].get_ydata(), signals[1]["right"][450:])


def test_a_linear_model_has_no_empty_panel(signals):
    figure = fit_narx(*signals, input_lags=6, output_lags=2, branches=0).plot()
    assert all(panel.has_data() for panel in figure.axes)


def test_print_and_plot_have_the_same_centred_branch(model):
    [branch] = [line for line in str(model).splitlines() if line.startswith("g1")]
    assert max(map(float, re.findall(r"[\d.]+(?:e[+-]\d+)?", branch))) < 100
    assert np.abs(model.plot().axes[-1].lines[0].get_xdata()).max() < 10
