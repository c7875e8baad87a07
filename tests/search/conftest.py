import pytest
import torch

from tests.search.cases import DEVICE, HAS_TRITON


@pytest.fixture(autouse=True, scope="session")
def _device_is_present():
    if DEVICE == "cuda" and not (torch.cuda.is_available() and HAS_TRITON):
        pytest.exit("ADAPTKIT_TEST_DEVICE=cuda needs a GPU that torch can see, and Triton.", 1)


@pytest.fixture(autouse=True)
def watcher(monkeypatch):
    """Check every access that an interpreted kernel makes, in every test."""
    if DEVICE != "cpu" or not HAS_TRITON:
        return None
    from tests.search.watcher import Watcher

    return Watcher(monkeypatch)
