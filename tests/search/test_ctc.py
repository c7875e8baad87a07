import numpy as np
import pytest
import torch
from torch.testing import assert_close

from adaptkit import Graph, InputError, log_partition, viterbi
from adaptkit.data.sound.torchaudio_loader import load_torchaudio
from examples.ctc_alignment import word_times
from tests.search.cases import DEVICE, draws


@draws(12, 1)
def test_the_partition_is_that_of_ctc_loss(backend, seed):
    rng, blank = np.random.default_rng(seed), seed % 4
    frames, most = (4, 2) if backend == "triton" else (45, 20)
    sizes, lengths = [most, rng.integers(most), 0], [frames, frames - 1, 2]
    labels = torch.tensor((blank + rng.integers(1, 4, (3, most))) % 4)
    logits = torch.tensor(rng.normal(size=(3, frames, 4)), requires_grad=True)
    emissions = logits.log_softmax(2)
    graphs = [Graph.ctc(row[:size], blank) for row, size in zip(labels, sizes, strict=True)]
    ours = -log_partition(emissions.to(DEVICE), graphs, lengths, backend=backend).cpu()
    theirs = torch.nn.functional.ctc_loss(
        emissions.transpose(0, 1), labels, lengths, sizes, blank, "none"
    )
    assert_close(ours, theirs)
    assert_close(*(torch.autograd.grad(x.sum(), logits, retain_graph=True) for x in (ours, theirs)))


@pytest.mark.parametrize("beam", [None, 100.0])
def test_the_best_path_is_that_of_forced_align(beam):
    labels, emissions = torch.randint(1, 4, (1, 40)), torch.randn(1, 120, 4).log_softmax(2)
    graph = Graph.ctc(labels[0])
    best = viterbi(emissions, graph, beam=beam)
    assert_close(best.columns, load_torchaudio().functional.forced_align(emissions, labels)[0])
    numbers = graph.labels[best.arcs[best.arcs >= 0]]
    assert numbers[numbers >= 0].tolist() == list(range(40))


def test_the_example_times_words_and_keeps_the_limits():
    spoken = torch.tensor([[0, 1, 1, 1, 1, 2, 0, 0, 0, 2, 0], [3, 0, 3, 0, 0, 0, 0, 0, 0, 0, 0]])
    emissions = 9 * torch.eye(4)[spoken][[0, 1, 1]]
    emissions[0, 1:3, 0] = 5
    batch = emissions.log_softmax(2), [11, 4, 2], [[[1, 2], [2]], [[3], [3]], [[3, 3]]], 0.5
    rest = [[[0, 0.5], [1, 1.5]], None]
    assert list(word_times(*batch)) == [[[0.5, 3], [4.5, 5]], *rest]
    assert list(word_times(*batch, longest=2)) == [[[1.5, 3], [4.5, 5]], *rest]


def test_limits_hold_in_a_union_too():
    union = Graph.union([Graph.ctc([1]), Graph([0], [Graph.START, 0], [0, Graph.END])])
    assert viterbi(torch.zeros(1, 4, 2), union).score == 0
    assert viterbi(torch.zeros(1, 4, 2), union, None, torch.zeros(2, 1)).score == -torch.inf


@pytest.mark.parametrize("labels", [[1, 0], [1, -100]])
def test_padding_is_refused(labels):
    with pytest.raises(InputError, match="Cut off any padding"):
        Graph.ctc(labels)
