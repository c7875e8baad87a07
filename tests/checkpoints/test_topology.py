"""CTC's graphs against enumeration, and its open vocabulary on posteriors made to order."""

import math
from itertools import groupby, product

import pytest
import torch

from adaptkit import AcousticModel, Recognizer
from adaptkit.features import FrontEnd
from adaptkit.language import Grammar, Letters, Units
from adaptkit.language.ngrams.estimation import estimate_ngram
from adaptkit.models import Emissions
from adaptkit.models.acoustic import CTC_WEIGHTS
from adaptkit.models.ctc import with_derived_columns
from adaptkit.recognition import decoder

UNITS = Units(dict.fromkeys("abc", 1), (1, 1), topology="ctc")
COLUMNS = {"a": 0, "b": 1, "c": 2, "-": UNITS.ctc.blank, "|": UNITS.ctc.delimiter}
MODEL = AcousticModel(
    FrontEnd(hop_seconds=0.02), UNITS, Letters("abc"), Emissions(8, 39), weights=CTC_WEIGHTS
)
BIGRAM = estimate_ngram([["ab", "cab"], ["a", "abb", "ab"]] * 9, ["a", "ab", "abb", "cab"], 2)


def emissions(logits):
    scores = torch.zeros(1, len(logits), UNITS.num_columns)
    scores[0, :, list(COLUMNS.values())] = logits.log_softmax(1)
    return with_derived_columns(scores, UNITS), torch.tensor([len(logits)])


def spoken(frames, sureness=12.0):
    return emissions(sureness * torch.eye(5)[[list(COLUMNS).index(frame) for frame in frames]])


def heard(recognizer, scores, lengths):
    lattices = recognizer.lattices(scores, lengths, wide=False)
    return recognizer.best_hypotheses(scores, lengths, lattices)[0]


@pytest.mark.parametrize("words", [("a",), ("abb",), ("a", "a"), ("ab", "c"), ()])
def test_a_transcripts_paths_are_just_the_labellings_that_collapse_to_it(words):
    scores, lengths = emissions(torch.randn(6, 5))
    table, total = scores[0, :, list(COLUMNS.values())].exp().tolist(), 0.0
    for labelling in product(range(5), repeat=6):
        text = "".join(list(COLUMNS)[token] for token, _ in groupby(labelling))
        if tuple(text.replace("-", "").replace("|", " ").split()) == words:
            total += math.prod(row[token] for row, token in zip(table, labelling, strict=True))
    found = Recognizer(MODEL).log_total(scores, lengths, [words])
    assert found.item() == pytest.approx(math.log(total), abs=1e-4)


@pytest.mark.parametrize("grammar", [BIGRAM, Grammar.loop(["a", "ab", "abb", "cab"])], ids=repr)
def test_the_pruned_pass_finds_what_the_exact_search_does(monkeypatch, grammar):
    monkeypatch.setattr(decoder, "_EXACT_STATES", 0)
    pruned, exact = Recognizer(MODEL, grammar, beam=200), Recognizer(MODEL, grammar, beam=math.inf)
    assert pruned.first_pass is not None
    for _ in range(20):
        given = emissions(3 * torch.randn(25, 5))
        first, second = heard(pruned, *given), heard(exact, *given)
        assert first.words == second.words and first.score == pytest.approx(second.score, abs=1e-3)


@pytest.mark.parametrize("delimited", [True, False])
def test_one_string_is_timed_as_its_graph_would_time_it(monkeypatch, delimited):
    monkeypatch.setattr(decoder, "_EXACT_STATES", 0)
    units = UNITS if delimited else Units(dict.fromkeys("abc", 1), (1,), topology="ctc")
    model = AcousticModel(
        MODEL.front_end, units, MODEL.lexicon, Emissions(units.num_columns, 39), weights=CTC_WEIGHTS
    )
    recognizer, lengths = Recognizer(model, BIGRAM, beam=200), torch.arange(1, 61)
    scores = torch.randn(60, 60, units.num_columns).mul(3).log_softmax(2)
    lattices = recognizer.lattices(scores, lengths, wide=False)
    paths = recognizer.best_paths(scores, lengths, lattices)
    expected = recognizer.read(paths, lengths.tolist(), lattices)
    quick = [
        lattice.timed(row[:size].numpy(), model, CTC_WEIGHTS)
        for lattice, row, size in zip(lattices, scores, lengths, strict=True)
    ]
    assert sum(found is not None for found in quick) > 50 and any(h.spelt for h in expected)
    lattices[::7] = recognizer.lattices(scores, lengths, wide=True)[::7]  # These need graphs.
    together = recognizer.best_hypotheses(scores, lengths, lattices)
    for found, truth in zip(together, expected, strict=True):
        assert (found.words, found.spelt) == (truth.words, truth.spelt)
        assert found.score == pytest.approx(truth.score, abs=1e-3)
        assert found.columns.tolist() == truth.columns.tolist()
        if delimited:  # Otherwise two words can divide a held letter anywhere.
            assert found.spans == truth.spans
            assert found.durations.tolist() == truth.durations.tolist()


@pytest.mark.parametrize("states", [0, 8000])
def test_an_n_gram_mends_a_doubtful_word_and_spells_a_sure_new_one(monkeypatch, states):
    monkeypatch.setattr(decoder, "_EXACT_STATES", states)
    recognizer, frames = Recognizer(MODEL, BIGRAM), "----aab-|------b-bbca--c|--ab---"
    found = heard(recognizer, *spoken(frames))
    assert (found.words, found.spelt) == (("ab", "bbcac", "ab"), {"bbcac"})
    assert found.spans == ((4, 7), (15, 24), (27, 29))
    doubtful = spoken("ab|cbb", sureness=2.5)
    assert heard(Recognizer(MODEL), *doubtful).words == ("ab", "cb")
    assert heard(recognizer, *doubtful).words == ("ab", "cab")
    closed = Recognizer(MODEL, Grammar.loop(BIGRAM.words))
    assert set(heard(closed, *spoken(frames))) <= set(BIGRAM.words)


def test_words_of_one_letter_are_weighed_like_any_others():
    ngram = estimate_ngram([["a", "b"]] * 50 + [["c"]], ["a", "b", "c"], 2)
    doubtful = spoken("a|c", sureness=2.0)
    assert heard(Recognizer(MODEL), *doubtful).words == ("a", "c")
    assert heard(Recognizer(MODEL, ngram), *doubtful).words == ("a", "b")


def test_words_meet_between_their_spikes_and_reach_into_pauses():
    found = heard(Recognizer(MODEL), *spoken("-----a-b-|-c" + "-" * 20 + "|a"))
    times = [(w.label, w.start_seconds, w.end_seconds) for w in found.word_intervals]
    assert times == [("ab", 0.08, 0.178), ("c", 0.178, 0.32), ("a", 0.64, 0.68)]
    assert [letter.end_seconds for letter in found.unit_intervals] == [0.118, 0.178, 0.32, 0.68]
