import runpy
from pathlib import Path

import pytest

from adaptkit import AcousticModel, read_corpus, score
from adaptkit.cli.main import main
from adaptkit.data import read_transcripts, write_manifest
from adaptkit.models import load_profiles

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


def test_new_emissions(word_error):
    network = "recipe.network._target_=examples.laplace_emissions.LaplaceEmissions"
    quick = ["recipe.base.em.gaussians=1", "recipe.speeds=[]", "recipe.trainer.epochs=8"]
    quick += ["recipe.trainer.optimizer.lr=0.1"]
    main(["train", "data=train.csv", "out=model", "recipe=hybrid", network, *quick])
    model = AcousticModel.load("model", allow=["examples.laplace_emissions"])
    assert type(model.emissions).__name__ == "LaplaceEmissions"
    assert word_error("allow=[examples.laplace_emissions]", "method=auto") < 20


def test_the_search_as_a_loss():
    assert runpy.run_path(EXAMPLES / "search_as_loss.py")["accuracy"] > 0.95


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.name)
def test_an_example_is_short(path):
    assert len(path.read_text().splitlines()) < 40
