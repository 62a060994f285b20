"""A NumPy-backed stand-in for CuPy. It is not CuPy: it only lets the backend's own logic run without a GPU.

It copies the habits that the backend must cope with: Cholesky fails silently unless told to raise,
`lstsq` takes no batches, and `eigh` fails on a large batch.
"""

import importlib.util
import sys
from contextlib import contextmanager
from types import SimpleNamespace
from unittest import mock

import numpy as np
import scipy.linalg

LARGEST_BATCH = 5000


class StandIn:
    def __init__(self):
        self.raising, self.devices, self.eigh_shapes = False, [], []
        linalg = SimpleNamespace(eigh=self.eigh, lstsq=self.lstsq, cholesky=self.cholesky)
        cupy = SimpleNamespace(
            linalg=linalg,
            RawKernel=lambda source, name: self.kron_rows,
            is_available=lambda: True,
            asnumpy=np.asarray,
            cuda=SimpleNamespace(
                Device=self.device, runtime=SimpleNamespace(memGetInfo=lambda: (2**32, 2**33))
            ),
            get_default_memory_pool=lambda: SimpleNamespace(free_bytes=lambda: 5),
            **{
                name: getattr(np, name)
                for name in (
                    "ndarray",
                    "asarray",
                    "ascontiguousarray",
                    "concatenate",
                    "empty",
                    "zeros",
                    "add",
                )
            },
        )
        self.modules = {
            "cupy": cupy,
            "cupyx": SimpleNamespace(errstate=self.errstate),
            "cupyx.scipy.linalg": SimpleNamespace(solve_triangular=scipy.linalg.solve_triangular),
        }

    @contextmanager
    def device(self, number):
        self.devices.append(number)
        yield

    @contextmanager
    def errstate(self, *, linalg):
        self.raising = linalg == "raise"
        try:
            yield
        finally:
            self.raising = False

    def eigh(self, matrices):
        self.eigh_shapes = [*self.eigh_shapes[-9:], matrices.shape]
        assert matrices.ndim == 2 or len(matrices) <= LARGEST_BATCH
        return np.linalg.eigh(matrices)

    def lstsq(self, matrix, target, rcond):
        assert matrix.ndim == 2
        assert 0 < rcond < 1
        return np.linalg.lstsq(matrix, target, rcond)

    def cholesky(self, matrix):
        try:
            return np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            if self.raising:
                raise
            return np.eye(len(matrix), dtype=matrix.dtype)

    def kron_rows(self, grid, block, arguments):
        left, right, left_rows, right_rows, product, left_height, right_height, height, width, size = (
            arguments
        )
        assert all(array.flags.c_contiguous for array in arguments[:5])
        assert all(item.dtype == np.int64 for item in (left_rows, right_rows, *arguments[5:]))
        assert left.dtype == right.dtype == product.dtype
        assert size == product.size and grid[0] >= 1
        left, right = left.reshape(-1, left_height, width), right.reshape(-1, right_height, width)
        product.reshape(-1, height, width)[...] = left[:, left_rows] * right[:, right_rows]


@contextmanager
def _installed(modules):
    before = {name: sys.modules.get(name) for name in modules}
    sys.modules.update(modules)
    try:
        yield
    finally:
        for name, module in before.items():
            sys.modules.pop(name) if module is None else sys.modules.update({name: module})


def load_module(stand_in):
    """A private copy of the backend's module, bound to the stand-in."""
    spec = importlib.util.find_spec("steroid_backends.cupy")
    module = importlib.util.module_from_spec(spec)
    with _installed(stand_in.modules):
        spec.loader.exec_module(module)
    return module


def make_backend(stand_in=None, **options):
    stand_in = stand_in or StandIn()

    class Backend(load_module(stand_in).CuPyBackend):
        def scope(self, device):
            return super().scope(mock.Mock(id=0) if device == "cpu" else device)

        def factorize(self, matrices):
            with _installed(stand_in.modules):
                return super().factorize(matrices)

    return Backend(**options)
