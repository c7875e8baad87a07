"""Resuming, and sharing a run among processes."""

import json
import os
import shutil
import socket
import subprocess
import sys
import weakref
from pathlib import Path

import pytest
from torch.testing import assert_close

from adaptkit import AcousticModel, Corpus, InputError, Recognizer, processes, read_corpus, train
from adaptkit.cli.main import main
from adaptkit.cli.sharing import own_share
from adaptkit.data import write_manifest
from adaptkit.data.sources.synthesis import PRONUNCIATIONS
from adaptkit.language.graphs import transcript_cache
from adaptkit.language.graphs.compiler import compile_grammar
from adaptkit.models import load_profiles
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


def in_two_processes(*commands):
    """Run the commands in turn, under one ``torchrun``."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    torchrun += ["--master-addr=127.0.0.1", f"--master-port={port}", __file__, json.dumps(commands)]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    subprocess.run(torchrun, check=True, env=environment, timeout=600)


def commands(whole, out, accumulate):
    """Two processes with an ``accumulate`` of 1 take the steps of one with 2."""
    data, model = f"data={whole / 'train.csv'}", f"model={whole / 'model'}"
    small = [
        data,
        f"lexicon={whole / 'words.dic'}",
        "batch_frames=1500",
        "recipe.base.iterations=1",
    ]
    small += ["device=cpu"]
    sat = ["recipe=sat", "recipe.em.gaussians=1", "recipe.base.em.gaussians=1"]
    sat += ["recipe.base.adaptation=null", "recipe.sequence.trainer.epochs=1"]
    sat += ["+recipe.sequence.trainer.optimizer.eps=0.01", "held_out=[]"]
    sat += [f"recipe.sequence.trainer.accumulate={accumulate}"]
    hybrid = [*small[:3], "device=cpu", "recipe=hybrid", "recipe.base.base.iterations=1"]
    hybrid += ["recipe.base.base.em.gaussians=1", "recipe.base.em.gaussians=1", "held_out=[]"]
    hybrid += ["recipe.network.hidden=8", "recipe.speeds=[1.1]", "recipe.trainer.epochs=1"]
    hybrid += ["+recipe.trainer.optimizer.eps=0.01", "recipe.trainer.mixed_precision=false"]
    hybrid += [f"recipe.trainer.accumulate={accumulate}"]
    return [
        ["train", *small, *sat, f"out={out}/sat"],
        ["train", *hybrid, f"out={out}/hybrid"],
        ["recognize", model, data, "nbest=2", f"out={out}/text/plain.ctm"],
        ["recognize", model, data, "method=map", f"out={out}/text/adapted.trn"],
        ["align", model, data, f"out={out}/text/grids"],
        ["adapt", model, data, "method=map", f"out={out}/profiles"],
    ]


@pytest.fixture(scope="module")
def both(whole):
    """The folders that two processes and one process wrote."""
    from tests.checkpoints import tiny

    lines = (f"{word} {' '.join(units)}" for word, units in PRONUNCIATIONS.items())
    (whole / "words.dic").write_text("\n".join(lines))
    gmm = ["train", f"data={whole / 'train.csv'}", f"out={whole}/two/gmm", "device=cpu", *SETTINGS]
    prior = [*gmm[:2], f"model={tiny.save(whole / 'checkpoint')}", f"out={whole}/two/prior"]
    prior += ["device=cpu", "recipe.rank=2", "recipe.epochs=1", "recipe.rate=0.02"]
    prior += ["recipe.degraded=0", "recipe.speeds=[1.0]"]
    in_two_processes(gmm, prior, *commands(whole, whole / "two", accumulate=1))
    for command in commands(whole, whole / "one", accumulate=2):
        main(command)
    shutil.copytree(whole / "model", whole / "one/gmm")
    return whole / "two", whole / "one"


@pytest.mark.parametrize("recipe", ["gmm", "sat", "hybrid"])
def test_two_processes_train_as_one(both, recipe):
    shared, alone = (AcousticModel.load(folder / recipe) for folder in both)
    assert_close(shared.state_dict(), alone.state_dict(), atol=1e-3, rtol=1e-3)
    assert vars(shared.weights) == pytest.approx(vars(alone.weights), abs=0.02)
    stages = {row["stage"] for row in metrics.read_metrics(both[0] / recipe)}
    assert {"gmm": "em", "sat": "sequence_canonical", "hybrid": "network_final"}[recipe] in stages


def test_two_processes_train_a_prior_on_every_speaker(both):
    before, after = (row["validation"] for row in metrics.read_metrics(both[0] / "prior"))
    positions = AcousticModel.load(both[0] / "prior").speaker_units.positions
    assert after < 0.8 * before and len(positions) > 3 and positions.all()


def test_two_processes_recognise_align_and_adapt_as_one(both):
    def texts(folder):
        paths = (path for path in folder.glob("text/**/*.*") if path.suffix != ".jsonl")
        return {path.name: path.read_text() for path in paths}

    assert texts(both[0]) == texts(both[1]) and len(texts(both[0])) > 50
    lists = [(folder / "text/plain.nbest.jsonl").read_text().splitlines() for folder in both]
    assert len(lists[0]) == len(lists[1]) == 96
    shared, alone = (load_profiles(folder / "profiles") for folder in both)
    assert list(shared) == list(alone)
    assert_close(*({k: v.changes for k, v in each.items()} for each in (shared, alone)))


def test_the_processes_shares_are_even_and_whole(digits, monkeypatch):
    monkeypatch.setattr(processes, "count", lambda: 3)
    shares = []
    for rank in range(3):
        monkeypatch.setattr(processes, "rank", lambda rank=rank: rank)
        shares.append(own_share(digits.train, whole_speakers=True))
    assert [len(share.speakers) for share in shares] == [2, 2, 2]
    assert len(sum(shares, Corpus())) == len(digits.train)


def test_each_transcript_is_compiled_once_in_bounded_memory(digit_model, digits, monkeypatch):
    transcripts = [utterance.words for utterance in digits.train]
    expected, compiled = Recognizer(digit_model).graphs(transcripts), []

    def counted(grammar, **rest):
        compiled.append(grammar)
        return compile_grammar(grammar, **rest)

    monkeypatch.setattr("adaptkit.recognition.graphs.compile_grammar", counted)
    monkeypatch.setattr(transcript_cache, "_KEPT_ARCS", 300)
    monkeypatch.setattr(transcript_cache, "_RECENT", 2)
    recognizer = Recognizer(digit_model)
    alive = [weakref.ref(each) for each in recognizer.graphs(transcripts)]
    assert sum(each() is not None for each in alive) < 12
    for own, other in zip(recognizer.graphs(transcripts), expected, strict=True):
        assert_close(vars(own.graph), vars(other.graph))
        assert (own.words, own.chains) == (other.words, other.chains)
    assert len(compiled) == len(set(transcripts))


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


if __name__ == "__main__":
    for command in json.loads(sys.argv[1]):
        main(command)
