"""The compiled kernels, against LAPACK and the portable loops."""

import os
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import torch

import oracle
import steroid
from steroid import Status, SymmetricTensor
from steroid._cli.main import main
from steroid._core import compiled
from steroid._core.registry import resolve

pytestmark = pytest.mark.filterwarnings("ignore::steroid.ConvergenceWarning")


def fibres(rng, count, dim, order, dtype=float):
    points = rng.standard_normal((count, 5, dim))
    points *= np.array([1, 0.9, 0.8, 0.5, 0.4])[:, None] / np.linalg.norm(points, axis=-1, keepdims=True)
    values = SymmetricTensor.from_samples(points, order).values
    return SymmetricTensor((values + 0.002 * rng.standard_normal(values.shape)).astype(dtype), dim, order)


def python(code, **variables):
    return subprocess.run([sys.executable, "-c", code], env=os.environ | variables, check=True)


@pytest.mark.parametrize("size", [1, 2, 3, 6, 16, 17])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_eigh(rng, size, dtype):
    matrices = oracle.random_tensor(rng, size, 2, (11,)).astype(dtype)
    matrices[:5] = [
        0 * matrices[0],
        np.eye(size),
        np.ones((size, size)),
        1e30 * matrices[3],
        1e-30 * matrices[4],
    ]
    matrices.flags.writeable = False
    (values, vectors), tol = resolve("numba").eigh(matrices), 100 * np.finfo(dtype).eps
    assert values.dtype == vectors.dtype == dtype
    scales = np.abs(matrices).max(axis=(1, 2), keepdims=True) + 1e-37
    np.testing.assert_allclose(values / scales[:, 0], np.linalg.eigvalsh(matrices / scales), atol=size * tol)
    alone = resolve("numba").eigvalsh(matrices) / scales[:, 0]
    np.testing.assert_allclose(alone, np.linalg.eigvalsh(matrices / scales), atol=size * tol)
    np.testing.assert_allclose(vectors * values[:, None] @ vectors.mT / scales, matrices / scales, atol=tol)
    np.testing.assert_allclose(vectors.mT @ vectors, np.broadcast_to(np.eye(size), vectors.shape), atol=tol)


@pytest.mark.parametrize("size", [2, 15, 48, 49])
def test_solve(rng, size):
    roots, targets = rng.standard_normal((9, size, 2 * size)), rng.standard_normal((9, size, 2))
    matrices = roots @ roots.mT
    matrices[4] = np.eye(size)[::-1]  # indefinite, with a zero pivot
    np.testing.assert_allclose(matrices @ resolve("numba").solve(matrices, targets), targets, atol=1e-12)


@pytest.mark.parametrize(
    ("dim", "order", "rank"),
    [(3, 4, 1), (3, 4, 2), (3, 4, 3), (3, 5, 3), (3, 8, 3), (2, 7, 2), (3, 3, 2), (4, 4, 2)],
)
@pytest.mark.parametrize("nonnegative", [False, True])
def test_terms_are_the_portable_ones(rng, dim, order, rank, nonnegative):
    field = fibres(rng, 101, dim, order)
    fast, plain = (
        steroid.low_rank(field, rank, nonnegative=nonnegative, backend=own) for own in ("numba", "numpy")
    )
    np.testing.assert_allclose(fast.residual, plain.residual, atol=1e-8)
    np.testing.assert_array_equal(fast.status, plain.status)
    errors = (field.to_dense() - fast.to_dense()).reshape(101, -1)
    np.testing.assert_allclose(np.linalg.norm(errors, axis=1) / field.norm(), fast.residual, atol=1e-12)


