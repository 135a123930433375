import gc
import os
from unittest import mock

import pytest
import torch
from hypothesis import HealthCheck, settings

from torchpolar.design.reliability.tables import ErrorTables

# No deadlines: a kernel's first call compiles it.
settings.register_profile(
    "quick", max_examples=40, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.register_profile("thorough", settings.get_profile("quick"), max_examples=2000)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="the device on which to test the modules, such as cuda")


def pytest_configure():
    if "PYTEST_XDIST_WORKER" in os.environ:
        torch.set_num_threads(1)


def pytest_collection_finish():
    """A full collection of garbage would walk the million objects of torch, Numba and Lightning."""
    gc.freeze()
    gc.set_threshold(20_000, 20, 50)


@pytest.fixture(scope="session", autouse=True)
def _shared_density_evolution():
    """Many tests design lattices of one length, whose tables hold the same noise levels."""
    evolve, known = ErrorTables.errors, {}

    def errors(tables, sigma):
        if (key := (tables.n, tables.shortened.tobytes(), sigma)) not in known:
            known[key] = evolve(tables, sigma)
        return known[key].copy()

    with mock.patch.object(ErrorTables, "errors", errors):
        yield


@pytest.fixture
def device(request):
    return torch.device(request.config.getoption("--device"))


@pytest.fixture
def generator(device):
    return torch.Generator(device).manual_seed(0)


@pytest.fixture(params=["tensor", "auto"])
def backend(request):
    """The definition, and the device's kernel."""
    return request.param


@pytest.fixture
def threads():
    """Sets torch's number of threads, for this test only."""
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)
