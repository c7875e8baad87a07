"""Reading words, units and times off a path."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate
from typing import Any, Self

import numpy as np
from torch import Tensor

from adaptkit.data import Interval
from adaptkit.language.graphs.compiler import WordGraph
from adaptkit.language.units import SPELT_BY_SOUND, Units
from adaptkit.models import AcousticModel
from adaptkit.recognition.spikes import letter_edges, letter_spans
from adaptkit.search import Paths
from adaptkit.text import fold

_LONGEST_RUN = 12


@dataclass(frozen=True, eq=False)
class Hypothesis(Sequence[str]):
    """A word string with its alignment. It is also a sequence of its words.

    Attributes:
        words: In the lexicon's spelling.
        score: The path's weighted log score; ``-inf`` if there was no path.
        spans: Each word's first frame and the frame after its last. The intervals are these, less
            the model's ``overhang``. Those of an :class:`Aligner` are refined between the frames.
        columns: ``(T,)``, the state at each frame; -1 if there was no path.
        durations: ``(T,)``, each visit's length at its last frame, and 0 elsewhere.
        confidences: For each word, between 0 and 1, if they were asked for.
        rejected: ``no voice`` or ``outside the grammar``, if that is why there are no words.
        spelt: The words that no vocabulary has, and that were spelt from the sound.
    """

    words: tuple[str, ...]
    score: float
    spans: tuple[tuple[int, int], ...] = field(repr=False)
    columns: np.ndarray = field(repr=False)
    durations: np.ndarray = field(repr=False)
    _units: Units = field(repr=False)
    _hop_seconds: float = field(repr=False)
    confidences: tuple[float, ...] | None = None
    rejected: str = ""
    _overhang: tuple[int, int] = field(default=(0, 0), repr=False)
    spelt: frozenset[str] = field(default=frozenset(), repr=False)
    _refined: Mapping[float, float] = field(default_factory=dict, repr=False)

    def __getitem__(self, index: Any) -> Any:
        return self.words[index]

    def __len__(self) -> int:
        return len(self.words)

    def __str__(self) -> str:
        return " ".join(self.words)

    @property
    def found(self) -> bool:
        """Whether any path fitted the utterance."""
        return self.score > -np.inf

    @property
    def word_intervals(self) -> list[Interval]:
        confidences = self.confidences or [None] * len(self)
        return [
            self._interval(word, *span, confidence)
            for word, span, confidence in zip(self, self.spans, confidences, strict=True)
        ]

    @property
    def unit_intervals(self) -> list[Interval]:
        """The phones, or the words again for whole-word units. Silence is left out."""
        return [self._interval(*unit, None) for unit in self._unit_spans()]

    def _unit_spans(self) -> list[tuple[str, int, int]]:
        if self._units.is_ctc:
            return letter_spans(self.columns, self.spans, self._units)
        names, positions, lengths = self._units.names, self._units.positions, self._units.lengths
        spans, began = [], 0
        for last in np.flatnonzero(self.durations).tolist():
            column = self.columns[last]
            if positions[column] == 0:
                began = last + 1 - int(self.durations[last])
            if names[column] and positions[column] == lengths[names[column]] - 1:
                spans.append((names[column], began, last + 1))
        return spans

    @cached_property
    def _corrected(self) -> Mapping[int, float]:
        """Where the boundaries beside pauses belong. A unit gives up less than half its frames."""
        (before, after), moved = self._overhang, {}
        silent = np.append(self.columns >= self._units.num_speech_columns, False)
        for _, first, end in self._unit_spans() if before or after else ():
            spare = (end - first - 1) // 2
            if silent[first - 1]:
                moved[first] = first + min(before, spare)
            if silent[end]:
                moved[end] = end - min(after, spare)
        return moved

    @cached_property
    def _edges(self) -> tuple[dict[int, float], dict[int, float]]:
        return letter_edges(self.columns, self.spans, self._units, self._hop_seconds)

    def without(self, places: Collection[int], reason: str) -> Self:
        """With silence for the words at these places. With none left, it is ``rejected``."""
        kept = [place for place in range(len(self)) if place not in places]
        columns, durations, rated = self.columns.copy(), self.durations.copy(), self.confidences
        for frames in (slice(*self.spans[place]) for place in places):
            columns[frames], durations[frames] = self._units.num_speech_columns, 0
        return replace(
            self,
            words=tuple(self.words[place] for place in kept),
            spans=tuple(self.spans[place] for place in kept),
            columns=columns,
            durations=durations,
            confidences=rated and tuple(rated[place] for place in kept),
            rejected="" if kept else reason,
        )

    def respelt(self, spellings: Mapping[tuple[str, ...], str]) -> Self:
        """With one word for each longest run that is a key here, in lower case."""
        keys, runs, first = tuple(map(fold, self.words)), [], 0
        while first < len(keys):
            ends = range(min(first + _LONGEST_RUN, len(keys)), first, -1)
            end = next((end for end in ends if keys[first:end] in spellings), first + 1)
            runs.append((first, first := end))
        rated = self.confidences
        return replace(
            self,
            words=tuple(spellings.get(keys[a:b], self.words[a]) for a, b in runs),
            spans=tuple((self.spans[a][0], self.spans[b - 1][1]) for a, b in runs),
            confidences=rated and tuple(min(rated[a:b]) for a, b in runs),
        )

    def _interval(self, label: str, first: int, end: int, confidence: float | None) -> Interval:
        starts, ends = self._edges if self._units.is_ctc else (self._corrected, self._corrected)
        frames = starts.get(first, first), ends.get(end, end)
        times = (round(float(frame) * self._hop_seconds, 6) for frame in frames)
        start, stop = (self._refined.get(time, time) for time in times)
        return Interval(label, start, stop, confidence)


def joined(parts: Sequence[Hypothesis]) -> Hypothesis:
    """The hypotheses of consecutive stretches as one. It is ``found`` if any of them is."""
    if len(parts) == 1:
        return parts[0]
    starts = accumulate((len(part.columns) for part in parts), initial=0)
    spans = [(a + n, b + n) for part, n in zip(parts, starts, strict=False) for a, b in part.spans]
    scores, rated = [part.score for part in parts if part.found], parts[0].confidences is not None
    return replace(
        parts[0],
        words=tuple(word for part in parts for word in part),
        score=sum(scores) if scores else -np.inf,
        spans=tuple(spans),
        columns=np.concatenate([part.columns for part in parts]),
        durations=np.concatenate([part.durations for part in parts]),
        confidences=tuple(c for part in parts for c in part.confidences or ()) if rated else None,
        spelt=frozenset().union(*(part.spelt for part in parts)),
        rejected="" if spans else max(part.rejected for part in parts),
    )


def with_letters(paths: Paths, log_emissions: Tensor, units: Units) -> Paths:
    """Put each frame's best letter where a path takes any, so that it can be read."""
    if not units.is_ctc:
        return paths
    blank, columns = units.ctc.blank, paths.columns
    unspelt = (columns > blank) & (columns < units.num_speech_columns)
    return paths._replace(columns=log_emissions[..., :blank].argmax(-1).where(unspelt, columns))


