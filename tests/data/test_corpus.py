import pytest
from hypothesis import given
from hypothesis import strategies as st

from adaptkit.data import AudioArray, Corpus, Utterance
from adaptkit.errors import InputError

AUDIO = AudioArray([0.0] * 500, 1000)


def make(rows):
    return Corpus(Utterance(f"u{i}", AUDIO, str(who), text) for i, (who, text) in enumerate(rows))


def test_a_corpus_is_a_sequence():
    corpus = make([("b", "One, two"), ("a", "two"), ("b", None)])
    assert corpus[0].words == ("One", "two")
    assert (corpus.speakers, corpus.seconds) == (("b", "a"), 1.5)
    assert [u.id for u in corpus.by_speaker()["b"]] == ["u0", "u2"]
    assert (corpus[1:] + corpus[:1]).speakers == ("a", "b")
    with pytest.raises(InputError, match="duplicate id 'u0'"):
        corpus + corpus


def test_whole_speakers_are_held_out():
    corpus = make([(i % 20, "yes") for i in range(100)])
    rest, held = corpus.hold_out()
    assert (len(held), len(held.speakers), len(rest.speakers)) == (10, 2, 18)
    assert list(held) == list(corpus.hold_out()[1]) != list(corpus.hold_out(seed=1)[1])


def test_utterances_are_held_out_when_no_speaker_can_be():
    assert len(make([("a", "yes")] * 30).hold_out()[1]) == 3
    assert len(make([(i % 5, "yes" if i > 4 else f"own{i}") for i in range(30)]).hold_out()[1]) == 3
    assert not make([("a", "yes")]).hold_out(0.9)[1]


@given(
    st.lists(st.tuples(st.integers(0, 5), st.text("abcd ", max_size=4)), min_size=1),
    st.floats(0, 0.99),
)
def test_holding_out_loses_no_word_and_no_utterance(rows, fraction):
    corpus = make(rows)
    rest, held = corpus.hold_out(fraction)
    assert rest and len(rest + held) == len(corpus)
    assert {w for u in rest for w in u.words} == {w for u in corpus for w in u.words}


def test_folds_test_each_speaker_once():
    corpus = make([(i % 7, "yes") for i in range(21)])
    folds = corpus.speaker_folds(3)
    assert sorted(s for _, test in folds for s in test.speakers) == sorted(corpus.speakers)
    for train, test in folds:
        assert len(train + test) == 21 and not set(train.speakers) & set(test.speakers)
    with pytest.raises(InputError, match="8 folds"):
        corpus.speaker_folds(8)
