"""Large problems: the matrix-free fit, memory limits, threads, progress and interruption."""

import contextlib
import logging
import signal
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from sklearn.datasets import load_diabetes, load_wine

import oracle
import steroid
from oracle import assert_exact, random_tensor
from steroid import SymmetricTensor, TooLargeError
from steroid._core.cache import Cache


@pytest.mark.parametrize(("dim", "order"), [(14, 4), (23, 3), (8, 6)])
def test_matrix_free_fit(lib, rng, dim, order):
    tensor = lib.array(random_tensor(rng, dim, order))
    result = steroid.decompose(tensor, solver="iterative", backend=lib.backend)
    assert result.converged
    assert oracle.residual(tensor, result) <= lib.tol


@pytest.mark.parametrize("solver", ["auto", "iterative"])
@pytest.mark.parametrize(
    "data", [load_wine().data, load_diabetes(scaled=False).data], ids=["wine", "diabetes"]
)
def test_badly_conditioned_moments(data, solver):
    result = steroid.decompose(SymmetricTensor.from_samples(data, 4), solver=solver)
    assert_exact(oracle.outer_sum(np.full(len(data), 1 / len(data)), data.T, 4), result)


def test_many_parallel_candidates_are_merged(rng):
    """Large pools are searched for copies through a sort, small ones directly."""
    tensor = SymmetricTensor.from_polynomial(" + ".join(f"x{i}^2*x{(i + 1) % 9}^2" for i in range(9)))
    assert_exact(tensor.to_dense(), steroid.decompose(tensor))


