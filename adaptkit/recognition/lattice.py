"""Word lattices: the pruned first pass over a large vocabulary, and the graphs that it leaves."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Self

import numpy as np
from torch import Tensor

from adaptkit.devices import release_freed_memory
from adaptkit.language import Arc, Grammar, NGram
from adaptkit.language.graphs.compiler import WordGraph, compile_grammar
from adaptkit.models import AcousticModel, DecodingWeights
from adaptkit.recognition.hypothesis import Hypothesis
from adaptkit.recognition.spikes import without_idle_frames
from adaptkit.recognition.timing import StringTimer
from adaptkit.recognition.word_tree import WordTree
from adaptkit.search import tree
from adaptkit.search.automaton import Automaton
from adaptkit.search.tree.following import Follower

BEAM, MAX_TOKENS = 12.5, 5000
"""The defaults. The beam is in units of the language weight, which follows the emissions' range."""

# The share of the beam that a lattice keeps: for one best path, and for anything else.
_NARROW, _WIDE, _ROUNDING = 0.25, 0.5, 1e-3
# A model with more n-grams than this is not even measured up for an exact search.
_FEW_NGRAMS = 20_000
# About how many times the states a grammar's graph needs where contexts reach across words.
_CROSS_WORD_GROWTH = 6
# Speech that nothing fits would keep every word. Past this density, the best links are kept.
_MOST_ARCS_A_SECOND, _SPARE_ARCS = 100, 200
# A link ends at its label, and the word's last unit may take this long after that.
_LAST_UNIT_SECONDS = 0.3


class FirstPass:
    """Searches a prefix tree of the vocabulary, with the language model kept apart from it."""

    def __init__(
        self, language_model: NGram, model: AcousticModel, words: WordTree | None = None
    ) -> None:
        self.language_model, self.front_end = language_model, model.front_end
        lexicon, units, usage = model.lexicon, model.units, model.usage
        self._units = units
        self.timer = StringTimer(lexicon, units) if units.is_ctc and usage is None else None
        self.compile = partial(compile_grammar, lexicon=lexicon, units=units, usage=usage)
        self._words = words or WordTree.of(language_model, lexicon, units)
        self._search = tree.TreeSearch.ready(*self._words[:2], units.positions)
        self._entries = self._words.entries.astype(np.float32)
        release_freed_memory()

    def with_words(self, wider: NGram, model: AcousticModel) -> Self:
        """The pass for ``language_model.with_words``. Only the new words are laid out."""
        first = len(self.language_model.vocabulary)
        return type(self)(
            wider, model, self._words.with_words(wider, first, model.lexicon, model.units)
        )

    @classmethod
    def beyond(cls, states: int, grammar: Grammar, model: AcousticModel) -> Self | None:
        """The pass for a grammar that can have one, and whose own graph has more ``states``."""
        if (ngram := _as_language_model(grammar)) is None:
            return None
        lexicon, units, automaton = model.lexicon, model.units, ngram.automaton
        lexicon.check_units(ngram.vocabulary, units.lengths)
        if len(automaton.labels) <= _FEW_NGRAMS:
            copies = set(zip(automaton.labels.tolist(), automaton.targets.tolist(), strict=True))
            words = filter(None, (ngram.vocabulary[label] for label, _ in copies))
            size = sum(len(units.columns(spelling)) for word in words for spelling in lexicon[word])
            if size * (_CROSS_WORD_GROWTH if units.cross_word else 1) <= states:
                return None
        return cls(ngram, model)

    def __call__(
        self,
        log_emissions: Tensor,
        sizes: Sequence[int],
        mean_durations: Tensor,
        weights: DecodingWeights,
        beam: float,
        max_tokens: int,
        wide: bool,
    ) -> list["Lattice"]:
        """Durations count as geometric, with these ``(P,)`` means, and usage does not count."""
        pruning = tree.Pruning(beam, max_tokens, beam * (_WIDE if wide else _NARROW))
        scores = self._scores(mean_durations, weights)
        if self._units.is_ctc:
            return self._over_spikes(log_emissions, sizes, scores, pruning, wide)
        release_freed_memory()  # Scoring and searching each leave gaps that the other cannot use.
        found = self._search(log_emissions, sizes, *scores, pruning)
        release_freed_memory()
        return [Lattice(self, links, size) for links, size in zip(found, sizes, strict=True)]

    def _over_spikes(
        self,
        log_emissions: Tensor,
        sizes: Sequence[int],
        scores: tuple[Tensor, Tensor, np.ndarray, float],
        pruning: tree.Pruning,
        wide: bool,
    ) -> list["Lattice"]:
        """Each run of sure blanks is one frame. This pass is exact, so one best path will do."""
        merged, starts = without_idle_frames(log_emissions, sizes, self._units)
        pruning = pruning if wide else pruning._replace(lattice_beam=_ROUNDING)
        found = self._search(merged, [len(frames) - 1 for frames in starts], *scores, pruning)
        return [
            Lattice(
                self, links._replace(firsts=frames[links.firsts], ends=frames[links.ends]), size
            )
            for links, frames, size in zip(found, starts, sizes, strict=True)
        ]

    def follow(
        self,
        log_emissions: Tensor,
        mean_durations: Tensor,
        weights: DecodingWeights,
        beam: float,
        max_tokens: int,
    ) -> Callable[[int, int], tuple[str, ...]]:
        """The words of :meth:`Follower.advance`, over ``(T, P)`` that the caller fills in."""
        scores, pruning = self._scores(mean_durations, weights), tree.Pruning(beam, max_tokens, 0)
        follower = Follower(
            self._search, self._search.task(log_emissions.numpy(), *scores, pruning)
        )
        words = self.language_model.vocabulary
        return lambda *frames: tuple(words[label] or "" for label in follower.advance(*frames))

    def _scores(
        self, mean_durations: Tensor, weights: DecodingWeights
    ) -> tuple[Tensor, Tensor, np.ndarray, float]:
        leaves = 1 / mean_durations.clamp(min=1.05)
        durations = weights.duration * leaves.log(), weights.duration * (1 - leaves).log()
        return *durations, -weights.insertion_penalty * self._entries, weights.language


