"""Resuming, and sharing a run among processes."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from torch.testing import assert_close

from adaptkit import AcousticModel, InputError, read_corpus, train
from adaptkit.data import write_manifest
from adaptkit.training import EMTrainer, GMMRecipe, metrics

RECIPE = GMMRecipe(em=EMTrainer(gaussians=2, silence_gaussians=2), iterations=1)
SETTINGS = ["recipe.em.gaussians=2", "recipe.em.silence_gaussians=2", "recipe.iterations=1"]


@pytest.fixture(scope="module")
def whole(digits, tmp_path_factory):
    """A folder with train.csv, and the model of an undisturbed run."""
    folder = tmp_path_factory.mktemp("whole")
    write_manifest(digits.train, folder / "train.csv")
    train(read_corpus(folder / "train.csv"), recipe=RECIPE, out=folder / "model", device="cpu")
    return folder


def test_a_run_stopped_again_and_again_ends_the_same(whole, tmp_path, monkeypatch):
    save, saved = AcousticModel.save, []

    def stop_at_every_third(model, folder):
        saved.append(Path(folder).name)
        save(model, folder)
        if len(saved) % 3 == 0:
            raise KeyboardInterrupt

    monkeypatch.setattr(AcousticModel, "save", stop_at_every_third)
    for _ in range(20):
        try:
            train(read_corpus(whole / "train.csv"), recipe=RECIPE, out=tmp_path / "m", device="cpu")
            break
        except KeyboardInterrupt:
            continue
    resumed, expected = AcousticModel.load(tmp_path / "m"), AcousticModel.load(whole / "model")
    assert saved.count("step-001") == 1 and saved.count("step-003") == 2
    assert (resumed.fingerprint(), resumed.weights) == (expected.fingerprint(), expected.weights)
    assert metrics.read_metrics(tmp_path / "m") == metrics.read_metrics(whole / "model")
    assert [path.name for path in tmp_path.iterdir()] == ["m"]


def test_other_settings_do_not_resume(whole, tmp_path, monkeypatch, caplog):
    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(EMTrainer, "iterate", stop)
    for states in (4, 5):
        with pytest.raises(KeyboardInterrupt):
            train(
                read_corpus(whole / "train.csv"), None, GMMRecipe(states=states), out=tmp_path / "m"
            )
    assert "starts afresh" in caplog.text
    assert AcousticModel.load(tmp_path / "m.checkpoints/step-001").units.lengths["one"] == 5


def test_metrics_reach_tensorboard(whole):
    events = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    logged = events.EventAccumulator(str(whole / "model/tensorboard")).Reload()
    rows = [row for row in metrics.read_metrics(whole / "model") if row["stage"] == "em"]
    expected = [row["log_likelihood"] for row in rows]
    assert [each.value for each in logged.Scalars("em/log_likelihood")] == pytest.approx(expected)


def test_two_processes_match_one(whole, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    torchrun += ["--master-addr=127.0.0.1", f"--master-port={port}", "-m", "adaptkit", "train"]
    paths = [f"data={whole / 'train.csv'}", f"out={tmp_path / 'm'}", "device=cpu"]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    subprocess.run([*torchrun, *paths, *SETTINGS], check=True, env=environment, timeout=600)
    shared, alone = AcousticModel.load(tmp_path / "m"), AcousticModel.load(whole / "model")
    assert_close(shared.state_dict(), alone.state_dict(), atol=1e-3, rtol=1e-3)
    assert vars(shared.weights) == pytest.approx(vars(alone.weights), abs=0.02)


def test_the_speakers_to_hold_out_can_be_named(digits):
    class Spy(GMMRecipe):
        def fit(self, run):
            assert run.held_out.speakers == ("synth02", "synth05")
            assert len(run.rest) + len(run.held_out) == len(digits.train)
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train(digits.train, recipe=Spy(), held_out=["synth05", "synth02"])
    with pytest.raises(InputError, match="names anna, but the training speakers are synth01"):
        train(digits.train, held_out="anna")
    with pytest.raises(InputError, match="leaves nobody"):
        train(digits.train, held_out=digits.train.speakers)