@pytest.mark.parametrize(("dim", "order"), [(2, 5), (3, 3), (3, 4), (3, 8), (4, 4)])
@pytest.mark.parametrize("which", ["largest", "smallest"])
def test_extremes_are_the_portable_ones(rng, dim, order, which):
    field = fibres(rng, 21, dim, order)
    fast, plain = (steroid.z_eigenpairs(field, 3, which=which, backend=own) for own in ("numba", "numpy"))
    np.testing.assert_allclose(fast.values, plain.values, atol=1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("rank", [1, 2, None])
def test_hard_tensors_get_the_portable_status(dtype, rank):
    forms = ["x^4", "x^4 + y^4 + z^4", "(x^2 + y^2 + z^2)^2", "x^3 y", "-x^4 - 1e-3 y^4", "1e30 (x + z)^4"]
    maps = [steroid.PolynomialMap.parse(form, variables=list("xyz")) for form in forms]
    values = [SymmetricTensor.from_polynomial(own).values for own in maps]
    field = SymmetricTensor(np.array([0 * values[0], *values], dtype), 3, 4)
    fast, plain = (steroid.low_rank(field, rank, backend=own) for own in ("numba", "numpy"))
    assert fast.weights.dtype == dtype
    np.testing.assert_array_equal(fast.status, plain.status)
    np.testing.assert_allclose(fast.residual, plain.residual, atol=2e-3)
    assert (fast.status[4] == Status.REGULARIZED) == (rank == 2)


@pytest.mark.parametrize(
    "call", [partial(steroid.low_rank, rank=3), partial(steroid.z_eigenpairs, count=2), steroid.decompose]
)
def test_a_result_depends_on_neither_workers_nor_neighbours(rng, call):
    field, call = fibres(rng, 2003, 3, 4), partial(call, backend="numba", max_memory=2**25)
    one, two = (call(field, workers=workers) for workers in (1, 2))
    np.testing.assert_array_equal(one.vectors, two.vectors)
    shuffled = call(SymmetricTensor(field.values[order := rng.permutation(2003)], 3, 4))
    np.testing.assert_allclose(shuffled.vectors, one.vectors[order], atol=1e-7)


def test_a_large_field_takes_the_kernels_unasked_also_from_torch(rng, monkeypatch):
    loops, seen = resolve("numba").compiled_loops, []
    monkeypatch.setattr(loops, "prepare", lambda: seen.append(True))
    values = torch.tensor(fibres(rng, 20_000, 3, 4).values, requires_grad=True)
    steroid.low_rank(SymmetricTensor(values[1:].detach().numpy(), 3, 4), 1)
    assert not seen
    result = steroid.low_rank(SymmetricTensor(values, 3, 4), 1)
    assert seen
    [fast] = torch.autograd.grad(result.weights.sum(), values)
    [plain] = torch.autograd.grad(
        steroid.low_rank(SymmetricTensor(values[:50], 3, 4), 1).weights.sum(), values
    )
    torch.testing.assert_close(fast[:50], plain[:50])


def test_small_calls_never_import_numba():
    python(
        "import sys, numpy, steroid; steroid.low_rank(numpy.ones((500, 3, 3, 3)), 2, order=3); "
        "assert 'numba' not in sys.modules"
    )


def test_a_field_is_solved_where_numba_cannot_compile():
    python(
        "import numpy, steroid; field = steroid.SymmetricTensor(numpy.ones((20_000, 15)), 3, 4); "
        "assert numpy.allclose(steroid.low_rank(field, 1).weights, 9)",
        NUMBA_DISABLE_JIT="1",
    )


def test_kernels_work_where_no_cache_can_be_written():
    python(
        "import numba.core.caching as caching, numpy; caching.CacheImpl._locator_classes = []; "
        "from steroid_backends._compiled import linalg, loops; assert linalg.solve.stats.cache_path is None; "
        "assert loops.solve(numpy.full((1, 1, 1), 2.0), numpy.ones((1, 1, 1)))[0] == 0.5"
    )


def test_the_command_line_says_once_that_numba_would_help(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(compiled, "is_installed", lambda: False)
    for count, hints in ((19_999, 0), (20_000, 1)):
        steroid.save(tmp_path / "field.npz", SymmetricTensor(np.ones((count, 15)), 3, 4))
        assert main(["low-rank", str(tmp_path / "field.npz"), "--rank", "1"]) == 0
        assert capsys.readouterr().err.count("'fast' extra") == hints
