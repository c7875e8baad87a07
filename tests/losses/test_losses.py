import itertools
import math

import pytest
import torch
from torch.autograd import gradcheck
from torch.testing import assert_close

from adaptkit import AcousticModel, InputError, Recognizer
from adaptkit.features import FrontEnd
from adaptkit.language import Arc, Grammar, Lexicon, Units
from adaptkit.losses import MCELoss, MMILoss, mce_loss
from adaptkit.models import DecodingWeights, GaussianMixture

PRIORS = {"a": 0.5, "b": 0.3, "c": 0.2}
PLAIN = DecodingWeights(language=1, insertion_penalty=0, duration=0, posterior_scale=1)
WEIGHTED = DecodingWeights(language=2, insertion_penalty=0.7, duration=1.5, posterior_scale=0.4)


def recognizer(weights, loop):
    """Three words of one state each, and no silence."""
    units = Units(dict.fromkeys(PRIORS, 1), ())
    model = AcousticModel(FrontEnd(), units, Lexicon.whole_words(PRIORS), GaussianMixture(3, 39))
    end = 0 if loop else 1
    arcs = tuple(Arc(0, end, word, math.log(prior)) for word, prior in PRIORS.items())
    return Recognizer(model.double(), Grammar(end + 1, 0, arcs, {end: 0.0}), weights=weights)


def every_path(emissions):
    """``(words, states, score)`` under ``WEIGHTED``, with the model's first durations."""
    stay, frames = 1 / (1 + math.exp(-1)), len(emissions)
    for starts in itertools.product([False, True], repeat=frames - 1):
        for words in itertools.product(PRIORS, repeat=1 + sum(starts)):
            states = ["abc".index(words[n]) for n in itertools.accumulate([0, *starts])]
            score = emissions[range(frames), states].sum().item()
            score += sum(2 * math.log(PRIORS[word]) - 0.7 for word in words)
            score += 1.5 * (
                len(words) * math.log(1 - stay) + (frames - len(words)) * math.log(stay)
            )
            yield words, states, 0.4 * score


def boosted_paths(emissions, transcript, boost):
    paths = list(every_path(emissions))
    own = max((path for path in paths if path[0] == transcript), key=lambda path: path[2])
    gains = [boost * sum(a != b for a, b in zip(path[1], own[1], strict=True)) for path in paths]
    return own[2], [(path[0], path[2], path[2] + g) for path, g in zip(paths, gains, strict=True)]


@pytest.mark.parametrize("loop", [False, True])
def test_the_graph_of_all_other_strings_finds_the_best_competitor(loop):
    emissions = (3 * torch.randn(4, 4, 3, dtype=torch.float64)).requires_grad_()
    emissions.data[0, :, 1] += 9
    transcripts = [("b",), ("a", "a"), ("c", "b", "c"), ()]
    inputs = recognizer(WEIGHTED, loop), emissions, torch.tensor([4, 4, 3, 2]), transcripts
    pair = [MCELoss(1, search=search)(*inputs) for search in ("graph", "nbest")]
    assert_close(*pair)
    assert_close(*(torch.autograd.grad(loss[loss.isfinite()].sum(), emissions) for loss in pair))


def test_the_function_on_paper():
    # The mean of 2^2 and 14^2 is 10^2, so d = log(10 / 5), and the loss is 2^3 / (1 + 2^3).
    competitors = torch.tensor([[2.0, 0.0, 14.0]]).log()
    assert mce_loss(torch.tensor([5.0]).log(), competitors, 2, 3).item() == pytest.approx(8 / 9)


def test_both_losses_on_paper():
    # With the priors, the three words score 0.1, 0.15 and 0.05.
    inputs = (
        recognizer(PLAIN, loop=False),
        torch.tensor([[[0.2, 0.5, 0.25]]]).log(),
        torch.tensor([1]),
    )
    assert MMILoss()(*inputs, [["b"]]).item() == pytest.approx(math.log(0.3 / 0.15))
    assert MCELoss(gamma=1, boost=0)(*inputs, [["b"]]).item() == pytest.approx(0.075 / 0.225)
    assert MCELoss(1, gamma=1, boost=0)(*inputs, [["b"]]).item() == pytest.approx(0.1 / 0.25)


