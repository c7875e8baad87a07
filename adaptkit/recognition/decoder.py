"""A model and a grammar compiled for the search, and what they do with one batch."""

import copy
import logging
import math
from collections.abc import Iterable, Sequence
from functools import cached_property, lru_cache, partial
from typing import Self

import numpy as np
import torch
from torch import Tensor

from adaptkit.checks import check_count
from adaptkit.data import AudioArray, Utterance
from adaptkit.devices import batch_frames, checked_device
from adaptkit.errors import InputError
from adaptkit.features import Batch, FeatureLoader
from adaptkit.features.bandwidth import BandCheck
from adaptkit.language import Grammar
from adaptkit.language.grammars.grammar_files import default_grammar
from adaptkit.language.graphs.compiler import WordGraph, compile_grammar, spelled_by
from adaptkit.language.graphs.transcript_cache import TranscriptCache
from adaptkit.models import AcousticModel, DecodingWeights, Profile
from adaptkit.models.durations import mean_durations
from adaptkit.recognition.confidence import with_fit, with_lattice_posteriors, with_posteriors
from adaptkit.recognition.hypothesis import Hypothesis, read_paths
from adaptkit.recognition.lattice import BEAM, MAX_TOKENS, FirstPass, Lattice
from adaptkit.recognition.screening import NO_VOICE, OUTSIDE, fits_grammar, noise_words
from adaptkit.search import Paths, log_partition, nbest, viterbi

logger = logging.getLogger(__name__)

Transcripts = Sequence[Sequence[str]]
# What each item of a batch may say: one transcript, or anything in its lattice.
Constraints = Sequence[Sequence[str] | Lattice]

# Up to this many states exact search is clearly the quicker. It keeps 5 bytes a state and frame.
_EXACT_STATES, _EXACT_CELLS = 8_000, 100_000_000
# A batch's emissions are the largest thing that recognition holds in the host's memory.
_BATCH_CELLS = 10_000_000
# Beams in units of log posterior. An alignment has few rivals, and so can afford a wide one.
_RECOGNITION_BEAM, _ALIGNMENT_BEAM = 16.0, 80.0


