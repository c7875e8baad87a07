"""A checkpoint in every command, and each way in which getting one can fail."""

import json
import shutil
import subprocess
import sys
import threading
from functools import partial
from hashlib import sha1
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
import torch

from adaptkit import AcousticModel, InputError, Recognizer, hub, read_grammar, score
from adaptkit.assessment import Assessor
from adaptkit.data import an4, read_transcripts, write_manifest
from adaptkit.language import estimate_arpa
from adaptkit.recognition import Aligner
from experiments import mishaps
from tests.checkpoints import tiny

LACKED = "0" * 40
COMMIT = "c" * 40
READY_PRIOR = "37fe48861668e621f62579d05561a1bd"


def test_recognize_align_and_listen(adaptkit, checkpoint, digits):
    write_manifest(speech := digits.test[:2], "a.csv")
    given = {"model": checkpoint, "data": "a.csv"}
    for out in ("a.trn", "a.ctm", "a.jsonl", "a.srt", "a.vtt"):
        adaptkit("recognize", **given, out=out, vad=False)
    expected = tiny.by_the_library(checkpoint, speech[0])[1]
    row = json.loads(Path("a.jsonl").read_text().splitlines()[0])
    assert row["text"] == " ".join(expected)
    assert all(
        0 <= word["confidence"] <= 1 and word["start"] < word["end"] for word in row["words"]
    )
    estimate_arpa(digits.train, "a.arpa")
    adaptkit("recognize", **given, out="b.ctm", grammar="a.arpa", nbest=3, reject=True)
    assert "Aligned 2" in adaptkit("align", **given, out="grids", strict=True)
    aligned = [line.split()[4] for line in Path("grids/words.ctm").read_text().splitlines()]
    assert aligned == [word.upper() for utterance in speech for word in utterance.words]
    sound = min(Path("a_audio").iterdir())
    assert '"final": true' in adaptkit("listen", model=checkpoint, data=sound, vad=False)


def test_any_recipe_trains_on_an_encoder_with_no_dictionary(adaptkit, tmp_path, digits):
    write_manifest(speech := digits.train[:12], "a.csv")
    quick = ["recipe.em.gaussians=1", "recipe.iterations=2", "recipe.adaptation=null"]
    encoder = tiny.save_whisper(tmp_path / "whisper")
    adaptkit(
        "train",
        *quick,
        "front_end.layer=1",
        data="a.csv",
        out="m",
        front_end=encoder,
        lexicon="letters",
    )
    model = AcousticModel.load("m")
    assert model.front_end.arguments["layer"] == 1 and model.lexicon["Fire"] == (tuple("fire"),)
    assert not [name for name in model.state_dict() if "encoder." in name]
    adaptkit("recognize", model="m", data="a.csv", out="a.trn")
    assert score(speech, read_transcripts("a.trn")).wer < 50


def test_its_own_language_model_is_used_if_it_can_be_read(checkpoint, tmp_path, caplog):
    folder = shutil.copytree(checkpoint, tmp_path / "model") / "language_model"
    folder.mkdir()
    (folder / "5gram.bin").write_bytes(b"mmap lm http://kheafield.com/code")
    assert "ONE" not in Recognizer(AcousticModel.load(folder.parent)).grammar.words
    assert "is a KenLM binary" in caplog.text
    estimate_arpa(["one two", "two"], folder / "3gram.arpa")
    assert "ONE" in Recognizer(AcousticModel.load(folder.parent)).grammar.words


def as_pickle(folder):
    (folder / "model.safetensors").unlink()
    torch.save({"weight": partial(print, "ran")}, folder / "pytorch_model.bin")


def with_config(folder, **changes):
    config = json.loads((folder / "config.json").read_text())
    (folder / "config.json").write_text(json.dumps(config | changes))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (as_pickle, "in a pickle that holds more than tensors"),
        (partial(with_config, auto_map={"AutoModelForCTC": "mine.Model"}), "code of its own"),
        (partial(with_config, model_type="whisper"), "is Whisper, which has no frames"),
        (partial(with_config, model_type="bert"), "not a CTC recogniser"),
        (partial(with_config, num_hidden_layers=3), "has no weights for"),
        (lambda folder: (folder / "model.safetensors").write_text("x"), "cannot be loaded"),
        (lambda folder: (folder / "model.safetensors").unlink(), "has no model.safetensors"),
        (lambda folder: (folder / "config.json").write_text("{"), "config.json cannot be read"),
    ],
)
def test_a_checkpoint_that_will_not_do_gets_one_line(adaptkit, checkpoint, spoil, message):
    spoil(shutil.copytree(checkpoint, Path("model")))
    printed = adaptkit("recognize", model="model", data="a.wav", out="a.trn", status=1)
    assert message in printed and len(printed.splitlines()) == 1


