"""Building the graphs that a decoder searches."""

import copy
from collections.abc import Sequence
from functools import lru_cache, partial

import numpy as np

from adaptkit.errors import InputError
from adaptkit.language import Grammar, NGram
from adaptkit.language.grammars.grammar_files import default_grammar
from adaptkit.language.grammars.open_vocabulary import AnyWords, OpenNGram
from adaptkit.language.graphs.compiler import WordGraph, compile_grammar
from adaptkit.language.graphs.transcript_cache import TranscriptCache
from adaptkit.language.units import ANY_WORD
from adaptkit.models import AcousticModel, DecodingWeights
from adaptkit.recognition.lattice import FirstPass, Lattice

Transcripts = Sequence[Sequence[str]]
# What each item of a batch may say: one transcript, or anything in its lattice.
Constraints = Sequence[Sequence[str] | Lattice]
# Just enough that a phone which is held is one phone, and not several.
_TIE = 1e-4


class Compiled:
    """The graphs of a model's words so far. Adaptation changes neither the words nor the units."""

    def __init__(self, model: AcousticModel, ready: FirstPass | None = None) -> None:
        model = model.adapted({})  # It keeps the words that it has now.
        build = partial(
            compile_grammar, lexicon=model.lexicon, units=model.units, usage=model.usage
        )
        self.default_grammar = lru_cache(1)(
            lambda: default_grammar(
                model.grammar or model.emissions.language_model(), model.lexicon, model.units
            )
        )
        self.grammar = lru_cache(1)(build)
        self.first_pass = lru_cache(1)(
            lambda states, grammar: (
                ready
                if ready and grammar is ready.language_model
                else FirstPass.beyond(states, grammar, model)
            )
        )
        self.transcript = TranscriptCache(lambda said: build(Grammar.sequence(said)))
        self.others = lru_cache(1)(
            lambda grammar: TranscriptCache(lambda said: build(grammar.without(said)))
        )

    def with_words(self, model: AcousticModel) -> "Compiled":
        """Transcripts are said by this model's lexicon. The grammars' graphs stay as they are."""
        twin = copy.copy(self)
        twin.transcript = Compiled(model).transcript
        return twin


class GraphBuilding:
    """The part of a :class:`Decoder` that gives graphs, under its grammar and its weights."""

    model: AcousticModel
    weights: DecodingWeights
    _compiled: Compiled
    _grammar: Grammar | None

    @property
    def grammar(self) -> Grammar:
        # The default comes late, since alignment needs none.
        return self._compiled.default_grammar() if self._grammar is None else self._grammar

    @grammar.setter
    def grammar(self, grammar: Grammar) -> None:
        self._grammar = grammar

    @property
    def compiled(self) -> WordGraph:
        """The grammar's graph with its own weights."""
        return self._compiled.grammar(self.grammar)

    @property
    def graph(self) -> WordGraph:
        """The same under the decoding weights."""
        return self._weighted(self.compiled)

    def graphs(self, transcripts: Constraints | None) -> list[WordGraph]:
        """A graph for each lattice or transcript; or else the grammar's one graph.

        A transcript's has no weights but those of the model's ``usage``.
        """

        def graph(allowed: Sequence[str] | Lattice) -> WordGraph:
            if isinstance(allowed, Lattice):
                if allowed.weighted is None or allowed.weighted[0] != self.weights:
                    allowed.weighted = self.weights, self._weighted(allowed.graph)
                return allowed.weighted[1]
            plain = self._compiled.transcript(self.spell(allowed))
            return plain.weighted(self.weights.language, 0) if self.model.usage else plain

        return [self.graph] if transcripts is None else list(map(graph, transcripts))

    def others(self, words: Sequence[str]) -> WordGraph:
        """``graph`` without one transcript."""
        return self._weighted(self._compiled.others(self.grammar)(self.spell(words)))

    def columns(self, transcripts: Constraints) -> np.ndarray:
        """``(B, P)`` bool: the states that each item's graph has, for ``model.score``."""
        wanted = np.zeros((len(transcripts), self.model.units.num_columns), bool)
        for row, words in zip(wanted, self.graphs(transcripts), strict=True):
            row[words.graph.columns.numpy()] = True
        return wanted

    def spell(self, words: Sequence[str]) -> tuple[str, ...]:
        """The words as the lexicon spells them."""
        found = [self.model.lexicon.find(word) for word in words]
        if None in found:
            raise InputError(f"The lexicon lacks the word {words[found.index(None)]!r}.")
        return tuple(filter(None, found))

    def language_score(self, words: Sequence[str]) -> float:
        """What the grammar's graph adds to a string's score; ``-inf`` if it lacks the string."""
        # An open vocabulary takes words that the lexicon could not spell.
        known = (
            self.spell(words)
            if not isinstance(self.grammar, AnyWords | OpenNGram)
            else [self.model.lexicon.find(w) or w for w in words]
        )
        if (log_probability := self.grammar.log_probability(known)) == -np.inf:
            return log_probability
        return self.weights.language * log_probability - self.weights.insertion_penalty * len(words)

    def misfit(self, words: Sequence[str], frames: int) -> str:
        """Say why a transcript has no alignment to this many frames."""
        units, lexicon, hop = self.model.units, self.model.lexicon, self.model.front_end.hop_seconds
        needed = sum(min(len(units.columns(p)) for p in lexicon[w]) for w in self.spell(words))
        if frames < (needed or min(units.silences, default=0)):
            return (
                f"too short for its transcript: {frames * hop:.2f} s, {needed * hop:.2f} s needed"
            )
        return "its transcript cannot fit within the model's duration limits"

    def _weighted(self, graph: WordGraph) -> WordGraph:
        if self.model.units.is_ctc and self._has_no_words():
            return graph.weighted(_TIE, _TIE)  # With no words to weigh, the best path is greedy.
        return graph.weighted(self.weights.language, self.weights.insertion_penalty)

    def _has_no_words(self) -> bool:
        """Whether the grammar only stands in for none: any word, or a loop of the phones."""
        if self._grammar is None and self.model.grammar is None:
            return not isinstance(self.grammar, NGram) and all(
                map(self._is_a_unit, self.grammar.words)
            )
        return isinstance(self.grammar, AnyWords)

    def _is_a_unit(self, word: str) -> bool:
        lexicon = self.model.lexicon
        return word == ANY_WORD or (word in lexicon and lexicon[word] == ((word,),))
