from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import butter, sosfilt

from adaptkit import Recognizer
from adaptkit.recognition import Aligner, refinement
from adaptkit.recognition.refinement import OFFSET, ONSET, WITHIN
from experiments import mishaps

EDGES = 0.2, 0.3137, 0.45


def sound(rate):
    """Silence, a buzz, a hiss and silence."""
    times, noise = np.arange(rate) / rate, np.random.default_rng(0).standard_normal(rate)
    buzz = sum(np.sin(2 * np.pi * 200 * n * times + n * n) for n in range(1, 6))
    hiss = sosfilt(butter(4, 2000, "high", fs=rate, output="sos"), noise)
    return np.choose(np.searchsorted(EDGES, times), [1e-3 * noise, buzz, hiss, 1e-3 * noise])


@pytest.mark.parametrize("rate", [8000, 16000, 22050, 44100])
@pytest.mark.parametrize("error", [-0.02, 0.0, 0.02])
def test_a_plain_change_of_sound_is_found_at_any_rate(rate, error):
    """A loud sound reaches half a window and half a step into silence."""
    habits = refinement.HABITS["left_to_right"]
    times = np.array(
        [
            0,
            *(
                t - h.shift + error
                for t, h in zip(EDGES, [habits[1], habits[0], habits[2]], strict=True)
            ),
            1,
        ]
    )
    spectra = refinement.spectra(sound(rate).astype(np.float32), rate)
    around, kinds = (
        np.stack([times[:-2], times[1:-1], times[2:]]),
        np.array([ONSET, WITHIN, OFFSET]),
    )
    np.testing.assert_allclose(
        refinement.located(spectra, around, kinds, habits), EDGES, atol=0.009
    )


@given(st.lists(st.tuples(st.floats(0.001, 0.1), st.floats(-0.2, 0.2), st.booleans()), min_size=2))
def test_edges_stay_in_order_and_fixed_ones_in_place(rows):
    lengths, moves, fixed = map(np.array, zip(*rows, strict=True))
    times, fixed[[0, -1]] = lengths.cumsum(), True
    edges = refinement.ordered(times + moves * ~fixed, times, fixed)
    np.testing.assert_allclose(edges[fixed], times[fixed])
    assert np.diff(edges).min() > 0.00099


def test_only_times_change_and_no_word_reaches_into_a_gap(digit_model, digits, monkeypatch):
    monkeypatch.setattr(refinement, "_MOST_STATES", 100)
    whole = mishaps.as_one(digits.train[:6])
    speech, recognizer = (
        [replace(whole, words=whole.words[:4] + whole.words[9:])],
        Recognizer(digit_model),
    )
    (plain,), (fine,) = (
        Aligner(recognizer, refine=r).align(speech).values() for r in (False, True)
    )
    assert fine.gaps == plain.gaps != () and fine.hypothesis.words == plain.hypothesis.words
    assert fine.word_intervals != plain.word_intervals
    assert all(
        a.start_seconds < a.end_seconds <= b.start_seconds for a, b in pairwise(fine.word_intervals)
    )
    monkeypatch.setattr(refinement, "_BLOCK_SECONDS", 2)
    (in_blocks,) = Aligner(recognizer).align(speech).values()
    starts = [[word.start_seconds for word in each.word_intervals] for each in (fine, in_blocks)]
    np.testing.assert_allclose(*starts, atol=0.01)
