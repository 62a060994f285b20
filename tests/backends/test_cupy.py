"""What can be checked of the CuPy backend without a GPU. The contract suite also runs it on a stand-in."""

import ctypes
import shutil
import subprocess
import sys

import numpy as np
import pytest

import libraries
import oracle
import steroid
from cupy_stand_in import Device, kernel, ndarray, state
from steroid_backends.cupy import KRON_ROWS_SOURCE as SOURCE
from steroid_backends.cupy import CuPyBackend

pytestmark = pytest.mark.skipif(libraries.HAS_DRIVER, reason="there is a device, and no stand-in")


def test_against_the_real_wheel():
    folder = oracle.ROOT / "tests/real_cupy"
    command = ["-m", "pytest", "-q", "--confcutdir", folder, folder / "check_wheel.py"]
    done = subprocess.run([sys.executable, *command], capture_output=True, text=True)
    assert done.returncode == 0 or "could not import 'cupy'" in done.stdout, done.stdout


@pytest.mark.skipif(not shutil.which("c++"), reason="needs a C++ compiler")
def test_the_kernel_computes_the_product_when_built_for_the_host(tmp_path, rng, monkeypatch):
    prelude = "#define __global__\n#define REAL double\n"
    prelude += "struct {int x;} gridDim{2}, blockDim{3}, blockIdx, threadIdx;\n"
    setter = 'extern "C" void become(int block, int thread) { blockIdx.x = block; threadIdx.x = thread; }'
    (tmp_path / "kernel.cpp").write_text(prelude + SOURCE + setter)
    subprocess.run(
        ["c++", "-std=c++17", "-shared", "-fPIC", "kernel.cpp", "-o", "kernel.so"], cwd=tmp_path, check=True
    )
    built = ctypes.CDLL(str(tmp_path / "kernel.so"))

    def launch(grid, block, arguments):
        values = [ctypes.c_void_p(a.ctypes.data) if a.ndim else ctypes.c_longlong(int(a)) for a in arguments]
        for place in np.ndindex(2, 3):
            built.become(*place)
            built.kron_rows(*values)

    monkeypatch.setattr(sys.modules["cupy"], "RawKernel", lambda source, name: kernel(launch))
    left, right = rng.standard_normal((2, 3, 5)), rng.standard_normal((2, 4, 5))
    rows = np.array([0, 2, 2, 1]), np.array([3, 0, 1, 1])
    found = CuPyBackend().kron_rows(*map(ndarray, (left, right, *rows))).get()
    np.testing.assert_array_equal(found, left[:, rows[0]] * right[:, rows[1]])


def test_eigh_is_chunked_and_a_single_matrix_goes_as_2d():
    backend = CuPyBackend(eigh_batch=4)
    backend.eigh(ndarray(np.ones((1, 1, 2, 2))))
    backend.eigh(ndarray(np.ones((2, 5, 2, 2))))
    assert state.eigh_shapes[-4:] == [(2, 2), (4, 2, 2), (4, 2, 2), (2, 2, 2)]


def test_free_memory_is_that_of_the_arrays_device_and_of_the_pools_limit(monkeypatch):
    assert CuPyBackend().free_memory(Device(3)) == 2**32 + 3 + 5
    monkeypatch.setattr(state, "limit", 1000)
    assert CuPyBackend().free_memory(Device(3)) == 900


def test_a_driver_without_the_toolkit(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupyx.scipy.linalg", None)
    with pytest.raises(steroid.BackendError, match="ctk"):
        CuPyBackend()


def test_the_stand_in_is_strict():
    with pytest.raises(TypeError, match="Implicit"):
        np.asarray(ndarray([1.0]))
    with pytest.raises(TypeError, match="Unsupported"):
        ndarray([1.0]) + np.ones(1)
    with pytest.raises(ValueError, match="current"):
        ndarray([1.0], device=1) + 1
