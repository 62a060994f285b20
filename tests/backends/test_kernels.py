"""The kernels of every backend, and the choice between backends."""

import subprocess
import sys

import array_api_strict
import numpy as np
import pytest
import torch

import oracle
import steroid
from libraries import host
from steroid import BackendError, InputError
from steroid._core.registry import native_backend
from steroid._core.workspace import Workspace
from steroid_backends.numpy import NumPyBackend
from steroid_backends.torch import TorchBackend


@pytest.fixture
def backend(lib):
    like = lib.array([0])
    with (found := native_backend(like)).scope(like.device):
        yield found


@pytest.mark.parametrize("batch", [(), (1,), (3,)])
@pytest.mark.parametrize("shape", [(5, 5), (7, 4), (4, 7)])
def test_lstsq_on_rank_deficient_systems(lib, backend, rng, batch, shape):
    matrices = rng.standard_normal((*batch, shape[0], 3)) @ rng.standard_normal((*batch, 3, shape[1]))
    targets = rng.standard_normal((*batch, shape[0], 2))
    found = backend.lstsq(lib.array(matrices), lib.array(targets), lib.tol)
    np.testing.assert_allclose(host(found), np.linalg.pinv(matrices, 1e-10) @ targets, atol=100 * lib.tol)


@pytest.mark.parametrize("batch", [(), (1,), (3,)])
@pytest.mark.parametrize("size", [4, 60])
@pytest.mark.parametrize("sign", [1, -1])
def test_factorize_also_when_cholesky_fails(lib, backend, rng, batch, size, sign):
    noise = rng.standard_normal((*batch, size, size))
    matrices, targets = (
        noise + noise.mT + sign * 3 * size * np.eye(size),
        rng.standard_normal((*batch, size, 2)),
    )
    found = backend.factorize(lib.array(matrices))(lib.array(targets))
    np.testing.assert_allclose(matrices @ host(found), targets, atol=lib.tol)


@pytest.mark.parametrize("batch", [(), (1,), (2, 3), (6000,)])
def test_eigh(lib, backend, rng, batch):
    matrices = oracle.random_tensor(rng, 3, 2, batch)
    values, vectors = map(host, backend.eigh(lib.array(matrices)))
    np.testing.assert_allclose(vectors * values[..., None, :] @ vectors.mT, matrices, atol=lib.tol)


@pytest.mark.parametrize("batch", [(), (2,)])
def test_a_singular_matrix_does_not_raise(lib, backend, batch):
    solve = backend.factorize(lib.array(np.ones((*batch, 3, 3))))
    assert solve(lib.array(np.ones((*batch, 3, 1)))).shape == (*batch, 3, 1)


@pytest.mark.parametrize("shape", [(200, 40, 5), (200, 5, 40), (30, 6, 6)])
def test_factorisations_of_many_matrices(lib, backend, rng, shape):
    matrices = rng.standard_normal((*shape[:2], 3)) @ rng.standard_normal((shape[0], 3, shape[2]))
    matrices[0], targets = 0, rng.standard_normal((*shape[:2], 1))
    (basis, triangle), (left, values, right) = (
        map(host, split(lib.array(matrices))) for split in (backend.qr, backend.svd)
    )
    for found in (basis @ triangle, left * values[:, None, :] @ right):
        np.testing.assert_allclose(found, matrices, atol=10 * lib.tol)
    for columns in (basis, left, right.mT):
        np.testing.assert_allclose(columns.mT @ columns - np.eye(min(shape[1:])), 0, atol=lib.tol)
    assert not np.tril(triangle, -1).any()
    found = backend.lstsq(lib.array(matrices), lib.array(targets), lib.tol)
    np.testing.assert_allclose(host(found), np.linalg.pinv(matrices, 1e-10) @ targets, atol=100 * lib.tol)


def test_gram(lib, backend, rng):
    matrices = rng.standard_normal((2, 300, 4))
    np.testing.assert_allclose(host(backend.gram(lib.array(matrices))), matrices @ matrices.mT, atol=lib.tol)


