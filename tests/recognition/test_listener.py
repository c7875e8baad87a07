from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from adaptkit import InputError, Recognizer
from adaptkit.data.sound.audio import resample
from adaptkit.data.sound.sample_buffer import SampleBuffer
from adaptkit.language import Grammar
from adaptkit.recognition import Listener, decoder

RATE = 8000


@pytest.fixture(scope="module")
def recognizer(digit_model):
    return Recognizer(digit_model)


@pytest.fixture(scope="module")
def sentences(digits):
    return digits.train[:4]


def spaced(utterances, seconds=1.0):
    """The samples with faint noise after each utterance, and each word's true times."""
    parts, words, start = [], [], 0.0
    for each in utterances:
        samples = each.audio.read()
        gap = samples[:400].std() * np.random.default_rng(0).standard_normal(int(seconds * RATE))
        parts += [samples, gap]
        words += [
            (start + w.start_seconds, start + w.end_seconds) for w in each.audio.word_intervals
        ]
        start += each.audio.seconds + seconds
    return np.concatenate(parts), words


def heard(recognizer, samples, size=RATE, rate=RATE, **settings):
    listener = recognizer.listen(rate, **settings)
    pieces = (samples[first : first + size] for first in range(0, len(samples), size))
    return [result for piece in pieces for result in listener.feed(piece)] + listener.finish()


def facts(results):
    return [(r.words, r.final, r.start_seconds, r.end_seconds, r.heard_seconds) for r in results]


def test_each_sentence_comes_soon_after_its_end_with_its_word_times(recognizer, sentences):
    samples, times = spaced(sentences)
    finals = [result for result in heard(recognizer, samples) if result.final]
    assert [word for result in finals for word in result.words] == [
        w for u in sentences for w in u.words
    ]
    assert len(finals) >= len(sentences)
    words = [word for result in finals for word in result.word_intervals]
    found = [(word.start_seconds, word.end_seconds) for word in words]
    assert np.abs(np.subtract(found, times)).max() <= 0.1
    assert all(r.heard_seconds - r.word_intervals[-1].end_seconds <= 0.7 for r in finals)
    assert all(a.end_seconds <= b.start_seconds for a, b in pairwise(finals))
    assert recognizer.recognize([finals[0].utterance]).popitem()[1].words == finals[0].words


@pytest.mark.parametrize("large", [False, True])
def test_partial_results_lead_up_to_the_final_one(digit_model, sentences, large, monkeypatch):
    monkeypatch.setattr(decoder, "_EXACT_STATES", 0 if large else 8000)
    recognizer, longest = Recognizer(digit_model), max(sentences, key=lambda each: len(each.words))
    assert (recognizer.first_pass is not None) == large
    *partials, final = heard(recognizer, spaced([longest], 2)[0], pause_seconds=1)
    assert final.final and final.words == partials[-1].words == longest.words
    assert not any(result.final for result in partials)
    # A step may take in two short words.
    counts = sorted({0, *(len(result.words) for result in partials), len(longest.words)})
    assert len(counts) > 3 and np.diff(counts).max() <= 2


def test_the_sizes_of_the_pieces_do_not_matter(recognizer, sentences):
    samples = resample(spaced(sentences[:2])[0].astype(np.float32), RATE, 44100)
    whole, *others = (facts(heard(recognizer, samples, n, 44100)) for n in (10**7, 97, 30011))
    assert others == [whole, whole]
    assert [w for words, final, *_ in whole if final for w in words] == [
        *sentences[0].words,
        *sentences[1].words,
    ]


@given(
    st.sampled_from([8000, 11025, 16000, 48000]),
    st.lists(st.integers(0, 3000), min_size=1, max_size=5),
)
def test_resampling_in_pieces_equals_resampling_at_once(rate, sizes):
    samples = np.random.default_rng(0).standard_normal(sum(sizes) + 1).astype(np.float32)
    buffer = SampleBuffer(rate, 16000)
    for piece in np.split(samples, np.cumsum(sizes)):
        buffer.add(piece)
    buffer.add(samples[:0], last=True)
    assert buffer.count == len(samples) * 16000 // rate
    expected = resample(samples, rate, 16000)[: buffer.count]
    np.testing.assert_allclose(buffer.between(0, buffer.count), expected, atol=1e-5)


def test_a_pause_within_a_sentence_of_the_grammar_does_not_end_it(digit_model, sentences):
    words = (*sentences[0].words, *sentences[1].words)
    recognizer = Recognizer(digit_model, Grammar.sequence(words))
    finals = [r for r in heard(recognizer, spaced(sentences[:2], 0.5)[0]) if r.final]
    assert [result.words for result in finals] == [words]


def test_speech_without_a_pause_is_divided_and_memory_stays_flat(recognizer, digits):
    speech = digits.train[:32]
    samples = np.concatenate([each.audio.read() for each in speech])
    listener, results = recognizer.listen(pause_seconds=60), []
    for piece in np.array_split(samples, 40):
        results += listener.feed(piece)
        assert sum(map(len, listener._samples._pieces)) <= 37 * RATE
    finals = [result for result in results + listener.finish() if result.final]
    assert len(finals) >= len(samples) / RATE / 25 > 1.5
    assert [w for result in finals for w in result.words] == [w for u in speech for w in u.words]


def test_silence_and_hiss_give_nothing(recognizer):
    hiss = 0.1 * np.random.default_rng(0).standard_normal(4 * RATE)
    assert heard(recognizer, np.concatenate([np.zeros(2 * RATE), hiss])) == []
    assert heard(recognizer, np.zeros(0)) == []


def test_bad_samples_and_settings_are_refused(recognizer):
    with pytest.raises(InputError, match="sample rate of 16 Hz"):
        recognizer.listen(16)
    with pytest.raises(InputError, match="pause"):
        recognizer.listen(pause_seconds=0)
    listener = recognizer.listen()
    with pytest.raises(InputError, match="NaN"):
        listener.feed([0.0, np.nan])
    listener.finish()
    with pytest.raises(InputError, match="has finished"):
        listener.feed([0.0])


def test_bytes_are_16_bit_samples_and_may_be_cut_anywhere(digits, digit_model):
    data = (32767 * digits.train[0].audio.read()).astype("<i2").tobytes()
    listener = Recognizer(digit_model).listen()
    pieces = [data[first : first + 1001] for first in range(0, len(data), 1001)]
    results = [*(heard for piece in pieces for heard in listener.feed(piece)), *listener.finish()]
    assert (
        tuple(w for heard in results if heard.final for w in heard.words) == digits.train[0].words
    )


def test_the_model_rests_in_a_long_silence_and_loses_no_word(recognizer, sentences, monkeypatch):
    steps, score = [], Listener._score
    monkeypatch.setattr(Listener, "_score", lambda *given: steps.append(0) or score(*given))
    counts = []
    for seconds in (5, 30):
        steps.clear()
        results = heard(recognizer, spaced(sentences[:2], seconds)[0])
        assert [r.words for r in results if r.final] == [each.words for each in sentences[:2]]
        counts.append(len(steps))
    assert counts[1] <= counts[0] + 4
