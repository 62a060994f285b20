"""Checks against the real CuPy wheel. They need a process of their own, without the stand-in."""

import ast
import inspect
import re
from functools import reduce
from pathlib import Path

import numpy as np
import pytest

import steroid

cupy, cupyx = pytest.importorskip("cupy"), pytest.importorskip("cupyx")
SOURCE = pytest.importorskip("steroid_backends.cupy").KRON_ROWS_SOURCE
ROOT = Path(__file__).parents[2]


def test_every_name_and_call_fits_the_real_wheel():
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
    assert {"free_bytes", "used_bytes", "get_limit"} <= set(dir(cupy.cuda.MemoryPool))
    # This module cannot be imported without the CUDA libraries, so read it.
    text = (Path(cupyx.__file__).parent / "scipy/linalg/_solve_triangular.py").read_text()
    assert re.search(r"def solve_triangular\(a, b, trans=0, lower=False", text)


def test_every_array_function_in_use_exists_for_cupy():
    import array_api_compat.cupy as xp

    text = "".join(path.read_text() for path in (ROOT / "steroid").rglob("*.py"))
    names = set(re.findall(r"\bxp\.((?:linalg\.)?\w+)", text))
    assert len(names) > 30
    for name in names:
        reduce(getattr, name.split("."), xp)


@pytest.mark.skipif(cupy.is_available(), reason="there is a device")
def test_no_device_is_an_error():
    assert "cupy" not in steroid.available_backends()
    with pytest.raises(steroid.BackendError, match="no CUDA device"):
        steroid.decompose(np.eye(2), backend="cupy")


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
