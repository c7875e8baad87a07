"""Goodness of pronunciation, against enumeration."""

from itertools import combinations, groupby, product

import numpy as np
import torch
from torch.testing import assert_close

from adaptkit.language import Units
from adaptkit.recognition import Hypothesis
from adaptkit.recognition.rivals import unit_posteriors


def path(units, columns, spans):
    visits = [len(list(run)) for _, run in groupby(columns)]
    durations = np.concatenate([[0] * (size - 1) + [size] for size in visits])
    return Hypothesis(("w",) * len(spans), 0.0, spans, np.array(columns), durations, units, 0.01)


def test_a_phone_is_held_against_every_other_in_its_frames():
    units, emissions = Units({"a": 2, "b": 3, "c": 1}, (2,)), torch.randn(8, 8)
    found = path(units, [6, 0, 0, 1, 1, 1, 5, 5], ((1, 8),))
    merged = 0.5 * torch.cat([emissions[:, :6], emissions[:, 6:].amax(1, keepdim=True)], 1)

    def total(states, frames):
        ways = [
            merged[frames, np.repeat(states, np.diff([0, *cuts, len(frames)]))].sum()
            for cuts in combinations(range(1, len(frames)), len(states) - 1)
        ]
        return torch.tensor(ways).logsumexp(0)

    rivals, segments = ([0, 1], [2, 3, 4], [5], [6]), ([1, 2, 3, 4, 5], [6, 7])
    wanted = torch.tensor([[total(states, frames) for states in rivals] for frames in segments])
    assert_close(unit_posteriors(found, emissions, 0.5).exp(), wanted.softmax(1))


def test_a_letter_is_held_against_every_other_and_none_over_all_alignments():
    units = Units({"a": 1, "b": 1, "c": 1}, (1,), topology="ctc")
    emissions, blank = torch.randn(6, units.num_columns), units.ctc.blank
    totals = {}
    for labels in product(range(blank + 1), repeat=5):
        word = tuple(label for label, _ in groupby(labels) if label != blank)
        totals[word] = totals.get(word, 0) + emissions[range(5), labels].sum().exp()
    changes = [(0,), (1,), (2,), ()]
    wanted = torch.tensor([[totals[*c, 1] for c in changes], [totals[0, *c] for c in changes]])
    found = path(
        units, [0, blank, 1, 1, *[units.ctc.pause] * 2], ((0, 4),)
    )  # It reaches to frame 5.
    assert_close(unit_posteriors(found, emissions, 1.0).exp(), wanted / wanted.sum(1, keepdim=True))