def read_paths(
    paths: Paths,
    graphs: Sequence[WordGraph],
    sizes: Sequence[int],
    model: AcousticModel,
) -> list[Hypothesis]:
    """One hypothesis for each row of ``paths``, given its graph and its number of frames."""
    columns, durations, entries, states = (
        part.cpu().numpy().astype(np.int32)
        for part in (paths.columns, paths.durations, paths.arcs[..., -1], paths.states)
    )
    hypotheses, units = [], model.units
    for row, (score, graph, size) in enumerate(
        zip(paths.score.tolist(), graphs, sizes, strict=True)
    ):
        entered = entries[row, :size]
        labels = np.where(entered >= 0, graph.graph.labels.numpy()[entered], -1)
        starts = np.flatnonzero(labels >= 0)
        # A word lasts until the next word, the next silence that is not its own, or the end.
        pauses = np.flatnonzero(columns[row, :size] >= units.num_speech_columns)
        breaks = labels >= 0
        breaks[pauses[graph.state_words[states[row, pauses]] < 0]] = True
        stops = np.flatnonzero(np.append(breaks, True))
        ends = stops[np.searchsorted(stops, starts, side="right")]
        spans = tuple(zip(starts.tolist(), ends.tolist(), strict=True))
        words = [graph.words[label] for label in labels[starts]]
        hypotheses.append(
            hypothesis_of(words, score, spans, columns[row, :size], durations[row, :size], model)
        )
    return hypotheses


def hypothesis_of(
    words: Sequence[str],
    score: float,
    spans: tuple[tuple[int, int], ...],
    columns: np.ndarray,
    durations: np.ndarray,
    model: AcousticModel,
) -> Hypothesis:
    """A word that stands for any other gives way to the letters of its frames."""
    spelt = {
        place: "".join(unit for unit, _, _ in letter_spans(columns, [spans[place]], model.units))
        for place, word in enumerate(words)
        if word in SPELT_BY_SOUND
    }
    return Hypothesis(
        tuple(spelt.get(place, word) for place, word in enumerate(words)),
        score,
        spans,
        columns,
        durations,
        model.units,
        model.front_end.hop_seconds,
        _overhang=model.overhang,
        spelt=frozenset(spelt.values()),
    )
