"""From speech to words: recognition, N-best lists and alignment."""

import copy
import logging
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, lru_cache, partial
from typing import Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from adaptkit.checks import check_count
from adaptkit.data import Corpus, Utterance
from adaptkit.devices import checked_device
from adaptkit.errors import InputError
from adaptkit.features import Batch, FeatureLoader
from adaptkit.language import Grammar, check_vocabulary
from adaptkit.language.compiler import WordGraph, compile_grammar, spelled_by
from adaptkit.language.grammar_files import default_grammar
from adaptkit.models import AcousticModel, DecodingWeights, Profile
from adaptkit.models.durations import mean_durations
from adaptkit.progress import track
from adaptkit.recognition.confidence import with_fit, with_lattice_posteriors, with_posteriors
from adaptkit.recognition.hypothesis import Hypothesis, read_paths
from adaptkit.recognition.lattice import BEAM, MAX_TOKENS, FirstPass, Lattice
from adaptkit.search import Paths, log_partition, nbest, viterbi

logger = logging.getLogger(__name__)

Transcripts = Sequence[Sequence[str]]
# What each item of a batch may say: one transcript, or anything in its lattice.
Constraints = Sequence[Sequence[str] | Lattice]
Profiles = Mapping[str, Profile]
Result = TypeVar("Result")

# Exact search is the quicker up to about this many states, and keeps 5 bytes a state and frame.
_EXACT_STATES, _EXACT_CELLS = 8_000, 100_000_000
# A batch's emissions are the largest thing that recognition holds.
_BATCH_FRAMES, _BATCH_CELLS = 8_000, 10_000_000
# Beams in units of log posterior. An alignment has few rivals, and so can afford a wide one.
_RECOGNITION_BEAM, _ALIGNMENT_BEAM = 16.0, 80.0