class Lattice:
    """The part of a language model that one utterance may have used.

    Its nodes are the model's histories and not moments in time, so a word string has one path,
    with its exact probability, and every alignment of it is open to a later search.

    Attributes:
        weighted: The weights that it was last searched under, and its graph under them.
    """

    weighted: tuple[DecodingWeights, WordGraph] | None = None

    def __init__(self, first_pass: FirstPass, links: tree.Lattice, frames: int) -> None:
        most = round(_MOST_ARCS_A_SECOND * frames * first_pass.front_end.hop_seconds) + _SPARE_ARCS
        self._first_pass, self.links, self.frames = first_pass, _thinned(links, most), frames

    @cached_property
    def grammar(self) -> Grammar:
        """The surviving words and histories. It accepts nothing if no path survived."""
        automaton, links = self._first_pass.language_model.automaton, self.links
        nodes = {automaton.start: 0}
        arcs = self._arcs(np.arange(len(links.labels)), nodes)
        finals = {nodes[state]: float(automaton.finals[state]) for state in links.finals.tolist()}
        return Grammar(len(nodes), 0, tuple(arcs), finals)

    @cached_property
    def graph(self) -> WordGraph:
        """The compiled ``grammar``."""
        return self._first_pass.compile(self.grammar)

    def timed(
        self, emissions: np.ndarray, model: AcousticModel, weights: DecodingWeights
    ) -> Hypothesis | None:
        """The best path without a graph, if it is CTC's and the lattice has but one string."""
        links, ngram, timer = self.links, self._first_pass.language_model, self._first_pass.timer
        if not timer or weights.duration or len(links.finals) != 1:
            return None
        state, total, words = ngram.automaton.start, 0.0, []
        for source, label in zip(links.sources.tolist(), links.labels.tolist(), strict=True):
            if source != state:
                return None
            state, weight = ngram.automaton.step(state, label)
            total += weight
            words.append(ngram.vocabulary[label] or "")
        if state != links.finals[0] or (links.firsts[1:] < links.ends[:-1]).any():
            return None
        total = weights.language * (total + ngram.automaton.finals.item(state))
        return timer(emissions, words, total - weights.insertion_penalty * len(words), model)

    def between(self, first: int, end: int) -> WordGraph:
        """The graph of the words that were heard in these frames, cut open at inner ends."""
        links, automaton = self.links, self._first_pass.language_model.automaton
        earliest = first - self._first_pass.front_end.frames(_LAST_UNIT_SECONDS)
        chosen = np.flatnonzero((links.ends >= earliest) & (links.firsts < end))
        nodes = {-1 if first else automaton.start: 0}
        arcs = self._arcs(chosen, nodes)
        if first:
            arcs += [Arc(0, node, None, 0.0) for node in range(1, len(nodes))]
        finals = {
            node: 0.0 if end < self.frames else float(automaton.finals[state])
            for state, node in nodes.items()
            if end < self.frames or state in links.finals
        }
        grammar = Grammar(len(nodes), 0, tuple(arcs), finals)
        return self._first_pass.compile(grammar)

    def _arcs(self, chosen: np.ndarray, nodes: dict[int, int]) -> list[Arc]:
        model, links, arcs = self._first_pass.language_model, self.links, []
        chosen = chosen[np.argsort(links.firsts[chosen], kind="stable")]
        pairs = zip(links.sources[chosen].tolist(), links.labels[chosen].tolist(), strict=True)
        for state, label in dict.fromkeys(pairs):
            following, weight = model.automaton.step(state, label)
            ends = nodes.setdefault(state, len(nodes)), nodes.setdefault(following, len(nodes))
            arcs.append(Arc(*ends, model.vocabulary[label], weight))
        return arcs


def _thinned(links: tree.Lattice, most: int) -> tree.Lattice:
    """Narrow the lattice's beam until it has no more distinct arcs than this."""
    if len(links.labels) <= most:
        return links
    order = np.argsort(links.slacks)
    keys = (links.sources.astype(np.int64) << 32) + links.labels
    firsts = np.sort(np.unique(keys[order], return_index=True)[1])
    return links if len(firsts) <= most else links.within(float(links.slacks[order[firsts[most]]]))


def _as_language_model(grammar: Grammar) -> NGram | None:
    """The grammar as a back-off model, if it is an n-gram model or a word loop."""
    if isinstance(grammar, NGram):
        return grammar
    if not grammar.is_loop:
        return None
    arcs = [arc for arc in grammar.arcs if arc.word is not None]
    automaton = Automaton(
        start=0,
        offsets=np.array([0, len(arcs), len(arcs)], np.int32),
        labels=np.arange(len(arcs), dtype=np.int32),
        weights=np.array([arc.log_weight for arc in arcs], np.float32),
        targets=np.ones(len(arcs), np.int32),
        back_offs=np.array([-1, 0], np.int32),
        back_off_weights=np.zeros(2, np.float32),
        finals=np.array([grammar.finals.get(0, -math.inf), max(grammar.finals.values())], "f"),
    )
    return NGram((arc.word for arc in arcs), automaton)
