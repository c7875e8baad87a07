import gc
import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

from adaptkit.adaptation import steps
from adaptkit.data import synthetic
from adaptkit.training import EMTrainer, GMMRecipe, train

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# Without a GPU the kernels are interpreted. Triton reads this when it is first imported.
os.environ["TRITON_INTERPRET"] = "0" if os.environ.get("ADAPTKIT_TEST_DEVICE") == "cuda" else "1"


def pytest_collection_finish():
    """As in the command, searching the libraries' objects for cycles would take much time."""
    gc.freeze()
    gc.set_threshold(100_000)


@pytest.fixture(autouse=True, scope="session")
def _private_cache(tmp_path_factory):
    os.environ["ADAPTKIT_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def corpora():
    """The folder that holds an4/, fsdd/ and noise/."""
    root = os.environ.get("ADAPTKIT_CORPORA")
    if not root:
        pytest.skip("needs real speech: set ADAPTKIT_CORPORA")
    return Path(root)


@pytest.fixture(scope="session")
def digits():
    """A small task of synthetic digit strings."""
    return synthetic(train_speakers=6, test_speakers=2, utterances=8)


@pytest.fixture(scope="session")
def digit_model(digits):
    """A small whole-word model of ``digits``. Tests share it, so copy it before changing it."""
    recipe = GMMRecipe(em=EMTrainer(gaussians=2, silence_gaussians=2), iterations=3)
    return train(digits.train, recipe=recipe, device="cpu")


@pytest.fixture
def sooner(monkeypatch):
    """Let a step of ``auto`` be taken from so many seconds of speech."""

    def lower(name, seconds):
        rows = [row._replace(seconds=seconds) if row.name == name else row for row in steps.STEPS]
        monkeypatch.setattr(steps, "STEPS", rows)

    return lower
