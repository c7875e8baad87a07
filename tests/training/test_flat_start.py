from dataclasses import replace

import numpy as np

from adaptkit.data import AudioArray
from adaptkit.features import FeatureLoader, FrontEnd
from adaptkit.training.likelihood.flat_start import _loud_frames


def test_noise_beside_digital_silence_is_not_taken_for_speech(digits):
    speech = digits.train[0].audio.read()
    noisy = np.pad(speech, 8000)
    noisy += np.random.default_rng(0).normal(0, 0.1 * speech.std(), len(noisy))
    utterance = replace(digits.train[0], audio=AudioArray(np.pad(noisy, (8000, 0)), 8000))
    front_end = FrontEnd(sample_rate=8000)
    (batch,) = FeatureLoader(front_end, [utterance], cache=False)
    (loud,) = _loud_frames(front_end, batch)
    assert loud[:200].sum() + loud[-100:].sum() < 5 and loud[200:-100].mean() > 0.5
