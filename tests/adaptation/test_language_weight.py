import copy
from dataclasses import replace

import pytest
import torch

from adaptkit import Profile, Recognizer
from adaptkit.adaptation import Auto, Evidence, FineTuning, language_weight
from adaptkit.adaptation.language_weight import weigh_language
from adaptkit.data import Corpus
from adaptkit.models import StateBigram
from tests.adaptation.test_speaker_space import hybrid  # noqa: F401


@pytest.fixture(scope="module")
def evidence(digits, digit_model):
    recognizer = Recognizer(digit_model)
    return Evidence.collect(recognizer, recognizer.batches(digits.train[::4]), supervised=True)


def with_bigram(model, evidence, language):
    model, width = copy.deepcopy(model), model.units.num_columns
    rows = [torch.tensor(found.columns).long() for found in evidence.hypotheses.values()]
    pairs = torch.cat([row[:-1] * width + row[1:] for row in rows])
    model.priors["state_bigram"] = StateBigram.estimate(width, pairs, torch.ones(len(pairs)))
    model.weights = model.weights.replace(language=language)
    return model


def overconfident(model, evidence, scale):
    """It scores a noisy code of the true states. Times ``scale``, that is the log likelihood."""
    generator, scores = torch.Generator().manual_seed(0), []
    for _, columns, *_ in evidence:
        code = torch.nn.functional.one_hot(columns.clamp(min=0), model.units.num_columns)
        scores.append((code + torch.randn(code.shape, generator=generator)) / scale)
    model.forward = lambda *_: scores.pop(0)
    return model


@pytest.mark.parametrize(
    ("scale", "language", "factor"), [(0.8, 6, 1), (0.32, 6, 1.6), (0.12, 6, 2), (0.32, 16, 1)]
)
def test_the_factor_follows_a_planted_scale(digit_model, evidence, scale, language, factor):
    model = overconfident(with_bigram(digit_model, evidence, language), evidence, scale)
    assert weigh_language(model, evidence, {}) == factor


def test_recognised_words_neither_set_the_factor_nor_change_it(digit_model, evidence):
    model, state = overconfident(with_bigram(digit_model, evidence, 6), evidence, 0.12), {}
    recognised = replace(evidence, supervised=False)
    assert weigh_language(model, recognised, state) == 1 and not state
    assert weigh_language(model, evidence, state) == weigh_language(model, recognised, state) == 2


def test_autos_saved_profile_decodes_with_its_factor(
    digits,
    hybrid,  # noqa: F811
    evidence,
    monkeypatch,
    tmp_path,
):
    monkeypatch.setattr(language_weight, "_UNIT_WEIGHT", 100)
    monkeypatch.setattr(FineTuning, "update", lambda *_: {})
    recognizer = Recognizer(with_bigram(hybrid, evidence, 6))
    speech = Corpus(replace(utterance, speaker="new") for utterance in digits.train[::4])
    Auto(passes=1).adapt(recognizer, speech)["new"].save(tmp_path / "new")
    profile = Profile.load(tmp_path / "new")
    assert "2.0 times the language weight" in profile.notes[-1]
    penalty = 2 * recognizer.weights.insertion_penalty
    doubled = recognizer.weights.replace(language=12, insertion_penalty=penalty)
    assert recognizer.adapted(profile).weights == doubled
    (plain,) = (
        recognizer.using(profile.apply(recognizer.model), doubled).recognize(speech[:1]).values()
    )
    (found,) = recognizer.recognize(speech[:1], {"new": profile}).values()
    assert found.score == plain.score
