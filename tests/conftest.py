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


def pytest_addoption(parser):
    parser.addoption("--require-gpu", action="store_true", help="fail unless a CUDA device is found")


def pytest_configure(config):
    if config.getoption("--require-gpu", default=False) and not libraries.on_gpu():
        raise pytest.UsageError("no CUDA device was found by PyTorch or CuPy")


@pytest.fixture
def rng():
    return np.random.default_rng(2014)


@pytest.fixture(params=libraries.every(), ids=str)
def lib(request):
    """Each array library and device that is present, in float32 and float64."""
    return request.param


@pytest.fixture(params=[lib for lib in libraries.every() if lib.dtype == "float64"], ids=str)
def lib64(request):
    return request.param
