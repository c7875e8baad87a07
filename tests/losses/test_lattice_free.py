import itertools
import math

import pytest
import torch
from torch.autograd import gradcheck

from adaptkit.losses import LatticeFreeMMILoss
from adaptkit.models import StateBigram

# State 1 is followed by itself three times, and by state 2 once.
COUNTS = {(0, 0): 2, (0, 1): 2, (1, 1): 3, (1, 2): 1, (2, 0): 1}
FOLLOWING = {(0, 0): 0.5, (0, 1): 0.5, (1, 1): 0.75, (1, 2): 0.25, (2, 0): 1.0}
FIRST = [5 / 12, 5 / 12, 2 / 12]
COLUMNS, LENGTHS = torch.tensor([[0, 1, 1, 2], [2, 0, -1, -1]]), torch.tensor([4, 2])


@pytest.fixture
def bigram():
    pairs = torch.tensor([3 * a + b for (a, b), count in COUNTS.items() for _ in range(count)])
    return StateBigram.estimate(3, pairs, torch.ones(len(pairs)))


def probability(states):
    return FIRST[states[0]] * math.prod(FOLLOWING.get(p, 0) for p in itertools.pairwise(states))


def test_the_bigram_is_the_relative_counts(bigram):
    expected = [probability([0, 1, 1, 2]), probability([2, 0])]
    assert bigram(COLUMNS).exp().tolist() == pytest.approx(expected)


def test_the_loss_is_the_alignments_posterior_by_enumeration(bigram):
    logits, log_priors = 3 * torch.randn(2, 4, 3), torch.randn(3).log_softmax(0)
    expected = []
    for scores, columns, length in zip(logits - log_priors, COLUMNS, LENGTHS, strict=True):
        weights = {
            states: probability(states) * math.exp(0.4 * scores[range(length), states].sum())
            for states in itertools.product(range(3), repeat=length)
        }
        expected.append(math.log(sum(weights.values()) / weights[*columns[:length].tolist()]))
    losses = LatticeFreeMMILoss(bigram, 0.4, 0)(logits, log_priors, COLUMNS, LENGTHS)
    assert losses.tolist() == pytest.approx(expected, abs=1e-4)


def test_the_cross_entropy_counts_one_frame_in_three_thrice(bigram):
    inputs = torch.zeros(2, 4, 3), torch.zeros(3), COLUMNS, LENGTHS
    added = LatticeFreeMMILoss(bigram, 0.4, 0.1)(*inputs) - LatticeFreeMMILoss(bigram, 0.4, 0)(
        *inputs
    )
    assert added.tolist() == pytest.approx([0.6 * math.log(3), 0.3 * math.log(3)], abs=1e-5)


def test_gradients(bigram):
    loss, log_priors = LatticeFreeMMILoss(bigram.double()), torch.randn(3).double()
    logits = torch.randn(2, 4, 3, dtype=torch.float64, requires_grad=True)
    assert gradcheck(lambda x: loss(x, log_priors, COLUMNS, LENGTHS), logits)