@pytest.mark.parametrize("boost", [0, 0.3])
@pytest.mark.parametrize("seed", range(3))
def test_both_losses_match_enumeration(seed, boost):
    torch.manual_seed(seed)
    emissions, lengths = 3 * torch.randn(3, 4, 3, dtype=torch.float64), torch.tensor([4, 2, 3])
    transcripts = [("a", "c"), ("b",), ("c", "b", "c")]
    mce, mmi = [], []
    for row, length, transcript in zip(emissions, lengths.tolist(), transcripts, strict=True):
        reference, paths = boosted_paths(row[:length], transcript, boost)
        best = dict((words, score) for words, _, score in sorted(paths, key=lambda path: path[2]))  # noqa: C402
        rivals = sorted(score for words, score in best.items() if words != transcript)[-3:]
        shrink = min(1, 3 / length)
        measure = (
            math.log(sum(math.exp(2 * shrink * s) for s in rivals) / 3) / 2 - shrink * reference
        )
        mce.append(1 / (1 + math.exp(-0.5 * measure)))
        own = sum(math.exp(score) for words, score, _ in paths if words == transcript)
        mmi.append(math.log(sum(math.exp(score) for *_, score in paths) / own))
    inputs = recognizer(WEIGHTED, loop=True), emissions, lengths, transcripts
    assert MCELoss(3, 2, 0.5, boost, horizon=3)(*inputs).tolist() == pytest.approx(mce, abs=1e-5)
    assert MMILoss(boost=boost)(*inputs).tolist() == pytest.approx(mmi, abs=1e-5)


@pytest.mark.parametrize("loss", [MCELoss(gamma=1, boost=0.2), MMILoss(0.5, 0.2)])
def test_gradients_reach_emissions_and_durations(loss):
    base = recognizer(WEIGHTED, loop=True)

    def losses(emissions, logits):
        own = base.using(base.model.adapted({"durations.logits": logits}))
        return loss(own, emissions, torch.tensor([4, 3]), [["a", "c"], ["b"]])

    shapes = (2, 4, 3), (3,)
    assert gradcheck(losses, [torch.randn(s, dtype=torch.float64).requires_grad_() for s in shapes])


@pytest.mark.parametrize("spelling", ["a", "A"])
def test_the_transcript_is_not_its_own_competitor(spelling):
    emissions = torch.tensor([[[0.0, -torch.inf, -torch.inf]]], requires_grad=True)
    inputs = recognizer(PLAIN, loop=False), emissions, torch.tensor([1]), [[spelling]]
    loss = MCELoss()(*inputs)
    loss.backward()
    assert loss.item() == 0 and not emissions.grad.any()


@pytest.mark.parametrize("loss", [MCELoss(), MMILoss(boost=0.1)])
def test_a_transcript_with_no_path_leaves_the_others_alone(loss):
    emissions, single = torch.randn(3, 2, 3, requires_grad=True), recognizer(WEIGHTED, loop=False)
    # One is too long for its frames, and the grammar lacks the other.
    losses = loss(single, emissions, torch.tensor([2, 2, 2]), [["a"], [*"abc"], [*"ab"]])
    (gradient,) = torch.autograd.grad(losses.sum(), emissions)
    alone = loss(single, emissions[:1], torch.tensor([2]), [["a"]])
    assert losses.tolist() == pytest.approx([alone.item(), math.inf, math.inf])
    assert_close(gradient, torch.autograd.grad(alone, emissions)[0])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: MCELoss(competitors=0), "competitors"),
        (lambda: MCELoss(gamma=math.nan), "gamma"),
        (lambda: MMILoss(boost=-1), "boost"),
        (lambda: mce_loss(torch.zeros(2), torch.zeros(2)), "shape"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(InputError, match=message):
        make()
