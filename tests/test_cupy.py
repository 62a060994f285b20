"""What can be checked of the CuPy backend without a GPU. The contract suite also runs it on a stand-in."""

import ast
import ctypes
import inspect
import re
import shutil
import subprocess
from functools import reduce
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import cupy_stand_in
import libraries
import steroid
from oracle import ROOT

SOURCE = cupy_stand_in.load_module(cupy_stand_in.StandIn()).KRON_ROWS_SOURCE
needs_wheel = pytest.mark.skipif(not find_spec("cupy"), reason="the CuPy wheel is not installed")


@needs_wheel
def test_every_name_and_call_fits_the_real_wheel():
    import cupy
    import cupyx

    def resolve(node):
        root, *path = ast.unparse(node).split(".")
        return reduce(getattr, path, {"cupy": cupy, "cupyx": cupyx}[root])

    def is_cupys(node):
        return re.fullmatch(r"cupyx?(\.\w+)+", ast.unparse(node))

    nodes = list(ast.walk(ast.parse((ROOT / "backends/steroid_backends/cupy.py").read_text())))
    assert len([resolve(node) for node in nodes if isinstance(node, ast.Attribute) and is_cupys(node)]) > 15
    calls = [node for node in nodes if isinstance(node, ast.Call) and is_cupys(node.func)]
    for call in calls:
        if inspect.isfunction(function := resolve(call.func)):
            inspect.signature(function).bind(*call.args, **{keyword.arg: None for keyword in call.keywords})
    assert hasattr(cupy.ndarray, "mT")
    assert hasattr(cupy.cuda.MemoryPool, "free_bytes")
    # This module cannot be imported without the CUDA libraries, so read it.
    text = (Path(cupyx.__file__).parent / "scipy/linalg/_solve_triangular.py").read_text()
    assert re.search(r"def solve_triangular\(a, b, trans=0, lower=False", text)


@needs_wheel
def test_every_array_function_in_use_exists_for_cupy():
    import array_api_compat.cupy as xp

    text = "".join(path.read_text() for path in (ROOT / "steroid").rglob("*.py"))
    names = set(re.findall(r"\bxp\.((?:linalg\.)?\w+)", text))
    assert len(names) > 30
    for name in names:
        reduce(getattr, name.split("."), xp)


@needs_wheel
@pytest.mark.skipif(any(name == "cupy" for name, *_ in libraries.on_gpu()), reason="there is a device")
def test_no_device_is_an_error():
    assert "cupy" not in steroid.available_backends()
    with pytest.raises(steroid.BackendError, match="no CUDA device"):
        steroid.decompose(np.eye(2), backend="cupy")


@needs_wheel
@pytest.mark.parametrize("real", ["float", "double"])
def test_the_kernel_compiles_with_nvrtc(real):
    from cupy_backends.cuda.libs import nvrtc

    def compiled(source):
        program = nvrtc.createProgram(source, "kron_rows.cu", [], [])
        nvrtc.compileProgram(program, ["--gpu-architecture=sm_80"])
        return nvrtc.getCUBIN(program)

    assert b"kron_rows" in compiled(SOURCE.replace("REAL", real))
    with pytest.raises(nvrtc.NVRTCError):
        compiled(SOURCE)


@pytest.mark.skipif(not shutil.which("c++"), reason="needs a C++ compiler")
def test_the_kernel_computes_the_product_when_built_for_the_host(tmp_path, rng):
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

    stand_in = cupy_stand_in.StandIn()
    stand_in.kron_rows = launch
    left, right = rng.standard_normal((2, 3, 5)), rng.standard_normal((2, 4, 5))
    rows = np.array([0, 2, 2, 1]), np.array([3, 0, 1, 1])
    found = cupy_stand_in.make_backend(stand_in).kron_rows(left, right, *rows)
    np.testing.assert_array_equal(found, left[:, rows[0]] * right[:, rows[1]])


def test_eigh_is_chunked_and_a_single_matrix_goes_as_2d():
    stand_in = cupy_stand_in.StandIn()
    backend = cupy_stand_in.make_backend(stand_in, eigh_batch=4)
    backend.eigh(np.ones((1, 1, 2, 2)))
    backend.eigh(np.ones((2, 5, 2, 2)))
    assert stand_in.eigh_shapes == [(2, 2), (4, 2, 2), (4, 2, 2), (2, 2, 2)]


def test_work_happens_on_the_arrays_own_device():
    stand_in = cupy_stand_in.StandIn()
    assert cupy_stand_in.make_backend(stand_in).free_memory(SimpleNamespace(id=3)) == 2**32 + 5
    assert stand_in.devices == [3]
