import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import pytest

from tests.devices import simulator


@pytest.fixture(scope="module")
def simulate():
    """Call a function in the one process that has the simulated device."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), simulator.register) as pool:
        yield lambda job, *arguments: pool.submit(job, *arguments).result()


@pytest.fixture
def on_both(request):
    """Give ``job(device, ...)`` for the other device, real or simulated, and for the CPU."""
    real = os.environ.get("ADAPTKIT_TEST_DEVICE", "cpu")
    if real != "cpu":
        return lambda job, *arguments: [job(device, *arguments) for device in (real, "cpu")]
    simulate = request.getfixturevalue("simulate")
    return lambda job, *arguments: [
        simulate(job, device, *arguments) for device in (simulator.NAME, "cpu")
    ]
