"""Looking at results, and handing them to other tools."""

import dataclasses
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
import pyttb
import tensorly

import oracle
import steroid

TENSOR = oracle.dense(oracle.KOFIDIS_REGALIA, 3, 4)


def test_to_cp():
    weights, factors = cp = steroid.decompose(TENSOR).to_cp()
    np.testing.assert_allclose(tensorly.cp_to_tensor(tensorly.cp_tensor.CPTensor(cp)), TENSOR, atol=1e-13)
    np.testing.assert_allclose(pyttb.ktensor(factors, weights).full().data, TENSOR, atol=1e-13)
    with pytest.raises(steroid.InputError, match="batch"):
        steroid.decompose(TENSOR, order=3).to_cp()


def test_results_are_frozen_compact_and_picklable():
    for result in (steroid.decompose(TENSOR), steroid.decouple("x^2*y"), steroid.z_eigenpairs(TENSOR)):
        assert len(repr(result)) < 110
        assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
        with pytest.raises(dataclasses.FrozenInstanceError):
            result.vectors = None


def test_decomposition_plot(lib64, rng):
    result = lib64.decompose(oracle.random_tensor(rng, 7, 4))
    figure, given = plt.subplots(1, 2)
    assert result.plot(given) is given
    figure.canvas.draw()
    assert sum(len(line.get_ydata()) for line in given[0].lines) == result.weights.shape[0]
    assert given[1].lines[0].get_ydata().tolist() == list(result.history)
    assert result.history[0] > 0.1 > result.history[1] == result.residual


def test_decoupling_plot():
    model = steroid.decouple("x^3; y^2", samples=[[-1, 0], [0, 3], [2, 1], [1, 5], [0.5, -2], [1.5, 4]])
    for panel, series, limits in zip(
        model.plot(), model.branch_coefficients, model.operating_range, strict=True
    ):
        z, g = panel.lines[0].get_data()
        np.testing.assert_allclose(z[[0, -1]], limits)
        np.testing.assert_allclose(g, np.polyval(series[::-1], z), atol=1e-12)
    single = plt.subplots()[1]
    assert len(model.plot(single).lines) == len(model.bias)


def test_empty_results_plot():
    for result in (steroid.decompose(np.zeros((2, 2))), steroid.decouple("1")):
        panel = result.plot()[0]
        panel.figure.canvas.draw()
        assert not panel.lines