def test_kron_rows(lib, backend, rng):
    left, right, rows = rng.standard_normal((2, 5, 3)), rng.standard_normal((2, 4, 5)), np.array([1, 4, 11])
    found = backend.kron_rows(
        lib.array(left).mT, lib.array(right), lib.convert(rows // 4), lib.convert(rows % 4)
    )
    np.testing.assert_allclose(
        host(found), np.einsum("bri,bjr->bijr", left, right).reshape(2, 12, 5)[:, rows], rtol=1e-6
    )


@pytest.mark.parametrize(
    "name", ["numpy", "torch", "portable", TorchBackend(eigh_batch=2)], ids=lambda b: str(b)[:8]
)
def test_the_result_comes_home_from_any_backend(lib, rng, name):
    tensor = lib.array(oracle.random_tensor(rng, 3, 3))
    result = steroid.decompose(tensor, backend=name)
    lib.assert_owns(result.weights, result.vectors)
    oracle.assert_exact(tensor, result, lib.tol)


def test_the_chosen_backend_does_the_work(monkeypatch):
    calls, eigh = [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda matrices: calls.append(1) or eigh(matrices))
    steroid.decompose(np.eye(2))
    assert not calls
    steroid.decompose(np.eye(2)[::-1, ::-1], backend="torch")
    assert calls


def test_a_device_without_float64(rng):
    device = array_api_strict.Device("no_float64")
    tensor = array_api_strict.asarray(oracle.random_tensor(rng, 3, 4).astype("float32"), device=device)
    result = steroid.decompose(tensor)
    assert result.weights.device == device
    assert oracle.residual(tensor, result) <= 1e-5


def test_points_of_another_library_are_refused():
    with pytest.raises(InputError, match="torch array"):
        steroid.decompose(np.eye(2))(torch.ones(1, 2))


@pytest.mark.parametrize(("choice", "cause"), [("jacks", "unknown.*numpy"), (3, "not a backend")])
def test_bad_choices(choice, cause):
    with pytest.raises(BackendError, match=cause):
        steroid.decompose(np.eye(2), backend=choice)


def test_a_name_is_registered_once():
    with pytest.raises(BackendError, match="already"):
        steroid.register_backend("numpy", steroid.PortableBackend())


def run(code, folder=None):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=folder)
    return done.stdout + done.stderr


def test_a_missing_library_says_what_to_install(tmp_path):
    (tmp_path / "torch.py").write_text("raise ModuleNotFoundError('no torch here', name='torch')")
    output = run("import steroid; steroid.decompose([1], backend='torch')", tmp_path)
    assert "BackendError" in output
    assert "install torch" in output


def test_an_entry_point_is_found(tmp_path):
    (tmp_path / "loud.py").write_text(
        "import steroid\n"
        "class Loud(steroid.PortableBackend):\n"
        "    def eigh(self, matrices):\n"
        "        print('loud eigh')\n"
        "        return super().eigh(matrices)\n"
    )
    info = tmp_path / "loud-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: loud\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("[steroid.backends]\nloud = loud:Loud\n")
    output = run(
        "import steroid; print(steroid.decompose([[2, 0], [0, 1]], backend='loud').weights)", tmp_path
    )
    assert output == "loud eigh\n[2. 1.]\n"


def test_no_optional_library_is_loaded():
    heavy = {"torch", "cupy", "jax", "dask", "sympy", "matplotlib", "tqdm", "sklearn"}
    assert (
        run(f"import sys, steroid; steroid.decompose([[1]]); print(set(sys.modules) & {heavy})") == "set()\n"
    )


@pytest.mark.parametrize("batch", [3, 200])
def test_numpy_kernels_in_either_layout(rng, batch):
    backend, rows = NumPyBackend(), np.array([2, 0, 2])
    plain, right = rng.standard_normal((batch, 4, 3)), rng.standard_normal((batch, 3, 4))
    for array in (plain, backend.batch_last(plain)):
        for axis in (0, 1, 2):
            np.testing.assert_array_equal(backend.take(array, rows, axis), plain.take(rows, axis))
        np.testing.assert_allclose(backend.matmul(right, array), right @ plain, atol=1e-14)
        np.testing.assert_array_equal(
            backend.outer(array[:, :1, :1], np.eye(2)), plain[:, :1, :1] * np.eye(2)
        )
        np.testing.assert_array_equal(backend.kron_rows(array, array, rows, rows), plain[:, rows] ** 2)
        matrices = backend.matmul(array, array.mT) + np.eye(4)
        np.testing.assert_allclose(matrices @ backend.solve(matrices, array), plain, atol=1e-12)


def test_gathers(lib, rng):
    plain, indices = host(lib.array(rng.standard_normal((2, 3, 4)))), rng.integers(3, size=(2, 1, 5))
    array = lib.array(plain)
    ws = Workspace.of(array)
    with ws.scope():
        taken, along = ws.take(array, ws.from_host(indices), 1), ws.take_along(array, ws.from_host(indices))
    np.testing.assert_array_equal(host(taken), plain.take(indices, 1))
    np.testing.assert_array_equal(host(along), np.take_along_axis(plain, indices, -1))
