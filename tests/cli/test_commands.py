import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
from praatio import textgrid

from adaptkit import Corpus, Recognizer, read_corpus
from adaptkit.adaptation import MAP
from adaptkit.data import change_speed, read_transcripts, write_manifest
from adaptkit.models import load_profiles

SMALL = ["recipe.em.gaussians=1", "recipe.iterations=2"]


def test_train_adapt_recognize_and_score(adaptkit, files, digits, tmp_path_factory):
    adapt, test = (tmp_path_factory.mktemp("higher") / "list.csv" for _ in range(2))
    write_manifest(change_speed(digits.adapt, 1.3), adapt)
    write_manifest(change_speed(digits.test, 1.3), test)
    assert "10 words" in adaptkit("train", *SMALL, data=files / "train.csv", out="2024")
    assert "2 profile" in adaptkit("adapt", model="2024", data=adapt, out="p")
    adaptkit("recognize", model="2024", data=test, out="a.trn", nbest=3)
    adaptkit("recognize", model="2024", data=test, out="b.trn", profiles="p")
    printed = adaptkit("score", ref=test, hyp="b.trn", baseline="a.trn", out="s.json")
    figures = json.loads(Path("s.json").read_text())
    assert figures["wer"] < figures["baseline"]["wer"] / 2 and "95%" in printed
    lists = [json.loads(line) for line in Path("a.nbest.jsonl").read_text().splitlines()]
    best = {row["id"]: tuple(row["text"].split()) for row in lists if row["rank"] == 1}
    assert best == read_transcripts("a.trn") and len(lists) == 3 * len(best)
    assert {path.name for path in Path().iterdir()} == {
        *("2024", "p", "a.trn", "a.nbest.jsonl", "b.trn", "s.json")
    }


def test_train_says_what_it_read_and_which_words_are_rare(adaptkit, files):
    write_manifest(read_corpus(files / "train.csv")[:2], "a.csv")
    printed = adaptkit("train", *SMALL, data="a.csv", out="m")
    assert "2 utterance(s)" in printed and "1 speaker(s): synth01" in printed
    assert "give lexicon=" in printed


def test_a_new_process_gives_the_same_words(adaptkit, files, digit_model):
    adaptkit("adapt", model=files / "model", data=files / "adapt.csv", out="p", method="map")
    settings = [f"model={files / 'model'}", f"data={files / 'test.csv'}", "profiles=p", "out=a.trn"]
    subprocess.run([sys.executable, "-m", "adaptkit", "recognize", *settings], check=True)
    recognizer = Recognizer(digit_model)
    profiles = MAP().adapt(recognizer, read_corpus(files / "adapt.csv"))
    expected = recognizer.recognize(read_corpus(files / "test.csv"), profiles)
    assert read_transcripts("a.trn") == {name: each.words for name, each in expected.items()}


def test_run_prints_both_rates_and_leaves_a_report(adaptkit):
    sizes = ["corpus.train_speakers=4", "corpus.test_speakers=1", "corpus.utterances=6"]
    printed = adaptkit("run", *SMALL, *sizes, out="o")
    figures = json.loads(Path("o/scores.json").read_text())
    assert f"{figures['baseline']['wer']:.1f}% before adaptation, {figures['wer']:.1f}%" in printed
    assert "synthetic" in printed and "ynthetic" in Path("o/report.html").read_text()


def test_methods_chain_in_one_setting(adaptkit, files):
    common = {"model": files / "model", "data": files / "adapt.csv"}
    adaptkit("adapt", "method.map.weight=5", **common, out="p", method="fmllr+map+duration")
    changes = load_profiles("p")["unseen01"].changes
    assert {"speaker_transform", "emissions.means", "durations.log_mean"} <= changes.keys()
    adaptkit("recognize", **common, out="a.trn", profiles="p", method="map")
    assert len(read_transcripts("a.trn")) == 16


def test_align_writes_what_fits_and_names_the_rest(adaptkit, files):
    good, long, unknown = read_corpus(files / "test.csv")[:3]
    odd = [replace(long, words=("seven",) * 99), replace(unknown, words=("sept",))]
    write_manifest(Corpus([good, *odd]), "a.csv")
    common = {"model": files / "model", "data": "a.csv", "out": "o"}
    assert "sept" in adaptkit("align", **common, strict="true", status=1)
    Path("o").mkdir()
    Path(f"o/{long.id}.TextGrid").touch()
    printed = adaptkit("align", **common, skip_unknown="true")
    assert f"older TextGrid for {long.id}" in printed
    assert "Aligned 1, failed 2" in printed and f"{long.id}: too short" in printed
    grid = textgrid.openTextgrid(f"o/{good.id}.TextGrid", includeEmptyIntervals=False)
    assert grid.tierNames == ("words", "phones", "written")
    assert grid.maxTimestamp == good.audio.seconds
    assert tuple(entry.label for entry in grid.getTier("words").entries) == good.words
    lines = [line.split() for line in Path("o/words.ctm").read_text().splitlines()]
    assert tuple(line[4] for line in lines) == good.words
    assert all(0 <= float(line[5]) <= 1 for line in lines)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["train"], "Give data=... and out=..."),
        (["train", "data=none.csv", "out=m"], "none.csv"),
        (["train", "my.csv"], "Write key=value"),
        (["train", "--data", "my.csv"], "no flag --data"),
        (["recognize", "model=m", "data=a", "out=b", "nbest=0"], "nbest must be at least 1"),
        (["run", "methd=map"], "no setting methd"),
        (["run", "method=mapp"], "Choose from adapter, auto"),
        (["run", "method=map+mapp"], "no method 'mapp'"),
        (["run", "method=map,fmllr"], "Add -m"),
        (["run", "seed=one"], "seed must be a whole number"),
        (["run", "seed=1/(2"], "cannot be parsed"),
        (["run", "recipe.em.gaussians=0"], "gaussians must be a whole number"),
        (["run", "+recipe.colour=red"], "recipe: got an unexpected keyword argument 'colour'"),
        (["run", "method._target_=no.Such"], "no.Such cannot be imported"),
        (["run", "device=tpu9"], "device=tpu9"),
        (["run", "corpus=an4", "corpus.root=nowhere"], "nowhere"),
        (["recognize", "model=m", "data=a.csv", "out=a.trn"], "m is not a model"),
    ],
)
def test_a_mistake_gets_one_line(adaptkit, words, message):
    printed = adaptkit(*words, status=1)
    assert message in printed and len(printed.splitlines()) == 1


def test_help_lists_every_setting_without_importing_torch_or_hydra():
    code = (
        "import sys; from adaptkit.cli.main import main; main(['adapt', '-h']); print(*sys.modules)"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert "supervised=true" in printed and "fmllr" in printed
    assert not {"torch", "hydra", "numpy"} & set(printed.split())


def test_train_and_run_can_start_from_a_model(adaptkit, files, tmp_path):
    adaptkit("train", model=files / "model", data=files / "adapt.csv", out="further")
    assert "further," in (tmp_path / "further" / "metrics.csv").read_text()
    given = {"model": "further", "data": files / "adapt.csv", "out": "other"}
    assert "would ignore the model" in adaptkit("train", **given, recipe="sat", status=1)
    sizes = {"corpus.train_speakers": 1, "corpus.test_speakers": 1, "corpus.utterances": 4}
    assert "after" in adaptkit("run", model="further", out="used", **sizes)
    adaptkit("run", model="further", recipe="further", out="trained", **sizes)
    assert (tmp_path / "trained" / "model").exists() and not (tmp_path / "used" / "model").exists()
