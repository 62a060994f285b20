"""Safeguards that ordinary input does not reach. Each test here fails if its safeguard is taken out."""

import warnings
from dataclasses import dataclass

import numpy as np
import pytest

import oracle
import steroid
from steroid import SymmetricTensor
from steroid._core.context import Context
from steroid._core.memory import Budget
from steroid._core.progress import Progress
from steroid._core.workspace import Workspace
from steroid._eigenpairs import homotopy
from steroid._eigenpairs.certificate import passes_euler_check
from steroid._ica import separation
from steroid._low_rank.compress import tucker_cores
from steroid._low_rank.fit import Fit
from steroid._low_rank.refine import GAUSS_NEWTON, Starts, refine
from steroid._optimize.levenberg_marquardt import (
    Point,
    StoppingCriteria,
    levenberg_marquardt,
    regularized_cost,
)
from steroid._sysid import free_run
from steroid._sysid.fitting import Fitter
from steroid._sysid.search import Search
from steroid._tensor.packed import Packed
from steroid._tensor.space import Space, normalized
from steroid._tensor.terms import errors_of
from steroid.ica import CumulantICA
from steroid.sysid import fit_narx

WS = Workspace.of(np.zeros(1))
form = SymmetricTensor.from_polynomial


def empty_fit(tensor):
    space = Space(WS, tensor.dim, tensor.order)
    packed = Packed.of(space, normalized(space, tensor.values[None])[0])
    return Fit.empty(packed, False, Context(1e-12, 1.0, Budget(), Progress()))


@dataclass(frozen=True, eq=False)
class Uphill(Point):
    def step(self, damping):
        return Uphill(self.error, self.size, 1.01 * self.cost)


def test_levenberg_marquardt_takes_no_step_uphill():
    end, _ = levenberg_marquardt(WS, Uphill(*np.ones((3, 1))), StoppingCriteria(20, 5, 0.1))
    assert end.cost == 1


def test_an_exact_fit_costs_nothing_whatever_its_size():
    assert regularized_cost(np.float32([0]), np.float32([1e4]), 1.0) == 0


def test_an_error_that_is_nan_counts_as_infinite():
    errors = errors_of(Space(WS, 1, 3), np.ones((1, 1, 1)), np.full((1, 1, 1), np.nan), np.ones((1, 1, 1)))
    assert errors == np.inf


def test_accepted_asymmetry_is_part_of_the_residual():
    matrix = np.float32([[1, 2e-6], [0, 0]])
    assert steroid.decompose(matrix).residual == pytest.approx(2**0.5 * 1e-6, rel=0.01)


def test_later_passes_at_odd_orders_bring_new_directions():
    """On the same axes, the leaves crowd, and need weights that are 6% larger."""
    tensor = oracle.random_tensor(np.random.default_rng(0), 15, 3)
    assert np.abs(steroid.decompose(tensor).weights).sum() < 1800


def test_a_last_fit_that_misses_is_made_again_with_care():
    samples = np.random.default_rng(0).standard_normal((50, 2)) * [1, 1e-3]
    assert steroid.decompose(SymmetricTensor.from_samples(samples, 30), max_passes=1).converged


def test_terms_that_only_cancel_do_not_count_as_a_short_sum():
    """Two terms come within any tolerance of this form, with weights that grow without bound."""
    result = steroid.low_rank(form("x^3*y"), tol=1e-6)
    assert len(result.weights) == 4 and np.abs(result.weights).max() < 100


def test_a_start_that_only_cancels_loses_to_one_that_fits_worse():
    cancelling = [[1, 1], [1e-4, -1e-4]]
    apart = [[0.8, 0.8], [0.6, -0.6]]
    starts = Starts(np.array([cancelling, apart]), ridge=0.0, stopping=GAUSS_NEWTON._replace(steps=0))
    starts = starts._replace(vectors=starts.vectors / np.linalg.norm(starts.vectors, axis=1, keepdims=True))
    assert np.abs(refine(empty_fit(form("x^2*y")), starts).weights).max() < 10


def test_weights_on_the_way_to_infinity_are_no_optimum_in_float32():
    field = SymmetricTensor(np.random.default_rng(1).standard_normal((200, 6)).astype("f4"), 2, 5)
    result = steroid.low_rank(field, 2, effort=2)
    assert np.max(np.linalg.norm(result.weights, axis=1) / field.norm()) < 10


def test_directions_that_matter_only_beside_a_hub_are_not_cut_away(rng):
    hub = np.zeros((30, 30, 30))
    hub[0, 1:, 1:] = np.diag((-1.0) ** np.arange(29))
    tensor = SymmetricTensor.from_dense(hub + 1e-3 * oracle.random_tensor(rng, 30, 3), symmetrize=True)
    [core] = tucker_cores(empty_fit(tensor), 2)
    assert core.fit.space.dim == 30