def traced(function):
    tracemalloc.start()
    try:
        return function(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_work_follows_the_subspace(rng):
    tensor = oracle.planted(rng, 30, 4, 4)[0]
    result = steroid.decompose(tensor)
    assert len(result.weights) <= 2.5 * oracle.size(4, 4)
    assert_exact(tensor, result)


@pytest.mark.parametrize("function", [steroid.decompose, steroid.low_rank])
def test_sparse_input_never_allocates_all_entries(function):
    def run():
        return function(SymmetricTensor.from_entries([[7, 7, 500, 999], [7, 7, 7, 7]], [2.0, 1.0], 1000))

    result, peak = traced(run)
    assert peak < 50e6  # all entries would take 335 GB
    point = np.zeros(1000)
    point[[7, 500, 999, 3]] = 2, 3, 5, 11
    assert (result.vectors.T @ point) ** 4 @ result.weights == pytest.approx(12 * 2 * 4 * 3 * 5 + 16)


def test_a_long_vector(rng):
    vector = rng.standard_normal(200_000)
    result, peak = traced(lambda: steroid.decompose(vector))
    np.testing.assert_allclose(result.vectors @ result.weights, vector)
    assert peak < 100e6


def test_odd_orders_skip_the_zero_block(rng):
    class Watching(steroid.PortableBackend):
        largest = 0

        def eigh(self, matrices):
            self.largest = max(self.largest, matrices.shape[-1])
            return super().eigh(matrices)

    backend = Watching()
    steroid.pure_powers(random_tensor(rng, 20, 3), backend=backend)
    assert backend.largest == 40  # not 210


@pytest.mark.parametrize(
    ("dim", "order", "batch", "options"),
    [
        (12, 4, (), {}),
        (18, 3, (), {}),
        (6, 6, (), {}),
        (4, 4, (1500,), {}),
        (7, 4, (), {"solver": "full"}),
        (8, 4, (), {"solver": "gram"}),
        (8, 4, (), {"solver": "symmetric"}),
        (8, 4, (), {"fit": "basic"}),
        (5, 6, (), {"exhaustive": True}),
        (150, 2, (), {}),
    ],
    ids=str,
)
def test_max_memory_is_honoured(rng, dim, order, batch, options):
    tensor = SymmetricTensor(rng.standard_normal((*batch, oracle.size(dim, order))), dim, order)
    steroid.decompose(SymmetricTensor(np.arange(4.0), 2, 3), fit="basic")  # imports are not working memory
    for limit in (2**k for k in range(19, 28)):
        try:
            result, peak = traced(lambda limit=limit: steroid.decompose(tensor, max_memory=limit, **options))
        except TooLargeError:
            continue
        assert np.all(result.converged)
        assert peak <= limit + 2 * (result.weights.nbytes + result.vectors.nbytes)
        return
    pytest.fail("every limit was refused")


@pytest.mark.parametrize("function", [steroid.low_rank, steroid.z_eigenpairs, steroid.pure_powers])
def test_max_memory_is_honoured_by_the_other_functions(rng, function):
    tensor = SymmetricTensor.from_dense(oracle.planted(rng, 8, 12, 4)[0])
    for limit in (2**k for k in range(18, 28)):
        with contextlib.suppress(TooLargeError):
            assert traced(lambda limit=limit: function(tensor, max_memory=limit))[1] <= limit
            return
    pytest.fail("every limit was refused")


def test_a_tight_limit_takes_the_leaner_path(rng, caplog):
    tensor = SymmetricTensor(rng.standard_normal(1820), 13, 4)
    with caplog.at_level(logging.DEBUG, "steroid"):
        assert steroid.decompose(tensor, max_memory=30e6).converged  # X alone would take 35 MB
    assert "iterative" in caplog.text
    assert "pass 2" in caplog.text


REFUSALS = """
import math, resource
import numpy as np, psutil, steroid
from steroid import SymmetricTensor as T
steroid.decompose(np.eye(2))
cap = psutil.Process().memory_info().vms + 2**29
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
sparse = T.from_entries(np.arange(200).reshape(25, 8), np.ones(25), 200)
view = T(np.broadcast_to(1.0, math.comb(207, 8)), 200, 8)
calls = [
    lambda: T.from_samples(np.ones((3, 200)), 8, implicit=False),
    lambda: sparse.values,
    lambda: sparse.to_dense(),
    lambda: view.norm(),
    lambda: steroid.embed(view),
    lambda: steroid.decompose(np.broadcast_to(1.0, (100,) * 6)),
    lambda: steroid.decompose(T(np.sin(np.arange(8855.0) ** 2), 20, 4), solver="symmetric"),
    lambda: steroid.decouple(" + ".join(f"x{i}^8" for i in range(200)), method="powers"),
]
for function in (steroid.decompose, steroid.low_rank, steroid.z_eigenpairs, steroid.pure_powers):
    calls += [lambda f=function: f(sparse), lambda f=function: f(view)]
for call in calls:
    try:
        call()
    except steroid.TooLargeError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the address-space limit is Linux's")
def test_refusal_under_a_memory_cap():
    done = subprocess.run([sys.executable, "-c", REFUSALS], capture_output=True, text=True, timeout=120)
    assert done.stdout.count("needs about") == 15, done.stderr


def test_the_cache_is_bounded():
    cache = Cache(100_000)
    for key in range(50):
        cache.remember(key, lambda: np.zeros(1000))
    assert cache.remember("huge", lambda: np.zeros(10**5)).size == 10**5
    kept = [key for key in [*range(50), "huge"] if cache.get(key) is not None]
    assert kept == list(range(39, 50))


def test_threads(rng):
    tensors = [random_tensor(rng, dim, order) for dim in (2, 3, 6) for order in (3, 4, 5)] * 3
    with ThreadPoolExecutor(6) as pool:
        for tensor, result in zip(tensors, pool.map(steroid.decompose, tensors), strict=True):
            assert_exact(tensor, result)


def test_progress_only_when_asked(rng, capsys):
    tensor = random_tensor(rng, 5, 4)
    steroid.decompose(tensor)
    assert tuple(capsys.readouterr()) == ("", "")
    steroid.decompose(tensor, solver="iterative", progress=True)
    assert "residual" in capsys.readouterr().err


LONG_RUN = """
import logging, signal, sys
import numpy as np, steroid
signal.signal(signal.SIGINT, signal.default_int_handler)
logging.basicConfig(stream=sys.stdout, level="DEBUG")
steroid.decompose(steroid.SymmetricTensor(np.random.default_rng(0).random(12650), 22, 4), method="tree")
print("finished")
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_stops_the_iterations():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-u", "-c", LONG_RUN], **pipes) as process:
        next(line for line in process.stdout if "iterating" in line)
        process.send_signal(signal.SIGINT)
        out, err = process.communicate(timeout=60)
    assert "KeyboardInterrupt" in err
    assert "finished" not in out
