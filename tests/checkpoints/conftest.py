import pytest

from tests.cli.conftest import adaptkit  # noqa: F401


@pytest.fixture(scope="session")
def checkpoint(tmp_path_factory):
    from tests.checkpoints import tiny

    return tiny.save(tmp_path_factory.mktemp("checkpoint"))