def test_the_euler_check_notices_a_missing_pair():
    """x^4 + y^4 + z^4 has three maxima, six saddle points and four minima."""
    assert passes_euler_check(np.repeat([2, 1, 0], [3, 6, 4]), 3, 4)
    assert not passes_euler_check(np.repeat([2, 1, 0], [3, 4, 4]), 3, 4)
    # This has the right sum, but would leave an odd number of complex pairs.
    assert not passes_euler_check(np.array([3, 0]), 4, 3)


def test_a_path_that_jumps_to_another_leaves_the_list_incomplete(monkeypatch):
    monkeypatch.setattr(homotopy, "_ACCURACIES", (0.3,))
    pairs = steroid.z_eigenpairs(oracle.random_tensor(np.random.default_rng(2), 5, 4), certify=True)
    assert len(pairs.values) == 41 and not pairs.complete


def test_a_circle_of_pairs_through_an_unused_variable_is_not_complete():
    tensor = np.pad(form("x^3 + x^2*y").to_dense(), (0, 1))
    assert not steroid.z_eigenpairs(tensor, certify=True).complete


def test_a_shallow_saddle_point_is_no_maximum():
    """The x axis lies between two maxima that are only 1e-6 higher."""
    tensor = form("(x^2 + y^2 + z^2)^2 + 0.002x^2y^2 - y^4 - x^2z^2 - z^4 - 3y^2z^2")
    values = steroid.z_eigenpairs(tensor, 3, certify=True).values
    np.testing.assert_allclose(values, [1 + 1e-6, 1 + 1e-6, np.nan], atol=1e-8)


def test_far_samples_do_not_rule_the_cumulant():
    mixing = np.array([[1, 1, 1], [0.5, 2, 1], [1.5, 1, 2]])
    sources = np.random.default_rng(1).standard_t(4, (3000, 3))
    found = CumulantICA(noisy=True).fit(sources @ mixing.T).mixing_
    cosines = (mixing / np.linalg.norm(mixing, axis=0)).T @ (found / np.linalg.norm(found, axis=0))
    assert np.abs(cosines).max(axis=1).min() > np.cos(np.radians(2))


def test_a_sensor_that_varies_only_by_round_off_is_constant(rng):
    signals = rng.laplace(size=(2000, 2)) @ rng.standard_normal((2, 2))
    flickering = np.where(signals[:, 0] > 0, 0.3, 0.1 + 0.2)
    assert CumulantICA().fit(np.c_[signals, flickering]).mixing_.shape == (3, 2)


def test_a_step_of_the_likelihood_cannot_make_the_unmixing_singular(rng, monkeypatch):
    alike = np.eye(12) + 3
    white = rng.standard_normal((12, 4000))
    moved = separation.polished(white, alike, 1).unmixing
    step = moved @ np.linalg.inv(alike / (alike @ white).std(axis=1, keepdims=True)) - np.eye(12)
    assert np.linalg.norm(step, 2) < 0.51


def saturating_plant(seed, **options):
    """A model of a plant that no polynomial follows far beyond the data, and the input that it has seen."""
    rng = np.random.default_rng(seed)
    u = rng.standard_normal(400)
    y = np.zeros(400)
    for t in range(2, 400):
        y[t] = 1.2 * y[t - 1] - 0.6 * y[t - 2] - 0.5 * np.tanh(2 * y[t - 1]) + 0.6 * u[t - 1]
    y += 0.02 * rng.standard_normal(400)
    return fit_narx(u, y, input_lags=2, output_lags=2, effort=0.08, **options), u, y


def stays_finite(model, u):
    with warnings.catch_warnings(action="ignore", category=steroid.sysid.SimulationWarning):
        return np.isfinite(model.simulate(u, [0, 0])).all()


def test_caution_keeps_a_model_finite_under_a_louder_input():
    model, u, _ = saturating_plant(0, branches=2)
    assert stays_finite(model, 1.5 * u)


def test_a_model_that_diverges_under_stress_is_not_chosen(monkeypatch):
    monkeypatch.setattr(free_run, "CAUTION", 0.0)
    model, u, _ = saturating_plant(0)
    assert stays_finite(model, 1.25 * u)


def test_a_refit_that_diverges_gives_way_to_the_model_before_it(monkeypatch):
    refitted = Search._refitted
    minimized = Fitter.minimized

    def with_wild_fits(search, rivals):
        def wild(*arguments):
            fit = minimized(search.fitter, *arguments)
            return type(fit).at(fit.objective, fit.model._replace(linear=50 * fit.model.linear))

        search.fitter.minimized = wild
        return refitted(search, rivals)

    monkeypatch.setattr(Search, "_refitted", with_wild_fits)
    model, u, _ = saturating_plant(1, branches=1)
    assert stays_finite(model, u)
