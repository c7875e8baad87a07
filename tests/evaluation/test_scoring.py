import json
import math

import jiwer
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from adaptkit.data import synthetic
from adaptkit.errors import InputError
from adaptkit.evaluation import (
    compare,
    comparison_table,
    confidence_interval,
    pool,
    score,
    score_table,
)

WORDS = st.lists(st.sampled_from(["one", "two", "a", "九"]), max_size=8)


@given(st.lists(st.tuples(WORDS.filter(len), WORDS), min_size=1, max_size=5))
def test_counts_match_jiwer(pairs):
    said, heard = ({str(i): pair[side] for i, pair in enumerate(pairs)} for side in (0, 1))
    ours = score(said, heard)
    theirs = jiwer.process_words(*([" ".join(w) for w in side.values()] for side in (said, heard)))
    assert ours.wer == pytest.approx(100 * theirs.wer)
    assert ours.insertions - ours.deletions == theirs.insertions - theirs.deletions


def test_a_known_answer(caplog):
    said = {"1": ["Été", "b", "c"], "2": ["DON’T"], "3": ["gone"], "4": []}
    result = score(said, {"1": ["e\u0301te\u0301", "x", "c"], "2": ["don't"], "4": ["um"]})
    assert result.confusions == {("b", "x"): 1, ("gone", None): 1, (None, "um"): 1}
    assert (result.substitutions, result.deletions, result.insertions) == (1, 1, 1)
    assert (result.wer, result.ser) == (60, 75)
    assert "count as deleted: 3" in caplog.text
    with pytest.raises(InputError, match="stray"):
        score(said, {"stray": []})


def test_speakers_and_folds_add_up():
    corpus = synthetic(3, 0, 2).train
    folds = [score(test, {u.id: u.words[1:] for u in test}) for _, test in corpus.speaker_folds(3)]
    total = pool(folds)
    assert {s: part["errors"] for s, part in total.to_dict()["speakers"].items()} == dict.fromkeys(
        corpus.speakers, 2
    )
    assert str(score_table(total)).splitlines()[-1].split()[:6] == [
        "Overall",
        "6",
        str(total.words),
        "0",
        "6",
        "0",
    ]
    assert "synth02" in str(comparison_table(compare(total, total)))


def with_errors(counts):
    said = {str(i): ["a"] * 5 for i in range(len(counts))}
    return score(said, {str(i): ["a"] * (5 - count) for i, count in enumerate(counts)})


def test_intervals_match_scipy():
    generator = np.random.default_rng(0)
    before = generator.binomial(5, 0.2, 200)
    after = generator.binomial(before, 0.6)
    result = compare(with_errors(before), with_errors(after))
    cases = [
        (result.wer_difference, lambda b, a, axis: 20 * (a - b).mean(axis)),
        (result.errors_removed, lambda b, a, axis: 100 - 100 * a.sum(axis) / b.sum(axis)),
        (result.ser_difference, lambda b, a, axis: 100 * ((a > 0).mean(axis) - (b > 0).mean(axis))),
        (confidence_interval(result.baseline), lambda b, a, axis: 20 * b.mean(axis)),
    ]
    for ours, statistic in cases:
        options = {"paired": True, "method": "percentile", "random_state": generator}
        low, high = stats.bootstrap((before, after), statistic, **options).confidence_interval
        assert ours.value == pytest.approx(statistic(before, after, 0))
        assert (ours.low, ours.high) == pytest.approx((low, high), abs=0.06 * (high - low))
    assert result.significant and result == compare(with_errors(before), with_errors(after))


def test_pairing_goes_by_id():
    first = with_errors([0, 3, 1, 5])
    result = compare(first, type(first)(first.utterances[::-1]))
    assert (result.wer_difference.low, result.wer_difference.high) == (0, 0)
    assert not result.significant
    with pytest.raises(InputError, match="same data"):
        compare(first, with_errors([0, 3]))


def test_resampling_speakers_keeps_their_utterances_together():
    corpus = synthetic(2, 0, 20).train
    result = score(corpus, {u.id: u.words if u.speaker == "synth01" else () for u in corpus})
    by_speaker = confidence_interval(result, "ser", unit="speaker")
    assert (by_speaker.low, by_speaker.value, by_speaker.high) == (0, 50, 100)


def test_a_perfect_baseline_has_no_share_to_remove():
    result = compare(with_errors([0, 0]), with_errors([0, 1]))
    assert math.isnan(result.errors_removed.value) and "n/a" in str(result)
    assert json.dumps(result.to_dict(), allow_nan=False)
