"""Every result says how its work ended."""

import pickle

import dask.array as da
import numpy as np
import pytest

import oracle
import steroid
from libraries import host
from steroid import ConvergenceWarning, Status, SymmetricTensor
from steroid._cli.main import main

BORDER = oracle.dense([0, 1, 0, 0], 2, 3)  # x^2 y, which has no best approximation of rank 2


def test_a_recovery_from_noise_is_a_local_optimum(rng):
    tensor = oracle.planted(rng, 6, 3, 4)[0] + 1e-3 * oracle.random_tensor(rng, 6, 4)
    for rank in (1, 3, "auto"):
        result = steroid.low_rank(tensor, rank)
        assert result.status is Status.LOCAL_OPTIMUM and not result.converged
        assert "status=LOCAL_OPTIMUM" in repr(result)


def test_each_batch_element_has_its_own(lib):
    field = np.stack([oracle.dense([2, 0, 0, 1], 2, 3), BORDER, 0 * BORDER])
    result = lib.low_rank(field, 2, order=3)
    assert host(result.status).tolist() == [Status.WITHIN_TOL, Status.REGULARIZED, Status.WITHIN_TOL]
    assert "status=(2 WITHIN_TOL, 1 REGULARIZED)" in repr(result)


def test_a_lazy_result_has_it():
    lazy = steroid.low_rank(da.from_array(np.stack([BORDER] * 2)), 2, order=3)
    assert lazy.status.compute().tolist() == [Status.REGULARIZED] * 2


def test_an_exact_sum_that_stands_in_for_a_short_one_says_so(rng):
    tensor = oracle.random_tensor(rng, 5, 4)
    result = steroid.low_rank(tensor, effort=1e-4)
    oracle.assert_exact(tensor, result)
    assert result.status is Status.EFFORT_SPENT
    assert steroid.low_rank(tensor).status is Status.WITHIN_TOL


def test_decompose(rng):
    tensor = oracle.random_tensor(rng, 9, 3)
    assert steroid.decompose(tensor).status is Status.WITHIN_TOL
    with pytest.warns(ConvergenceWarning):
        assert steroid.decompose(tensor, max_passes=1).status is Status.EFFORT_SPENT
    with pytest.warns(ConvergenceWarning):
        assert steroid.decompose(np.diag([1, -1]), fit="nonnegative").status is Status.LOCAL_OPTIMUM


def test_decouple(rng):
    path = steroid.decouple_path(oracle.PAPER_POLYNOMIALS, 2)
    assert [model.status for model in path] == [Status.LOCAL_OPTIMUM, Status.WITHIN_TOL]
    assert steroid.decouple("x^2*y", 2).status is Status.REGULARIZED
    powers = [own for own in np.ndindex(4, 4, 4, 4) if sum(own) <= 3]
    with pytest.warns(ConvergenceWarning, match="no short form"):
        model = steroid.decouple(steroid.PolynomialMap(powers, rng.standard_normal((3, 35))), effort=1e-5)
    assert model.converged and "status=EFFORT_SPENT" in repr(model)


def test_eigenpairs():
    assert steroid.z_eigenpairs(np.diag([1, 2])).status is Status.WITHIN_TOL
    pairs = steroid.ZEigenpairs(
        np.ones((2, 1)), np.ones((2, 1, 1)), np.zeros((2, 1)), np.array([True, False])
    )
    assert pairs.status.tolist() == [Status.WITHIN_TOL, Status.EFFORT_SPENT]


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".json"])
def test_it_is_saved_and_pickled(tmp_path, suffix):
    for result in (steroid.low_rank(BORDER, 2), steroid.decouple("x^2*y", 2)):
        steroid.save(tmp_path / f"result{suffix}", result)
        assert steroid.load(tmp_path / f"result{suffix}").status is Status.REGULARIZED
        assert pickle.loads(pickle.dumps(result)).status is Status.REGULARIZED


def test_what_was_saved_without_it_has_it_only_where_that_is_certain():
    old = pickle.loads((oracle.ROOT / "tests/data/release_f151e79.pickle").read_bytes())
    assert old["short"].status is old["decoupling"].status is Status.WITHIN_TOL
    assert old["approximation"].status is None
    assert steroid.load(oracle.ROOT / "tests/data/decomposition_v1.json").status is Status.WITHIN_TOL


def test_the_command_line_shows_it(tmp_path, capsys):
    steroid.save(tmp_path / "tensor.npz", SymmetricTensor.from_dense(BORDER))
    assert main(["low-rank", str(tmp_path / "tensor.npz"), "--rank", "2"]) == 0
    assert "status    REGULARIZED (the best terms would diverge" in capsys.readouterr().out
