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

# Stand-ins take each operation through Python, so outside these files each runs in one precision.
ON_EVERY_DEVICE = ("test_backends", "test_contracts")
SLOW = ("simulated-device-float32", "without-float64-float32", "cupy-stand-in-float32")


def pytest_addoption(parser):
    parser.addoption("--require-gpu", action="store_true", help="fail unless a CUDA device is found")


def pytest_configure(config):
    if config.getoption("--require-gpu", default=False) and not libraries.on_gpu():
        raise pytest.UsageError("no CUDA device was found by PyTorch or CuPy")


@pytest.fixture
def rng():
    return np.random.default_rng(2014)


def pytest_generate_tests(metafunc):
    """`lib` is each array library and device that is present, in float32 and float64; `lib64` in the second."""
    everywhere = metafunc.module.__name__.rpartition(".")[2] in ON_EVERY_DEVICE
    chosen = [lib for lib in libraries.every() if everywhere or str(lib) not in SLOW]
    for name, own in (("lib", chosen), ("lib64", [lib for lib in chosen if lib.dtype == "float64"])):
        if name in metafunc.fixturenames:
            metafunc.parametrize(name, own, ids=str)
