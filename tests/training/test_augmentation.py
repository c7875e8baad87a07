from itertools import groupby

import numpy as np
import pytest
import scipy.signal
import torch
from hypothesis import given
from hypothesis import strategies as st

from adaptkit.data.augmentation.degradation import degrade
from adaptkit.features import FrontEnd
from adaptkit.features.perturbation import perturb
from adaptkit.training import TrainingRun
from adaptkit.training.networks.copies import Copies, Copy
from adaptkit.training.networks.examples import Examples
from adaptkit.training.networks.network import count_state_bigram


def test_degraded_speech_stays_where_its_pauses_say(digits):
    clean, delays = digits.train[:24], []
    for before, after, again in zip(clean, degrade(clean), degrade(clean), strict=True):
        samples, rate = after.audio.read(), after.audio.sample_rate
        assert np.array_equal(samples, again.audio.read()) and np.isfinite(samples).all()
        assert len(samples) == round(after.audio.seconds * rate)
        if not after.audio.muted:
            likeness = scipy.signal.correlate(samples, before.audio.read())
            delay = likeness.argmax() - len(before.audio.read()) + 1
            delays.append(delay / rate - after.audio.pauses[0])
    assert np.median(np.abs(delays)) == 0 and np.abs(delays).max() < 0.05
    assert len({u.audio.key for seed in (0, 1) for u in degrade(clean, seed)}) == 48


@given(st.lists(st.integers(1, 6), min_size=1, max_size=9), st.integers(0, 30), st.integers(0, 3))
def test_a_stretched_alignment_keeps_its_visits_in_order(durations, spare, lead):
    columns, count = np.repeat(np.arange(len(durations)), durations), sum(durations) + spare
    labels = Copy(0, count + 2 * lead, 1.0, range(lead, lead + count)).labels(columns, 99)
    visits = [(state, len(list(run))) for state, run in groupby(labels[lead : lead + count])]
    assert [state for state, _ in visits] == list(range(len(durations)))
    for (_, frames), duration in zip(visits, durations, strict=True):
        assert abs(frames - duration * count / sum(durations)) <= 1
    assert (labels == 99).sum() == 2 * lead


def test_the_bigram_counts_pairs_within_each_copy(digits, digit_model):
    run, states = TrainingRun(digits.train[:4], digit_model.lexicon), digit_model.units.num_columns
    copies = Copies(digit_model.front_end, run.corpus, [1.1], degraded=1)
    examples = Examples(digit_model, run, run.corpus, (), True, copies)
    assert [each.speed for each in examples.stretches] == [1, 1.1, 1] * 4
    counts = np.zeros((states, states))
    for row in np.split(examples.labels, np.cumsum([each.size for each in examples.stretches])):
        np.add.at(counts, (row[:-1], row[1:]), 1)
    bigram = count_state_bigram(examples, states)
    assert bigram.pairs.tolist() == np.flatnonzero(counts).tolist()
    expected = (counts / counts.sum(1, keepdims=True).clip(1))[counts > 0]
    assert bigram.log_transitions.exp().numpy() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("kind", ["mfcc", "fbank"])
def test_perturbation_keeps_the_energy_except_in_gaps(kind):
    front_end = FrontEnd(kind=kind, deltas=0)
    features = torch.randn(16, 120, front_end.num_features)
    changed = perturb(features.clone(), front_end)
    heard = changed.any(2)
    assert 0.9 < heard.float().mean() < 1
    torch.testing.assert_close(changed[heard][:, -1], features[heard][:, -1])
    assert 0.5 < torch.cosine_similarity(changed.flatten(), features.flatten(), 0) < 0.98
