"""`CumulantICA` against the mixing that made the signals."""

import pickle
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import steroid
from steroid import AmbiguityWarning, ConvergenceWarning, InputError, SymmetricTensor
from steroid._ica.weak_terms import best_of_both
from steroid.ica import CumulantICA

MIXING = np.array([[1, 1, 1], [0.5, 2, 1], [1.5, 1, 2]])


def worst_angle(true, found):
    true, found = (own / np.linalg.norm(own, axis=0) for own in (true, found.astype(float)))
    return np.degrees(np.arccos(min(1, np.abs(true.T @ found).max(axis=1).min())))


@pytest.mark.parametrize("noisy", [False, True])
def test_scikit_learns_checks(noisy):
    with warnings.catch_warnings(action="ignore"):  # their data are a few Gaussian samples
        check_estimator(CumulantICA(2 if noisy else None, noisy=noisy))


def test_the_unwhitened_cumulant_warns_and_whitening_cures_it():
    mixing = MIXING * [[100], [1], [1]]
    sources = np.random.default_rng(0).laplace(size=(100_000, 3))
    for implicit in (False, True):
        with pytest.warns(ConvergenceWarning, match="whiten the samples"):
            steroid.low_rank(
                SymmetricTensor.from_samples(sources @ mixing.T, 4, kind="cumulant", implicit=implicit), 3
            )
    steroid.low_rank(SymmetricTensor.from_samples(sources, 4, kind="cumulant"), 3)
    assert worst_angle(MIXING, CumulantICA().fit(sources @ mixing.T).mixing_ / [[100], [1], [1]]) < 0.5


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_teslas_and_volts_with_an_average_reference(rng, dtype):
    mixing, sources = rng.standard_normal((6, 6)), rng.uniform(-1, 1, (8000, 6)) ** [1, 1, 3, 3, 5, 5]
    mixing = np.vstack([mixing, -mixing.sum(axis=0)])
    units = np.r_[[1e-13] * 4, [1e-5] * 3, 1]
    signals = (np.c_[sources @ mixing.T + 20, np.ones(8000)] * units).astype(dtype)
    ica = CumulantICA().fit(signals)
    assert ica.mixing_.shape == (8, 6) and ica.mixing_.dtype == ica.transform(signals).dtype == dtype
    assert worst_angle(mixing, (ica.mixing_ / units[:, None])[:7]) < 2.5
    np.testing.assert_allclose(ica.transform(signals).std(axis=0), 1, atol=1e-3)
    np.testing.assert_allclose(ica.inverse_transform(ica.transform(signals)), signals, rtol=1e-5)
    with pytest.warns(AmbiguityWarning, match="rank 6"):
        assert CumulantICA(7).fit(signals).mixing_.shape == (8, 6)


@pytest.mark.parametrize("size", [10, 1e6])
def test_outliers(rng, size):
    signals = rng.laplace(size=(20_000, 3)) @ MIXING.T
    signals[::1000] = size * rng.standard_normal((20, 3))
    assert worst_angle(MIXING, CumulantICA().fit(signals).mixing_) < 2


def test_many_sensors_and_a_very_weak_source(rng):
    mixing = rng.standard_normal((500, 5)) * np.geomspace(1, 1e-7, 5)
    ica = CumulantICA().fit(rng.laplace(size=(4000, 5)) @ mixing.T)
    assert ica.mixing_.shape == (500, 5)
    gains = np.abs(ica.components_ @ mixing)
    assert np.sort(gains / gains.max(axis=1, keepdims=True))[:, -2].max() < 0.08


def test_many_sources_of_both_kinds_in_few_samples(rng):
    mixing, sources = (
        rng.standard_normal((60, 60)),
        np.hstack([rng.laplace(size=(4000, 30)), rng.uniform(-2.5, 2.5, (4000, 30))]),
    )
    assert worst_angle(mixing, CumulantICA().fit(sources @ mixing.T).mixing_) < 15


@pytest.mark.parametrize("seed", range(3))
def test_sparse_sources(seed):
    rng = np.random.default_rng(seed)
    sources = (rng.random((20_000, 8)) < 0.02) * rng.normal(size=(20_000, 8)) + 0.01 * rng.normal(
        size=(20_000, 8)
    )
    mixing = rng.normal(size=(8, 8))
    assert worst_angle(mixing, CumulantICA().fit(sources @ mixing.T).mixing_) < 0.5


def test_gaussian_noise_does_not_bias_the_cumulant(rng):
    mixing = rng.standard_normal((5, 3))
    signals = rng.laplace(size=(100_000, 3)) @ mixing.T + 0.5 * rng.normal(size=(100_000, 5)) @ rng.normal(
        size=(5, 5)
    )
    assert worst_angle(mixing, CumulantICA(3, noisy=True).fit(signals).mixing_) < 3
    assert worst_angle(mixing, CumulantICA(3).fit(signals).mixing_) > 6


