import copy
import math
from collections import defaultdict
from dataclasses import replace

import pytest
import torch
from torch import nn

from adaptkit import InputError, Profile, Recognizer, score
from adaptkit.adaptation import Chain, DurationMAP, SpeakerSpace
from adaptkit.data import Corpus
from adaptkit.language import Grammar, Lexicon
from adaptkit.models import HybridEmissions, SpeakerUnits
from adaptkit.recognition.regions import RegionSearch

MODES = ["continuous", "accumulating", "instantaneous"]
PLACES = torch.tensor([[0.0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])


@pytest.fixture(scope="module")
def hybrid(digit_model):
    """Mixtures dressed as a network, whose speaker space shifts the features in a known way."""

    class Posteriors(nn.Module):
        def __init__(self, num_features, num_states):
            super().__init__()
            self.mixture = digit_model.emissions

        def forward(self, features):
            return 0.2 * self.mixture(features)

    model = copy.deepcopy(digit_model)
    model.emissions = HybridEmissions(model.units.num_columns, 39, Posteriors)
    model.emissions.shift.data = torch.randn(2, 39, generator=torch.Generator().manual_seed(0))
    units = model.priors["speakers"] = SpeakerUnits("abcde", 2)
    units.weights.data = PLACES / units.gain
    model.weights = model.weights.replace(
        language=2, insertion_penalty=2, duration=0.6, posterior_scale=0.4
    )
    return model.eval()


def planted(model, position):
    """A recogniser to which the training speakers sound as if they stood at ``position``."""
    transform = torch.cat([torch.eye(39), -(position @ model.emissions.shift.data)[:, None]], 1)
    return Recognizer(model.adapted({"speaker_transform": transform}))


@pytest.fixture(scope="module")
def speech(digits):
    return Corpus(replace(utterance, speaker="new") for utterance in digits.train[::6])


@pytest.mark.parametrize("mode", MODES[1:])
@pytest.mark.parametrize("settings", [{}, {"beam": None}, {"approximation": "sum"}])
def test_one_region_equals_the_plain_search(hybrid, speech, mode, settings):
    model, entries = hybrid.adapted({}), hybrid.lexicon.to_dict()
    # Every word gets a homophone, with which it ties.
    model.lexicon = Lexicon(entries | {f"{word}2": own for word, own in entries.items()})
    recognizer = Recognizer(model)
    found = SpeakerSpace(mode=mode, regions=1, **settings).recognize(recognizer, speech[:3])
    for name, plain in recognizer.recognize(speech[:3]).items():
        assert (found[name].words, found[name].spans) == (plain.words, plain.spans)
        assert found[name].score == pytest.approx(plain.score, rel=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_a_wide_shared_beam_equals_separate_searches(hybrid, seed):
    torch.manual_seed(seed)
    recognizer = Recognizer(hybrid)
    emissions = 3 * torch.randn(4, 60, hybrid.units.num_columns)
    log_priors = (3 * torch.randn(4)).log_softmax(0)
    each = [recognizer.read(recognizer.best_paths(e[None], None), [60])[0] for e in emissions]
    best = max(zip(each, log_priors, strict=True), key=lambda p: 0.4 * p[0].score + p[1])[0]
    search = RegionSearch(recognizer, 4)
    for found in (
        search.shared(emissions, log_priors, 1e4),
        search.separate(emissions, log_priors)[0],
    ):
        assert (found.words, found.spans) == (best.words, best.spans)
        assert found.columns.tolist() == best.columns.tolist()
        assert found.score == pytest.approx(best.score, abs=1e-2)


def test_the_sum_adds_each_strings_regions(hybrid):
    words = sorted(hybrid.lexicon)[:2]
    recognizer = Recognizer(hybrid, Grammar.loop(words))
    search, log_priors, differed = RegionSearch(recognizer, 3), torch.zeros(3), False
    strings = [(), *((a,) for a in words), *((a, b) for a in words for b in words)]
    frames = min(map(hybrid.units.lengths.get, words)) * 3 - 1
    for _ in range(40):
        emissions, totals = torch.randn(3, frames, hybrid.units.num_columns), defaultdict(float)
        emissions[..., hybrid.units.num_speech_columns :] -= 9
        for string in strings:
            scores = recognizer.best_paths(emissions, None, [string] * 3).score.double()
            totals[string] += (0.4 * (scores + recognizer.language_score(string))).exp().sum()
        assert search.summed(emissions, log_priors)[0].words == max(totals, key=totals.get)
        differed |= search.separate(emissions, log_priors)[0].words != max(totals, key=totals.get)
    assert differed


def test_accumulation_stays_finite_over_1000_utterances_and_follows_the_speaker(hybrid):
    recognizer = Recognizer(hybrid, Grammar.loop(sorted(hybrid.lexicon)[:1]))
    search, method = RegionSearch(recognizer, 3), SpeakerSpace(mode="accumulating", beam=None)
    log_priors, leaders = torch.tensor([0.98, 0.01, 0.01]).double().log(), []
    for number in range(1000):
        emissions = torch.randn(3, 20, hybrid.units.num_columns) - 50
        emissions[1 if number < 400 else 2] += 1
        _, log_priors = method._search(search, emissions, log_priors)
        assert log_priors.isfinite().all() and log_priors.exp().sum() == pytest.approx(1)
        leaders.append(int(log_priors.argmax()))
    assert set(leaders[10:700]) == {1} and leaders[-1] == 2


@pytest.mark.parametrize("mode", MODES)
def test_recognition_undoes_a_planted_shift(hybrid, speech, mode):
    recognizer = planted(hybrid, PLACES[1])
    before = score(speech, recognizer.recognize(speech)).errors
    after = score(speech, SpeakerSpace(mode=mode).recognize(recognizer, speech)).errors
    assert after <= score(speech, Recognizer(hybrid).recognize(speech)).errors + 1 < before


@pytest.mark.parametrize("supervised", [True, False])
@pytest.mark.parametrize("mode", MODES[:2])
def test_a_profile_finds_a_planted_position(hybrid, speech, mode, supervised):
    method = SpeakerSpace(mode=mode, passes=2)
    profile = method.adapt(planted(hybrid, PLACES[4]), speech, supervised=supervised)["new"]
    assert math.dist(profile.changes["emissions.position"], PLACES[4]) < 0.3
    assert profile.gain > 0 and not hybrid.emissions.position.any()


def test_a_saved_profile_continues_as_if_all_were_heard_at_once(hybrid, speech, tmp_path):
    recognizer, method = planted(hybrid, torch.tensor([0.4, -0.3])), SpeakerSpace()
    method.adapt(recognizer, speech[:-1])["new"].save(tmp_path / "new")
    continued = method.adapt(recognizer, speech[-1:], {"new": Profile.load(tmp_path / "new")})
    whole, last = (method.adapt(recognizer, part) for part in (speech, speech[-1:]))
    continued, whole, last = (
        p["new"].changes["emissions.position"] for p in (continued, whole, last)
    )
    assert math.dist(continued, whole) < math.dist(last, whole) / 2


def test_each_speaker_starts_afresh(hybrid, digits):
    method, recognizer = SpeakerSpace(mode="accumulating"), planted(hybrid, PLACES[1] / 2)
    corpus = digits.train[::4]
    together, last = method.recognize(recognizer, corpus), corpus.by_speaker()[corpus.speakers[-1]]
    for name, alone in method.recognize(recognizer, last).items():
        assert together[name].score == alone.score


def test_it_is_a_step_of_a_chain(hybrid, speech):
    profile = Chain(SpeakerSpace(), DurationMAP()).adapt(Recognizer(hybrid), speech)["new"]
    assert {name.split(".")[0] for name in profile.changes} == {"emissions", "durations"}


def test_mistakes_are_explained(hybrid, digit_model, speech):
    with pytest.raises(InputError, match="recipe=hybrid"):
        SpeakerSpace().adapt(Recognizer(digit_model), speech[:1])
    with pytest.raises(InputError, match="mode must be one of"):
        SpeakerSpace(mode="instant")
    profiles = SpeakerSpace(mode="accumulating").adapt(Recognizer(hybrid), speech[:1])
    with pytest.raises(InputError, match="regions=5"):
        SpeakerSpace(mode="accumulating", regions=2).adapt(Recognizer(hybrid), speech[:1], profiles)
