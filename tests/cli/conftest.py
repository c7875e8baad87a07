import pytest

from adaptkit.cli.main import main
from adaptkit.data import write_manifest


@pytest.fixture(scope="session")
def files(digits, digit_model, tmp_path_factory):
    """Manifests and a model, under a name that Hydra's own parser would refuse."""
    folder = tmp_path_factory.mktemp("cli") / "données (1), [a=b]'s"
    for name in ("train", "adapt", "test"):
        write_manifest(getattr(digits, name), folder / f"{name}.csv")
    digit_model.save(folder / "model")
    return folder


@pytest.fixture
def adaptkit(capsys, tmp_path, monkeypatch):
    """Run a command in an empty folder, check its exit code, and give what it printed."""
    monkeypatch.chdir(tmp_path)

    def call(*words, status=0, **settings):
        code = 0
        try:
            main([*words, *(f"{key}={value}" for key, value in settings.items())])
        except SystemExit as stop:
            code = stop.code
        printed = "".join(capsys.readouterr())
        assert code == status, printed
        return printed

    return call
