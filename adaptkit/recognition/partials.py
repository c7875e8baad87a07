"""The best words so far, while a sentence is still being spoken."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from adaptkit.language.graphs.compiler import WordGraph
from adaptkit.language.units import SPELT_BY_SOUND
from adaptkit.models.durations import mean_durations
from adaptkit.recognition.decoder import Decoder
from adaptkit.recognition.hypothesis import read_paths, with_letters
from adaptkit.search import Graph, viterbi

Guess = Callable[[int, int], tuple[str, ...]]
"""Takes how many frames are settled and how many there are, and gives the words."""

# A partial result will be replaced, so its search can be narrower.
_BEAM_SHARE = 0.8


def start_guessing(decoder: Decoder, log_emissions: Tensor) -> Guess:
    """``log_emissions (T, P)`` are on the CPU, and the caller fills them as the speech comes."""
    (beam, tokens), weights = decoder.pruning, decoder.weights
    if (first_pass := decoder.first_pass) is not None:
        means = mean_durations(*decoder.model.log_durations())
        follow = first_pass.follow(log_emissions, means, weights, _BEAM_SHARE * beam, tokens)
        # Only the final search spells a word that the language model lacks.
        return lambda *frames: tuple("…" if w in SPELT_BY_SOUND else w for w in follow(*frames))
    graph = _open_ended(decoder.compiled).weighted(weights.language, weights.insertion_penalty)
    table, tails = (part.cpu() for part in decoder.log_durations())
    limit = decoder.recognition_beam(graph)

    def guess(settled: int, available: int) -> tuple[str, ...]:
        emissions = log_emissions[None, :available]
        paths = viterbi(emissions, graph.graph, None, table, log_tails=tails, beam=limit)
        return read_paths(
            with_letters(paths, emissions, decoder.model.units), [graph], [available], decoder.model
        )[0].words

    return guess


@lru_cache(maxsize=1)
def _open_ended(words: WordGraph) -> WordGraph:
    """The same graph, in which a path may end in any state."""
    graph, states = words.graph, np.arange(words.graph.num_states)
    opened = Graph(
        graph.columns,
        np.concatenate([graph.sources, states]),
        np.concatenate([graph.targets, np.full(len(states), Graph.END)]),
        torch.cat([graph.weights, graph.weights.new_zeros(len(states))]),
        np.concatenate([graph.labels, np.full(len(states), -1)]),
        graph.num_junctions,
    )
    return replace(words, graph=opened)
