import runpy
from pathlib import Path

import pytest

from adaptkit import AcousticModel, read_corpus, score
from adaptkit.cli.main import main
from adaptkit.data import read_transcripts, write_manifest
from adaptkit.models import load_profiles
from tests.test_docs import run_examples

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def word_error(digits, tmp_path, monkeypatch):
    """Work beside train.csv, and measure the model there on it."""
    monkeypatch.chdir(tmp_path)
    write_manifest(digits.train, "train.csv")

    def measure(*words):
        main(["recognize", "model=model", "data=train.csv", "out=a.trn", *words])
        return score(read_corpus("train.csv"), read_transcripts("a.trn")).wer

    return measure


def test_new_durations_and_a_new_method(word_error):
    durations = "recipe.durations._target_=examples.poisson_durations.PoissonDurations"
    main(["train", "data=train.csv", "out=model", "recipe.em.gaussians=1", durations])
    with pytest.raises(SystemExit):
        word_error()
    allow = "allow=[examples.poisson_durations]"
    method = ["method._target_=examples.mean_shift.MeanShift", "+method.weight=50"]
    main(["adapt", "model=model", "data=train.csv", "out=profiles", allow, *method])
    assert all(profile.gain > 0 for profile in load_profiles("profiles").values())
    assert word_error(allow, "profiles=profiles") < 5


def test_a_new_front_end_and_new_emissions_work_in_every_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run_examples(page := EXAMPLES.parent / "docs/extending.md")
    modules = ["band_energies", "laplace_emissions"]
    for name in modules:
        code = (EXAMPLES / f"{name}.py").read_text().split('"""\n\n', 1)[1]
        assert code in page.read_text() and len(code.splitlines()) <= 25
    model = AcousticModel.load("model", allow=(allow := [f"examples.{name}" for name in modules]))
    assert [type(part).__module__ for part in (model.front_end, model.emissions)] == allow
    assert score(read_corpus("train.csv"), read_transcripts("train.trn")).wer < 20
    (profile,) = load_profiles("profiles").values()
    assert "emissions.centers" in profile.changes and "emissions.log_scales" not in profile.changes
    printed = capsys.readouterr().out
    assert "Aligned 12, failed 0" in printed and '"final": true' in printed
    main(
        ["recognize", "model=model", "data=train.csv", "out=a.trn", "method=auto", f"allow={allow}"]
    )
    assert score(read_corpus("train.csv"), read_transcripts("a.trn")).wer < 20


def test_the_search_as_a_loss():
    assert runpy.run_path(EXAMPLES / "search_as_loss.py")["accuracy"] > 0.95


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.name)
def test_an_example_is_short(path):
    assert len(path.read_text().splitlines()) < 40