class Decoder:
    """The part of :class:`Recognizer`, which gives the arguments, that works on batches."""

    def __init__(
        self,
        model: AcousticModel,
        grammar: Grammar | None = None,
        *,
        weights: DecodingWeights | None = None,
        beam: float | None = None,
        max_tokens: int | None = None,
        device: torch.device | str | None = None,
        reject: bool = False,
        vad: bool = True,
    ) -> None:
        self.model = model if device is None else model.to(checked_device(device))
        self.weights, self.beam = weights or model.weights, beam
        self.max_tokens, self.reject, self.vad = max_tokens, reject, vad
        lexicon, units, usage = model.lexicon, model.units, model.usage
        if grammar is not None:
            self.grammar = spelled_by(grammar, lexicon)
        # Shared with every copy: adaptation changes neither the units nor the lexicon.
        self._default_grammar = lru_cache(1)(partial(default_grammar, model.grammar, lexicon))
        self._compiled = lru_cache(1)(
            lambda grammar: compile_grammar(grammar, lexicon, units, usage)
        )
        self._first_pass = lru_cache(1)(
            lambda grammar: FirstPass.beyond(_EXACT_STATES, grammar, lexicon, units, usage)
        )
        self._rating = False
        self.check_band = BandCheck(model.front_end)
        self._kept: dict[str, Lattice] | None = None
        self._transcript = TranscriptCache(
            lambda words: compile_grammar(Grammar.sequence(words), lexicon, units, usage)
        )
        self._others = lru_cache(1)(
            lambda grammar: TranscriptCache(
                lambda words: compile_grammar(grammar.without(words), lexicon, units, usage)
            )
        )

    @cached_property
    def grammar(self) -> Grammar:
        return self._default_grammar()  # Late, since alignment needs none.

    def using(
        self, model: AcousticModel | None = None, weights: DecodingWeights | None = None
    ) -> Self:
        """The same compiled graphs with other weights, or another model of the same units."""
        twin = copy.copy(self)
        twin.model, twin.weights = self.model if model is None else model, weights or self.weights
        return twin

    def adapted(self, profile: Profile | None) -> Self:
        """This recogniser for one speaker."""
        return self if profile is None else self.using(profile.apply(self.model))

    def rescoring(self) -> Self:
        """A recogniser that searches each utterance in full once, and after that only its lattice.

        Its copies share the lattices, which go by the utterances' ids. This makes repeated passes
        of adaptation cheap. It changes nothing for a small grammar.
        """
        twin = copy.copy(self)
        twin._kept = {}
        return twin

    def rating(self, rated: bool = True) -> Self:
        """A recogniser that, like its copies, gives confidences with all that it hears."""
        twin = copy.copy(self)
        twin._rating = rated
        return twin

    def under(self, grammar: Grammar) -> Self:
        """This recogniser, and its transcripts' graphs, with another grammar."""
        twin = copy.copy(self)
        twin.grammar = spelled_by(grammar, self.model.lexicon)
        return twin

    def within(self, lattice: Lattice) -> Self:
        """This recogniser with one utterance's lattice as its grammar."""
        twin = copy.copy(self)
        twin.grammar = lattice.grammar
        twin._first_pass = lru_cache(1)(lambda grammar: None)
        return twin

    def batches(self, utterances: Iterable[Utterance]) -> FeatureLoader:
        """The utterances' features, on the model's device."""
        own = list(utterances)
        device, width = self.model.device, self.model.units.num_columns
        frames = batch_frames(device, width)
        if device.type == "cpu":
            frames = min(frames, max(_BATCH_CELLS // width, 1))
        # Samples in memory seldom come again, and the features of live audio would fill the disk.
        cache = not all(isinstance(each.audio, AudioArray) for each in own)
        return FeatureLoader(self.model.front_end, own, max_frames=frames, cache=cache)

    def misfit(self, words: Sequence[str], frames: int) -> str:
        """Say why a transcript has no alignment to this many frames."""
        units, lexicon, hop = self.model.units, self.model.lexicon, self.model.front_end.hop_seconds
        needed = sum(min(len(units.columns(p)) for p in lexicon[w]) for w in self.spell(words))
        least = needed * hop
        if frames < (needed or min(units.silences, default=0)):
            return f"too short for its transcript: {frames * hop:.2f} s, {least:.2f} s needed"
        return "its transcript cannot fit within the model's duration limits"

    def decode(
        self, batch: Batch, transcripts: Transcripts | None = None, *, confidence: bool = False
    ) -> list[Hypothesis]:
        """The best path of each item of one batch, through the grammar or its transcript."""
        return self._decode(batch, transcripts, confidence, screen=False)

    def recognize_batch(self, batch: Batch, *, confidence: bool = False) -> list[Hypothesis]:
        """Recognise one batch, with no words for noise or for what ``reject`` refuses."""
        return self._decode(batch, None, confidence or self._rating, screen=True)

    @torch.no_grad()
    def _decode(
        self, batch: Batch, transcripts: Transcripts | None, confidence: bool, screen: bool
    ) -> list[Hypothesis]:
        allowed: Constraints | None = transcripts or self._recalled(batch)
        wanted = None
        if allowed is None or (confidence and transcripts) or (screen and self.reject):
            emissions = self.model(batch.features, batch.lengths)
        else:
            wanted = self.columns(allowed)
            emissions = self.model.score(batch.features, batch.lengths, wanted)
        if allowed is None:
            wide = confidence or self._kept is not None
            allowed = self._search(emissions, batch.lengths, wide)
            if allowed is not None and self._kept is not None:
                self._kept.update(zip((u.id for u in batch.utterances), allowed, strict=True))
        lattices = [each for each in allowed or () if isinstance(each, Lattice)]
        found = self.read(self.best_paths(emissions, batch.lengths, allowed), batch.sizes, allowed)
        for row, (utterance, own) in enumerate(zip(batch.utterances, found, strict=True)):
            if math.isnan(own.score) or (lattices and math.isnan(lattices[row].links.score)):
                raise InputError(f"The model scores utterance {utterance.id} as NaN. Retrain it.")
        if confidence:
            found = self._rated(found, emissions, lattices, aligned=transcripts is not None)
        for row, utterance in enumerate(batch.utterances if screen else ()):
            scored = None if wanted is None else wanted[row]
            own_emissions = emissions[row, : batch.sizes[row]]
            found[row] = self._screened(found[row], utterance, own_emissions, scored)
        return found

    def _rated(
        self, found: list[Hypothesis], emissions: Tensor, lattices: list[Lattice], aligned: bool
    ) -> list[Hypothesis]:
        scale, durations = self.weights.posterior_scale, self.log_durations()
        if lattices:
            rows = zip(found, emissions, lattices, strict=True)
            return [with_lattice_posteriors(*row, durations, self.weights) for row in rows]
        # Forward-backward keeps several times as much as Viterbi, and cannot prune.
        if aligned or _too_large([self.graph], 4 * emissions.shape[1]):
            return with_fit(found, emissions, scale)
        return with_posteriors(found, emissions, durations, self.graph, scale)

    def _screened(
        self, found: Hypothesis, utterance: Utterance, emissions: Tensor, scored: np.ndarray | None
    ) -> Hypothesis:
        if self.vad and (
            noise := noise_words(found, emissions, scored, self.model, utterance.audio)
        ):
            rest = found.without(noise, NO_VOICE)
            if not rest.words or self.language_score(rest.words) > -math.inf:
                found = rest
        if not (self.reject and found.words):
            return found
        fits = fits_grammar(found, emissions, self.model, self.log_durations(), self.grammar)
        return found if fits else found.without(range(len(found)), OUTSIDE)

    def lattices(self, log_emissions: Tensor, lengths: Tensor) -> list[Lattice] | None:
        """What each item may have said, by a pruned pass; ``None`` if ``graph`` is searched whole.

        That is so for a small grammar, and for any but an n-gram model or a word loop.
        """
        return self._search(log_emissions, lengths, wide=True)

    @property
    def pruning(self) -> tuple[float, int]:
        """The beam and the limit on tokens with which :meth:`lattices` searches."""
        unit = max(self.weights.language, self.model.weights.language, 1.0)
        beam = BEAM * unit if self.beam is None else self.beam
        tokens = MAX_TOKENS if self.max_tokens is None else self.max_tokens
        return beam, check_count("max_tokens", tokens)

    @property
    def first_pass(self) -> FirstPass | None:
        """``None`` if ``graph`` is searched whole."""
        return None if self.beam == math.inf else self._first_pass(self.grammar)

    def _search(self, emissions: Tensor, lengths: Tensor, wide: bool) -> list[Lattice] | None:
        if (first_pass := self.first_pass) is None:
            return None
        means = mean_durations(*self.model.log_durations())
        return first_pass(emissions, lengths.tolist(), means, self.weights, *self.pruning, wide)

    def _recalled(self, batch: Batch) -> list[Lattice] | None:
        kept, names = self._kept or {}, [utterance.id for utterance in batch.utterances]
        return [kept[name] for name in names] if kept.keys() >= set(names) else None

    @property
    def graph(self) -> WordGraph:
        """The grammar's graph under the decoding weights."""
        return self.compiled.weighted(self.weights.language, self.weights.insertion_penalty)

    @property
    def compiled(self) -> WordGraph:
        """The same with the grammar's own weights."""
        return self._compiled(self.grammar)

    def graphs(self, transcripts: Constraints | None) -> list[WordGraph]:
        """A graph for each lattice or transcript; or else the grammar's one graph.

        A transcript's has no weights but those of the model's ``usage``.
        """
        if transcripts is None:
            return [self.graph]

        def graph(each: Sequence[str] | Lattice) -> WordGraph:
            if isinstance(each, Lattice):
                return each.graph.weighted(self.weights.language, self.weights.insertion_penalty)
            own = self._transcript(self.spell(each))
            return own.weighted(self.weights.language, 0) if self.model.usage else own

        return list(map(graph, transcripts))

    def others(self, words: Sequence[str]) -> WordGraph:
        """``graph`` without one transcript."""
        graph = self._others(self.grammar)(self.spell(words))
        return graph.weighted(self.weights.language, self.weights.insertion_penalty)

    def columns(self, transcripts: Constraints) -> np.ndarray:
        """``(B, P)`` bool: the states that each item's graph has, for ``model.score``."""
        wanted = np.zeros((len(transcripts), self.model.units.num_columns), bool)
        for row, each in zip(wanted, self.graphs(transcripts), strict=True):
            row[each.graph.columns.numpy()] = True
        return wanted

    def spell(self, words: Sequence[str]) -> tuple[str, ...]:
        """The words as the lexicon spells them."""
        found = [self.model.lexicon.find(word) for word in words]
        if None in found:
            raise InputError(f"The lexicon lacks the word {words[found.index(None)]!r}.")
        return tuple(filter(None, found))

    def language_score(self, words: Sequence[str]) -> float:
        """What the grammar's graph adds to a string's score; ``-inf`` if it lacks the string."""
        log_probability = self.grammar.log_probability(self.spell(words))
        if log_probability == -torch.inf:
            return log_probability
        return self.weights.language * log_probability - self.weights.insertion_penalty * len(words)

    def log_durations(self) -> tuple[Tensor, Tensor]:
        """The model's duration table and tails under the decoding weights."""
        return self.model.log_durations(self.weights.duration)

    def best_paths(
        self, log_emissions: Tensor, lengths: Tensor, transcripts: Constraints | None = None
    ) -> Paths:
        """Viterbi search through the grammar, or through each item's transcript or lattice."""
        graphs, (table, tails) = self.graphs(transcripts), self.log_durations()
        graph = graphs[0].graph if transcripts is None else [each.graph for each in graphs]
        huge = _too_large(graphs, log_emissions.shape[1])
        beam = None
        if transcripts and all(isinstance(each, Lattice) for each in transcripts):
            beam = 2 * self.pruning[0]
        elif transcripts is None:
            beam = self.recognition_beam(graphs[0], log_emissions.shape[1])
        elif huge:
            beam = _ALIGNMENT_BEAM / self.weights.posterior_scale
            logger.warning(
                "An utterance of %.0f s is too long to align exactly, and a beam loses its way "
                "where the transcript is wrong. Use `adaptkit align`, or Aligner in Python.",
                log_emissions.shape[1] * self.model.front_end.hop_seconds,
            )
        return viterbi(log_emissions, graph, lengths, table, log_tails=tails, beam=beam)

    def recognition_beam(self, graph: WordGraph, frames: int = 0) -> float | None:
        """``None`` if a grammar's graph can be searched exactly."""
        large = _too_large([graph], frames) or _states([graph]) > _EXACT_STATES
        return (
            _RECOGNITION_BEAM / self.weights.posterior_scale
            if self.beam is None and large
            else self.beam
        )

    def best_strings(
        self,
        log_emissions: Tensor,
        lengths: Tensor,
        count: int,
        lattices: Sequence[Lattice] | None = None,
    ) -> Paths:
        """The best paths of the ``count`` best word strings of the grammar, or of each lattice."""
        graphs, (table, tails) = [g.graph for g in self.graphs(lattices)], self.log_durations()
        graph = graphs[0] if lattices is None else graphs
        return nbest(log_emissions, graph, lengths, table, log_tails=tails, count=count)

    def log_total(
        self,
        log_emissions: Tensor,
        lengths: Tensor,
        transcripts: Constraints | None = None,
        scale: float = 1.0,
    ) -> Tensor:
        """The log partition ``(B,)`` of the grammar, transcripts or lattices, all scaled."""
        table, tails = self.model.log_durations(scale * self.weights.duration)
        graphs = [g.graph.with_weights(scale * g.graph.weights) for g in self.graphs(transcripts)]
        graph = graphs[0] if transcripts is None else graphs
        return log_partition(scale * log_emissions, graph, lengths, table, log_tails=tails)

    def read(
        self, paths: Paths, sizes: Sequence[int], transcripts: Constraints | None = None
    ) -> list[Hypothesis]:
        """The words of :meth:`best_paths`, given each item's number of frames."""
        graphs = self.graphs(transcripts) * (len(sizes) if transcripts is None else 1)
        return read_paths(paths, graphs, sizes, self.model)

    def read_strings(
        self, paths: Paths, batch: Batch | Sequence[int], lattices: Sequence[Lattice] | None = None
    ) -> list[list[Hypothesis]]:
        """The words of :meth:`best_strings` by item and rank, given the batch or its sizes."""
        count, sizes = paths.score.shape[1], batch.sizes if isinstance(batch, Batch) else batch
        graphs = self.graphs(lattices) * (len(sizes) if lattices is None else 1)
        flat = read_paths(
            Paths(*(part.flatten(0, 1) for part in paths)),
            [graph for graph in graphs for _ in range(count)],
            [size for size in sizes for _ in range(count)],
            self.model,
        )
        return [flat[first : first + count] for first in range(0, len(flat), count)]


def transcripts_of(batch: Batch) -> list[tuple[str, ...]]:
    """A batch's transcripts."""
    return list(map(transcript, batch.utterances))


def transcript(utterance: Utterance) -> tuple[str, ...]:
    """An utterance's words, which must be known."""
    if utterance.words is None:
        raise InputError(f"{utterance.origin or utterance.id}: the transcript is missing.")
    return utterance.words


def _states(graphs: list[WordGraph]) -> int:
    return max(each.graph.num_states for each in graphs)


def _too_large(graphs: list[WordGraph], frames: int) -> bool:
    return frames * _states(graphs) > _EXACT_CELLS
