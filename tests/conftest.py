import gc

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import libraries

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

collect_ignore = ["cupy_stand_in.py", "real_cupy", "simulated_device.py"]  # not to be imported twice

# Stand-ins take each operation through Python, so only the contracts run on all of them.
CONTRACTS = ("test_kernels", "test_contracts")
ONLY_FOR_CONTRACTS = ("simulated-device-float32", "without-float64-float32", "cupy-stand-in-float32")
NOT_FOR_LONG_SEARCHES = ("simulated-device-float64", "strict-float32")
LONG_SEARCHES = (
    "test_fields",
    "test_noise",
    "test_samples",
    "test_scale",
    "test_sparse",
    "test_status",
    "test_init",
    "test_truth",
)


def pytest_addoption(parser):
    parser.addoption("--require-gpu", action="store_true", help="fail unless a CUDA device is found")


def pytest_configure(config):
    if config.getoption("--require-gpu", default=False) and not libraries.on_gpu():
        raise pytest.UsageError("no CUDA device was found by PyTorch or CuPy")


def pytest_collection_finish():
    """The garbage collector would otherwise walk through PyTorch's and JAX's modules again and again."""
    gc.freeze()


@pytest.fixture
def rng():
    return np.random.default_rng(2014)


def pytest_generate_tests(metafunc):
    """`lib` is each array library and device that is present, in both precisions; `lib64` in float64."""
    module = metafunc.module.__name__.rpartition(".")[2]
    left_out = ONLY_FOR_CONTRACTS + NOT_FOR_LONG_SEARCHES * (module in LONG_SEARCHES)
    chosen = [lib for lib in libraries.every() if module in CONTRACTS or str(lib) not in left_out]
    for name, own in (("lib", chosen), ("lib64", [lib for lib in chosen if lib.dtype == "float64"])):
        if name in metafunc.fixturenames:
            metafunc.parametrize(name, own, ids=str)