class Recognizer:
    """A model and a grammar, compiled for the search.

    ``recognize``, ``nbest`` and ``align`` take utterances and give results by id, in the same
    order. ``best_paths``, ``best_strings`` and ``log_total`` take one batch's log emissions and
    are differentiable, for losses and adaptation methods to build on. For a large vocabulary,
    give them the batch's :meth:`lattices`.

    Args:
        model: It is used as it is, not copied.
        grammar: By default the model's own. If it has none, any of its words may follow any other.
        weights: By default the model's own.
        beam: By default recognition is exact unless the graph or the utterance is very large.
            ``math.inf`` makes it always exact.
        max_tokens: The most hypotheses that a large vocabulary's search keeps at any frame.
        device: Moves the model there.
    """

    def __init__(
        self,
        model: AcousticModel,
        grammar: Grammar | None = None,
        *,
        weights: DecodingWeights | None = None,
        beam: float | None = None,
        max_tokens: int | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        self.model = model if device is None else model.to(checked_device(device))
        self.weights, self.beam = weights or model.weights, beam
        self.max_tokens = max_tokens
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
        self._kept: dict[str, Lattice] | None = None
        self._transcript = lru_cache(4096)(
            lambda words: compile_grammar(Grammar.sequence(words), lexicon, units, usage)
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

    def within(self, lattice: Lattice) -> Self:
        """This recogniser with one utterance's lattice as its grammar."""
        twin = copy.copy(self)
        twin.grammar = lattice.grammar
        twin._first_pass = lru_cache(1)(lambda grammar: None)
        return twin

    def batches(self, utterances: Iterable[Utterance]) -> FeatureLoader:
        """The utterances' features, on the model's device."""
        frames = min(_BATCH_FRAMES, max(_BATCH_CELLS // self.model.units.num_columns, 1))
        return FeatureLoader(self.model.front_end, utterances, max_frames=frames)

    def recognize(
        self,
        utterances: Iterable[Utterance],
        profiles: Profiles | None = None,
        *,
        confidence: bool = False,
    ) -> dict[str, Hypothesis]:
        """The best word string for each utterance, using its speaker's profile if given."""
        results = self._each(
            utterances, profiles, "Recognising", lambda r, b: r.decode(b, confidence=confidence)
        )
        if lost := [name for name, hypothesis in results.items() if not hypothesis.found]:
            logger.warning(
                "%d utterance(s) fit no sentence of the grammar, most likely by being too short, "
                "and get no words: %s.",
                len(lost),
                ", ".join(lost),
            )
        return results

    def nbest(
        self, utterances: Iterable[Utterance], count: int, profiles: Profiles | None = None
    ) -> dict[str, list[Hypothesis]]:
        """Up to ``count`` distinct word strings for each utterance, best first."""

        def listed(recognizer: Recognizer, batch: Batch) -> list[list[Hypothesis]]:
            emissions = recognizer.model(batch.features, batch.lengths)
            lattices = recognizer.lattices(emissions, batch.lengths)
            paths = recognizer.best_strings(emissions, batch.lengths, count, lattices)
            rows = recognizer.read_strings(paths, batch, lattices)
            return [[hypothesis for hypothesis in row if hypothesis.found] for row in rows]

        return self._each(utterances, profiles, "Recognising", listed)

    def align(
        self,
        utterances: Iterable[Utterance],
        profiles: Profiles | None = None,
        *,
        confidence: bool = False,
    ) -> dict[str, Hypothesis]:
        """Time each utterance's own words. Where ``found`` is false, see :meth:`misfit`."""
        corpus = check_vocabulary(Corpus(utterances), self.model.lexicon)
        return self._each(
            corpus, profiles, "Aligning", lambda r, b: r.decode(b, said(b), confidence=confidence)
        )

    def misfit(self, words: Sequence[str], frames: int) -> str:
        """Say why a transcript has no alignment to this many frames."""
        units, lexicon, hop = self.model.units, self.model.lexicon, self.model.front_end.hop_seconds
        needed = sum(min(len(units.columns(p)) for p in lexicon[w]) for w in self.spell(words))
        least = needed * hop
        if frames < (needed or min(units.silences, default=0)):
            return f"too short for its transcript: {frames * hop:.2f} s, {least:.2f} s needed"
        return "its transcript cannot fit within the model's duration limits"

    @torch.no_grad()
    def decode(
        self, batch: Batch, transcripts: Transcripts | None = None, *, confidence: bool = False
    ) -> list[Hypothesis]:
        """Recognise one batch, or align it to ``transcripts``."""
        allowed: Constraints | None = transcripts or self._recalled(batch)
        if allowed is None or (confidence and transcripts):
            emissions = self.model(batch.features, batch.lengths)
        else:
            emissions = self.model.score(batch.features, batch.lengths, self.columns(allowed))
        if allowed is None:
            wide = confidence or self._kept is not None
            allowed = self._search(emissions, batch.lengths, wide)
            if allowed is not None and self._kept is not None:
                self._kept.update(zip((u.id for u in batch.utterances), allowed, strict=True))
        lattices = [each for each in allowed or () if isinstance(each, Lattice)]
        hypotheses = self.read(
            self.best_paths(emissions, batch.lengths, allowed), batch.sizes, allowed
        )
        for row, (utterance, found) in enumerate(zip(batch.utterances, hypotheses, strict=True)):
            if math.isnan(found.score) or (lattices and math.isnan(lattices[row].links.score)):
                raise InputError(f"The model scores utterance {utterance.id} as NaN. Retrain it.")
        if not confidence:
            return hypotheses
        scale, durations = self.weights.posterior_scale, self.log_durations()
        if lattices:
            rows = zip(hypotheses, emissions, lattices, strict=True)
            return [with_lattice_posteriors(*row, durations, self.weights) for row in rows]
        # Forward-backward keeps several times as much as Viterbi, and cannot prune.
        if transcripts is not None or _too_large([self.graph], 4 * emissions.shape[1]):
            return with_fit(hypotheses, emissions, scale)
        return with_posteriors(hypotheses, emissions, durations, self.graph, scale)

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

    def _search(self, emissions: Tensor, lengths: Tensor, wide: bool) -> list[Lattice] | None:
        if self.beam == math.inf or (first_pass := self._first_pass(self.grammar)) is None:
            return None
        means = mean_durations(*self.model.log_durations())
        return first_pass(emissions, lengths.tolist(), means, self.weights, *self.pruning, wide)

    def _recalled(self, batch: Batch) -> list[Lattice] | None:
        kept, names = self._kept or {}, [utterance.id for utterance in batch.utterances]
        return [kept[name] for name in names] if kept.keys() >= set(names) else None

    @property
    def graph(self) -> WordGraph:
        """The grammar's graph under the decoding weights."""
        weights = self.weights
        return self._compiled(self.grammar).weighted(weights.language, weights.insertion_penalty)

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
        beam = self.beam if transcripts is None else None
        if transcripts and all(isinstance(each, Lattice) for each in transcripts):
            beam = 2 * self.pruning[0]
        elif beam is None and transcripts is None and (huge or _states(graphs) > _EXACT_STATES):
            beam = _RECOGNITION_BEAM / self.weights.posterior_scale
        elif beam is None and huge:
            beam = _ALIGNMENT_BEAM / self.weights.posterior_scale
        # Only the CPU prunes, so it takes over what a GPU's exact search could not hold.
        backend = "numba" if huge and beam != torch.inf else "auto"
        return viterbi(log_emissions, graph, lengths, table, backend, log_tails=tails, beam=beam)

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
        return read_paths(paths, graphs, sizes, self.model.units, self.model.front_end.hop_seconds)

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
            self.model.units,
            self.model.front_end.hop_seconds,
        )
        return [flat[first : first + count] for first in range(0, len(flat), count)]

    @torch.no_grad()
    def _each(
        self,
        utterances: Iterable[Utterance],
        profiles: Profiles | None,
        activity: str,
        work: Callable[["Recognizer", Batch], list[Result]],
    ) -> dict[str, Result]:
        corpus, results = Corpus(utterances), dict[str, Result]()
        if profiles is None:
            jobs: Iterable = ((self, batch) for batch in track(self.batches(corpus), activity))
        else:
            if absent := [speaker for speaker in corpus.speakers if speaker not in profiles]:
                logger.warning("No profile for %s: using the model unadapted.", ", ".join(absent))
            jobs = (
                (recognizer, batch)
                for speaker, own in track(corpus.by_speaker().items(), activity)
                for recognizer in [self.adapted(profiles.get(speaker))]
                for batch in self.batches(own)
            )
        for recognizer, batch in jobs:
            names = (utterance.id for utterance in batch.utterances)
            results.update(zip(names, work(recognizer, batch), strict=True))
        return {utterance.id: results[utterance.id] for utterance in corpus}


def said(batch: Batch) -> list[tuple[str, ...]]:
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
