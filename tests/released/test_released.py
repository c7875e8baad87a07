"""Models and profiles that a release saved must open whole, and give the same words, for ever.

The folders hold tiny models of synthetic speech. Never write them again: a new format version gets
a new folder, from ``python -m tests.released.test_released version-N``, or ``calibration-N``.
Kinds that it leaves as they were need not be kept.
"""

import json
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest.mock import patch

import pytest
from adaptkit.data.synthesis import PRONUNCIATIONS

from adaptkit import AcousticModel, Profile, Recognizer, train
from adaptkit.adaptation import AdapterTuning, Auto
from adaptkit.assessment import Assessor
from adaptkit.assessment.examples import gather
from adaptkit.assessment.ratings import Rating
from adaptkit.data import synthetic
from adaptkit.features import FrontEnd
from adaptkit.language import Letters, Lexicon
from adaptkit.models import TimeDelayNetwork
from adaptkit.training import EMTrainer, GMMRecipe, HybridRecipe, SATRecipe, StateTying
from adaptkit.training.ratings import fit_calibration

HERE = Path(__file__).parent
TASK = synthetic(train_speakers=3, test_speakers=1, utterances=8)
RATED_MODEL = HERE / "version-2/gmm/model"


def outcome(recognizer, profile):
    results = [each.recognize(TASK.test[:2]) for each in (recognizer, recognizer.adapted(profile))]
    return [[str(found), found.score] for result in results for found in result.values()]


@pytest.mark.parametrize(
    "folder", sorted(HERE.glob("version-*/*")), ids=lambda path: f"{path.parent.name}-{path.name}"
)
def test_a_released_model_and_profile(folder):
    recognizer = Recognizer(AcousticModel.load(folder / "model"), vad=folder.name != "checkpoint")
    profile = Profile.load(folder / "profile.safetensors")
    expected = json.loads((folder / "expected.json").read_text())
    assert outcome(recognizer, profile) == [[w, pytest.approx(s, rel=1e-3)] for w, s in expected]
    method = AdapterTuning(epochs=1) if folder.name == "checkpoint" else Auto()
    continued = method.adapt(recognizer, TASK.adapt[4:5], {profile.speaker: profile})
    assert continued[profile.speaker].frames > profile.frames


def scores(calibration):
    (result,) = Assessor(RATED_MODEL, calibration).assess(TASK.test[:1]).values()
    return [result.score, *(part.score for word in result.words for part in (word, *word.phones))]


@pytest.mark.parametrize("folder", sorted(HERE.glob("calibration-*")), ids=lambda path: path.name)
def test_a_released_calibration(folder):
    expected = json.loads((folder / "expected.json").read_text())
    assert scores(folder) == pytest.approx(expected, abs=1e-3)


def release_calibration(folder):
    """The ratings go by the words' lengths."""
    assessor = Assessor(RATED_MODEL)
    ratings = {u.id: Rating(words=tuple(len(word) / 6 for word in u.words)) for u in TASK.train}
    rated = list(gather(assessor, TASK.train, ratings))
    fitted = fit_calibration(rated, assessor.recognizer.model.fingerprint())
    fitted.save(folder / "calibration.safetensors")
    (folder / "expected.json").write_text(json.dumps(scores(folder)) + "\n")


@patch("adaptkit.training.sizes._AMPLE_SECONDS", 1)
@patch("adaptkit.training.run._SMALL_VOCABULARY", 2)
@patch("adaptkit.training.hybrid._better", lambda model, trial, run: trial)
def release(folder):
    """The speech is taken for a large corpus, whose models have every kind of part."""
    em = EMTrainer(gaussians=1, silence_gaussians=2)
    front_end, tying = (
        partial(FrontEnd, num_cepstra=4, deltas=1),
        StateTying(min_frames=30, min_gain=50),
    )
    gmm = GMMRecipe(front_end=front_end, states=2, tying=tying, em=em)
    sat = SATRecipe(base=replace(gmm, adaptation=None), em=em, sequence=None)
    network = partial(TimeDelayNetwork, hidden=16, delays=[1], channels=2, bottleneck=8)
    hybrid = HybridRecipe(base=gmm, network=network, dimensions=2, speeds=())
    lexicon = Lexicon({word: [phones] for word, phones in PRONUNCIATIONS.items()})
    for name, recipe in {"gmm": gmm, "sat": sat, "hybrid": hybrid, "letters": gmm}.items():
        words = Letters() if name == "letters" else lexicon
        recognizer = Recognizer(train(TASK.train, words, recipe))
        recognizer.model.save(folder / name / "model")
        keep(folder / name, recognizer, Auto().adapt(recognizer, TASK.adapt))
    from tests.checkpoints import tiny

    recognizer = Recognizer(AcousticModel.load(tiny.save(folder / "checkpoint/model")), vad=False)
    keep(
        folder / "checkpoint", recognizer, AdapterTuning(epochs=1).adapt(recognizer, TASK.adapt[:2])
    )


def keep(folder, recognizer, profiles):
    (profile,) = profiles.values()
    profile.save(folder / "profile.safetensors")
    (folder / "expected.json").write_text(json.dumps(outcome(recognizer, profile)) + "\n")


if __name__ == "__main__":
    (HERE / sys.argv[1]).mkdir()
    (release_calibration if sys.argv[1].startswith("calibration") else release)(HERE / sys.argv[1])