def test_without_the_extra(adaptkit, monkeypatch):
    script = "import sys, adaptkit.cli.recognize, adaptkit.cli.train; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert "adaptkit.hub" in loaded and not {"transformers", "huggingface_hub"} & set(
        loaded.split()
    )
    monkeypatch.setattr(hub, "find_spec", lambda name: None)
    assert ".[hub]" in adaptkit("recognize", model="a/b", data="a.wav", out="a.trn", status=1)
    Path("a").mkdir()  # Then the name is a slip in a path, and the Hub is not asked.
    assert "is not a model" in adaptkit(
        "recognize", model="a/b", data="a.wav", out="a.trn", status=1
    )


@pytest.fixture
def server(checkpoint, tmp_path, monkeypatch):
    """A hub on loopback with the one model me/tiny, and a cache of its own."""
    from huggingface_hub import constants, hf_hub_download, snapshot_download

    files = {path.name: path.read_bytes() for path in checkpoint.iterdir()}
    files["pytorch_model.bin"], asked = b"not wanted", []

    class Hub(BaseHTTPRequestHandler):
        def do_GET(self):
            path, status, headers = self.path.partition("?")[0], 200, {"X-Repo-Commit": COMMIT}
            listing = [
                {
                    "type": "file",
                    "path": k,
                    "rfilename": k,
                    "size": len(v),
                    "oid": sha1(v).hexdigest(),
                }
                for k, v in files.items()
            ]
            index = {"id": "me/tiny", "sha": self.server.listed, "siblings": listing}
            body = json.dumps(index).encode()
            if LACKED in path:
                status = 404
            elif "/me/tiny" not in path:
                status, code = (403, "GatedRepo") if "gated" in path else (404, "RepoNotFound")
                headers["X-Error-Code"] = code
            elif "/tree/" in path:
                body = json.dumps(listing).encode()
            elif "/resolve/" in path:
                asked.append(name := path.rpartition("/")[2])
                body, headers["ETag"] = files[name], sha1(files[name]).hexdigest()
            self.send_response(status)
            for key, value in (headers | {"Content-Length": len(body)}).items():
                self.send_header(key, value)
            self.end_headers()
            self.wfile.write(body if self.command == "GET" else b"")

        do_HEAD = do_GET

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Hub) as running:
        threading.Thread(target=partial(running.serve_forever, 0.01), daemon=True).start()
        place = {
            "endpoint": f"http://127.0.0.1:{running.server_port}",
            "cache_dir": tmp_path / "hub",
        }
        for fetch in (hf_hub_download, snapshot_download):
            monkeypatch.setattr(
                f"huggingface_hub.{fetch.__name__}", partial(fetch, **place, token=False)
            )
        monkeypatch.setattr(constants, "HF_HUB_DISABLE_TELEMETRY", True)
        monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)  # As a cluster may have it set.
        running.asked, running.listed = asked, COMMIT
        yield running
        running.shutdown()


def test_a_download_takes_what_it_needs_and_then_works_off_line(server, checkpoint, capfd):
    model = AcousticModel.load("me/tiny")
    assert model.emissions.arguments["checkpoint"] == f"me/tiny@{COMMIT}"
    assert "pytorch_model.bin" not in server.asked and "100%" in capfd.readouterr().err
    for name, message in ("me/gated", "is gated"), ("me/none", "neither a folder nor a public"):
        with pytest.raises(InputError, match=message):
            AcousticModel.load(name)
    server.shutdown()
    server.server_close()
    for name in ("me/tiny", f"me/tiny@{COMMIT}"):
        assert (
            AcousticModel.load(name).fingerprint() == AcousticModel.load(checkpoint).fingerprint()
        )
    with pytest.raises(InputError, match="is not cached, and cannot be fetched"):
        AcousticModel.load("me/other")


def test_a_mirror_whose_index_is_ahead_of_its_files(server):
    server.listed = LACKED
    assert AcousticModel.load("me/tiny").emissions.arguments["checkpoint"] == f"me/tiny@{COMMIT}"


def test_real_weights_on_real_speech(corpora):
    try:
        model = AcousticModel.load("facebook/wav2vec2-base-960h")
    except InputError as error:
        pytest.skip(f"needs real weights: {error}")
    task = an4(corpora / "an4")
    speech = task.test[5::26]
    greedy = Recognizer(model).recognize(speech[:2])
    for utterance in speech[:1]:
        assert (
            greedy[utterance.id].words
            == tiny.by_the_library(model.emissions.checkpoint.folder, utterance)[1]
        )
    recognizer = Recognizer(model, read_grammar(task.grammar))
    assert score(speech, recognizer.recognize(speech)).wer <= 20
    right, wrong = speech[:1], mishaps.with_wrong_transcripts(speech)[:1]
    verdicts = [
        a.verdict for part in (right, wrong) for a in Aligner(recognizer).align(part).values()
    ]
    assert verdicts == ["ok", "mismatch"]
    assert model.fingerprint() == READY_PRIOR, "People's profiles belong to this prior."
    assessor = Assessor(model)
    good, bad = (assessor.assess(part)[right[0].id] for part in (right, wrong))
    assert good.calibrated and good.score > 0.8 and bad.score < 0.2
