"""Reading off alignments each frame's phonetic context, and how each word was said."""

from collections import Counter
from typing import Any

import numpy as np

from adaptkit import processes
from adaptkit.language.graphs.compiler import WordGraph
from adaptkit.language.lexicons.usage import WordUsage
from adaptkit.language.units import BOUNDARY, PLACES, Units
from adaptkit.models import AcousticModel
from adaptkit.recognition.decoder import transcripts_of
from adaptkit.training.data import Alignments

# A unit, the position of its state, the units to its left and right, and its place in the word.
Context = tuple[str, int, str, str, str]


class ContextCodes:
    """Gives every state of every unit a number for each context that it can have.

    Args:
        units: Those of the alignments.
        cross_word: Whether contexts reach into the neighbouring words.
    """

    def __init__(self, units: Units, cross_word: bool) -> None:
        self._cross_word, self._names = cross_word, [BOUNDARY, *units.lengths]
        numbers, count = {name: n for n, name in enumerate(self._names)}, len(self._names)
        self._units = np.array([numbers[name] for name in units.names])
        self._positions = np.array(units.positions)
        self._shape = count, max(units.lengths.values()), count, count, len(PLACES)

    def of_path(self, graph: WordGraph, states: np.ndarray, durations: np.ndarray) -> np.ndarray:
        """``(T,)`` codes for one row of ``Paths``. Silence and padding get -1."""
        codes, size = np.full(len(states), -1), int((states >= 0).sum())
        if not size:
            return codes
        states, visits = states[:size], np.append(True, durations[: size - 1] > 0)
        columns = graph.graph.columns.numpy()[states]
        begins = visits & (self._positions[columns] == 0)
        units = self._units[columns[begins]]
        first = np.isin(states[begins], _word_heads(graph)) | (units == 0)
        last = np.append(first[1:], True)
        left, right = np.append(0, units[:-1]), np.append(units[1:], 0)
        if not self._cross_word:
            left, right = left * ~first, right * ~last
        own = begins.cumsum() - 1
        positions = self._positions[columns] * (units[own] > 0)
        parts = units[own], positions, left[own], right[own], (first + 2 * last)[own]
        codes[:size] = np.where(units[own] > 0, np.ravel_multi_index(parts, self._shape), -1)
        return codes

    def decode(self, codes: np.ndarray) -> list[Context]:
        names, parts = self._names, (part.tolist() for part in np.unravel_index(codes, self._shape))
        return [
            (names[unit], position, names[left], names[right], PLACES[place])
            for unit, position, left, right, place in zip(*parts, strict=True)
        ]


def count_usage(model: AcousticModel, alignments: Alignments) -> WordUsage:
    """Count the pronunciations and the pauses of the alignments, over all processes."""
    recognizer, tokens = alignments.data.aligner.recognizer(model), Counter[Any]()
    for aligned in alignments:
        paths = aligned.states.cpu().numpy(), aligned.durations.cpu().numpy()
        for graph, states, durations in zip(
            recognizer.graphs(transcripts_of(aligned.batch)), *paths, strict=True
        ):
            visits = states[durations > 0]
            starts = np.flatnonzero(np.isin(visits, _word_heads(graph)))
            chains = (
                np.searchsorted([head for head, _ in graph.chains], visits[starts], "right") - 1
            )
            paused = [*(graph.state_words[visits[starts[1:] - 1]] < 0).tolist(), None]
            for state, chain, pause in zip(visits[starts], chains, paused, strict=False):
                tokens[graph.words[graph.state_words[state]], graph.chains[chain][1], pause] += 1
    return WordUsage.estimate(sum(processes.from_all(tokens), Counter()), model.lexicon)


def _word_heads(graph: WordGraph) -> np.ndarray:
    """The states with which a word can begin."""
    return graph.graph.targets[graph.graph.labels >= 0].numpy()