def test_gaussian_components_are_told(rng):
    sources = np.c_[rng.laplace(size=5000), rng.standard_normal((5000, 2))]
    with pytest.warns(AmbiguityWarning, match="2 of 3 components"):
        ica = CumulantICA().fit(sources @ MIXING.T)
    assert worst_angle(MIXING[:, :1], ica.mixing_) < 3


def test_one_gaussian_source_is_found_without_a_warning(rng):
    mixing = rng.standard_normal((4, 4))
    sources = np.c_[rng.laplace(size=(20_000, 3)), rng.standard_normal(20_000)]
    assert worst_angle(mixing, CumulantICA().fit(sources @ mixing.T).mixing_) < 4


@pytest.mark.parametrize(("sensors", "count", "offset"), [(8, 3, 0), (8, 3, 100), (100, 20, 0)])
def test_the_round_off_of_float32_is_no_source_in_float64(rng, sensors, count, offset):
    mixing = rng.standard_normal((sensors, count))
    stored = (rng.laplace(size=(5000, count)) @ mixing.T + offset).astype("f4")
    ica = CumulantICA().fit(1e-13 * stored.astype("f8"))
    assert ica.mixing_.shape == (sensors, count) and worst_angle(mixing, ica.mixing_) < 8


def test_a_rank_without_a_clear_gap_is_kept_and_told(rng):
    mixing = np.linalg.qr(rng.standard_normal((8, 8)))[0] * np.geomspace(1, 1e-7, 8)
    signals = rng.laplace(size=(5000, 8)) @ mixing.T
    with pytest.warns(AmbiguityWarning, match="as faint as the round-off of float32.* n_components=6"):
        assert CumulantICA().fit(signals).mixing_.shape == (8, 8)
    CumulantICA(6).fit(signals)


def test_a_source_without_kurtosis_does_not_spoil_a_noisy_fit(rng):
    mixing = np.linalg.qr(rng.standard_normal((5, 5)))[0] + 0.2 * rng.standard_normal((5, 5))
    sources = np.c_[rng.laplace(size=(30_000, 4)), rng.standard_normal(30_000)]
    signals = sources @ mixing.T + 0.3 * rng.standard_normal((30_000, 5))
    with pytest.warns(AmbiguityWarning, match="1 of 5 sources have too little kurtosis"):
        assert worst_angle(mixing, CumulantICA(noisy=True).fit(signals).mixing_) < 5


def test_a_faint_source_keeps_its_term_where_noise_biases_the_likelihood_more():
    rng = np.random.default_rng(5)
    left, _, right = np.linalg.svd(rng.standard_normal((6, 6)))
    mixing = left * np.geomspace(1, 0.01, 6) @ right
    signals = rng.laplace(size=(100_000, 6)) @ mixing.T
    noise = rng.standard_normal((100_000, 6)) @ rng.standard_normal((6, 6))
    signals += 0.56 * signals.std() / noise.std() * noise
    with pytest.warns(AmbiguityWarning, match="1 of 6 sources .* or are too faint"):
        found = CumulantICA(noisy=True).fit(signals).mixing_
    assert worst_angle(found, mixing) < 25


def test_one_sure_term_among_many_does_not_vouch_for_the_others():
    """It may be sure by luck, so its distance from the likelihood's columns says nothing of their bias."""
    vectors = np.array([[2, 2, 1], [2, -1, -2], [1, -2, 2]]) / 3
    kept = best_of_both(vectors, np.array([5, 20, 20]), np.eye(3))
    np.testing.assert_array_equal(np.count_nonzero(kept, axis=0), [3, 1, 1])


def test_code_for_fastica_runs(rng):
    signals = rng.laplace(size=(3000, 3)) @ MIXING.T
    steps = CumulantICA(n_components=3, max_iter=500, random_state=0).fit(signals).n_iter_
    assert 1 < steps < 100
    with pytest.warns(ConvergenceWarning, match="raise max_iter"):
        assert CumulantICA(max_iter=steps - 1).fit(signals).n_iter_ == steps - 1


def test_frames_pipelines_and_pickles(rng):
    frame = pd.DataFrame(rng.laplace(size=(3000, 3)) @ MIXING.T, columns=list("abc"))
    pipeline = make_pipeline(StandardScaler(), CumulantICA()).set_output(transform="pandas").fit(frame)
    sources = pickle.loads(saved := pickle.dumps(pipeline)).transform(frame)
    assert list(sources) == ["cumulantica0", "cumulantica1", "cumulantica2"] and b"steroid._" not in saved
    np.testing.assert_allclose(sources, CumulantICA().fit_transform(frame), atol=1e-8)


def test_limits(rng):
    with pytest.raises(InputError, match="rank 3, n_components must be an integer from 1 to 6"):
        CumulantICA(7).fit(rng.random((100, 3)))
    with pytest.raises(InputError, match="limit is 40"):
        CumulantICA(noisy=True).fit(rng.random((100, 41)))
    with pytest.raises(InputError, match="constant"):
        CumulantICA().fit(np.ones((9, 2)))


def test_importing_steroid_loads_no_extra():
    code = "import sys, steroid; steroid.mri, steroid.sysid; "
    code += "print({'sklearn', 'numba', 'nibabel', 'jax'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
