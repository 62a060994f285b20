"""Noisy packed tensors: a given rank, a chosen one, and the warning when neither is given."""

import matplotlib
import numpy as np
import pytest

import oracle
import steroid
from libraries import host
from oracle import planted, random_tensor, residual, vector_error
from steroid import ConvergenceWarning, InputError, TooLargeError

matplotlib.use("Agg")


def noisy(rng, dim, rank, order, share):
    """The tensor, its planted vectors, and their own residual."""
    clean, _, vectors = planted(rng, dim, rank, order)
    noise = random_tensor(rng, dim, order)
    noise *= share * np.linalg.norm(clean) / np.linalg.norm(noise)
    return clean + noise, vectors, np.linalg.norm(noise) / np.linalg.norm(clean + noise)


@pytest.mark.parametrize(
    ("dim", "rank", "order"), [(20, 12, 4), (30, 10, 3), (12, 1, 4), (9, 3, 5), (8, 6, 3)]
)
def test_the_fit_beats_the_planted_terms(rng, dim, rank, order):
    tensor, vectors, own = noisy(rng, dim, rank, order, 0.1)
    result = steroid.low_rank(tensor, rank)
    assert result.residual == pytest.approx(residual(tensor, result))
    assert result.residual < own
    assert vector_error(vectors, result.vectors) < 0.15
    error = tensor - oracle.outer_sum(*result, order)
    for vector in result.vectors.T:  # it is stationary in the whole space
        slope = error
        for _ in range(order - 1):
            slope = slope @ vector
        assert np.abs(slope).max() < 1e-7


def test_a_batch_narrows_member_by_member(lib, rng):
    members = [
        noisy(rng, 10, 3, 3, 0.05)[0],
        random_tensor(rng, 10, 3),
        planted(rng, 10, 2, 3)[0],
        np.zeros((10,) * 3),
    ]
    result = lib.low_rank(np.stack(members), 3, order=3)
    errors = np.linalg.norm((oracle.outer_sum(*result, 3) - members).reshape(4, -1), axis=1)
    assert errors[0] < 0.05 * np.linalg.norm(members[0])
    assert host(result.converged).tolist() == [False, False, True, True]
    assert np.count_nonzero(host(result.weights), axis=1).tolist() == [3, 3, 2, 0]


def test_a_strong_direction_that_holds_no_term_does_not_mislead():
    """The unfolding of x0 (x1^2 + ... + x19^2) has one large singular value, where the form is zero."""
    tensor = steroid.SymmetricTensor.from_entries([[0, k, k] for k in range(1, 20)], np.ones(19), 20)
    assert abs(steroid.low_rank(tensor, 1).weights[0]) == pytest.approx(2 / 3**0.5)


@pytest.mark.parametrize(
    ("dim", "rank", "order", "share"),
    [
        *[(12, 5, 3, 0.05), (12, 5, 4, 0.1), (6, 12, 4, 0.01), (8, 9, 3, 1e-3), (10, 1, 4, 0.1)],
        *[(5, 3, 5, 0), (4, 6, 4, 0), (20, 3, 2, 0.05), (3, 2, 6, 0.01), (7, 7, 3, 1e-3)],
    ],
)
def test_auto_finds_the_rank(rng, dim, rank, order, share):
    tensor, _, own = noisy(rng, dim, rank, order, share)
    result = steroid.low_rank(tensor, "auto")
    assert len(result.weights) == rank
    assert residual(tensor, result) <= own + 1e-12
    assert result.spectrum[rank - 1] > 2 * result.spectrum[rank:].max(initial=0)


def test_auto_on_every_library_and_in_a_batch(lib, rng):
    members = np.stack([noisy(rng, 8, rank, 4, 0.01)[0] for rank in (2, 11, 4)] + [np.zeros((8,) * 4)])
    result = lib.low_rank(members, "auto", order=4)
    assert np.count_nonzero(host(result.weights), axis=1).tolist() == [2, 11, 4, 0]
    lib.assert_owns(lib.low_rank(members[0], "auto").spectrum)


def test_auto_says_when_there_is_no_gap(rng):
    with pytest.warns(ConvergenceWarning, match="no clear gap"):
        steroid.low_rank(random_tensor(rng, 6, 4), "auto", effort=0.1)
    with pytest.raises(InputError, match="auto"):
        steroid.low_rank(np.eye(2), "best")


def test_the_plot_shows_the_spectrum_and_the_cut(rng, tmp_path):
    steroid.save(tmp_path / "terms.mat", steroid.low_rank(noisy(rng, 10, 4, 3, 0.01)[0], "auto"))
    result = steroid.load(tmp_path / "terms.mat")
    points, cut = result.plot()[1].lines
    np.testing.assert_allclose(points.get_ydata(), result.spectrum)
    assert (cut.get_xdata()[0], result.method) == (4.5, "search")
    matplotlib.pyplot.close("all")


def test_noise_with_no_options_warns_before_the_search(rng, monkeypatch):
    monkeypatch.setattr(steroid._low_rank.pipeline, "search", None)
    with pytest.raises(ConvergenceWarning, match="3 terms.*rank=3.*tol=3e-06"):
        steroid.low_rank(noisy(rng, 10, 3, 4, 1e-6)[0])


def test_and_still_gets_an_exact_sum(rng):
    tensor = noisy(rng, 4, 2, 4, 1e-6)[0]
    with pytest.warns(ConvergenceWarning, match="rank=2") as caught:
        result = steroid.low_rank(tensor, effort=0.1)
    assert residual(tensor, result) <= 1e-12
    assert [warning.filename for warning in caught] == [__file__]
    assert len(steroid.low_rank(tensor, tol=3e-6).weights) == 2


def test_a_refusal_names_the_options(rng):
    with pytest.raises(TooLargeError, match="rank.*tol"):
        steroid.low_rank(random_tensor(rng, 12, 4), max_memory=10**6)


def test_more_terms_than_dimensions_return_after_the_search(monkeypatch):
    monkeypatch.setattr(steroid._low_rank.closed_forms, "_exact_sum", None)
    tensor = planted(np.random.default_rng(0), 30, 45, 3)[0]
    result = steroid.low_rank(tensor)
    assert (len(result.weights), result.converged) == (45, True)


@pytest.mark.parametrize("seed", range(3))
def test_mixed_units_and_weights_over_decades(seed):
    rng = np.random.default_rng(seed)
    _, weights, vectors = planted(rng, 5, 6, 3)
    assert (
        len(steroid.low_rank(oracle.outer_sum(weights, np.logspace(0, 3, 5)[:, None] * vectors, 3)).weights)
        == 6
    )
    vectors = planted(np.random.default_rng(seed), 6, 8, 3)[2]
    assert len(steroid.low_rank(oracle.outer_sum(np.logspace(0, -8, 8), vectors, 3)).weights) == 8
