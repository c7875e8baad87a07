"""Word times from a batch of any CTC model's log emissions, with or without duration limits."""

import torch

from adaptkit import Graph, viterbi


def word_times(log_emissions, lengths, sentences, hop_seconds, longest=None):
    """A sentence is a list of words, each a list of labels. A label lasts up to ``longest``."""
    graphs = [Graph.ctc([label for word in words for label in word]) for words in sentences]
    table = torch.zeros(log_emissions.shape[2], longest) if longest else None
    tails = torch.eye(len(table))[0].log() if longest else None  # Only the blank may go on.
    paths = viterbi(log_emissions, graphs, lengths, table, log_tails=tails)
    for states, words in zip(paths.states.cpu(), sentences, strict=True):
        ends = 2 * torch.tensor([0, *map(len, words)]).cumsum(0)  # Label i is state 2 i + 1.
        edges = torch.searchsorted(states[states >= 0], torch.stack([ends[:-1] + 1, ends[1:]], 1))
        yield (hop_seconds * edges).tolist() if states[0] >= 0 else None
