"""A model and a grammar compiled for the search, and what they do with one batch."""

import copy
import logging
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from adaptkit.checks import check_count
from adaptkit.data import AudioArray, Utterance
from adaptkit.devices import batch_frames, checked_device
from adaptkit.errors import InputError
from adaptkit.features import Batch, FeatureLoader
from adaptkit.features.bandwidth import BandCheck
from adaptkit.language import Grammar, Lexicon, NGram
from adaptkit.language.graphs.compiler import WordGraph, spelled_by
from adaptkit.language.spoken.phrases import with_phrases_of
from adaptkit.language.spoken.word_list import Listed, WordList
from adaptkit.models import AcousticModel, DecodingWeights, Profile
from adaptkit.models.durations import mean_durations
from adaptkit.recognition.confidence import (
    with_fit,
    with_lattice_posteriors,
    with_posteriors,
    with_spellings,
)
from adaptkit.recognition.fit import PathFit
from adaptkit.recognition.graphs import Compiled, Constraints, GraphBuilding, Transcripts
from adaptkit.recognition.hypothesis import Hypothesis, read_paths, with_letters
from adaptkit.recognition.lattice import BEAM, MAX_TOKENS, FirstPass, Lattice
from adaptkit.recognition.screening import NO_VOICE, OUTSIDE, fits_grammar, noise_words
from adaptkit.recognition.spikes import by_sureness
from adaptkit.search import Paths, log_partition, nbest, viterbi

logger = logging.getLogger(__name__)

# Up to this many states exact search is clearly the quicker. It keeps 5 bytes a state and frame.
_EXACT_STATES, _EXACT_CELLS = 8_000, 100_000_000
# A batch's emissions are the largest thing that recognition holds in the host's memory.
_BATCH_CELLS = 10_000_000
# Beams in units of log posterior. An alignment has few rivals, and so can afford a wide one.
_RECOGNITION_BEAM, _ALIGNMENT_BEAM = 16.0, 80.0


class Decoder(GraphBuilding):
    """The part of :class:`Recognizer`, which gives the arguments, that works on batches.

    It builds a graph (:attr:`graph`, :meth:`graphs`, :meth:`lattices`), searches it
    (:meth:`best_paths`, :meth:`best_strings`, :meth:`log_total`) and reads the path (:meth:`read`,
    :meth:`fit`). :meth:`decode` does all three. Copies share what has been compiled.
    """

    # Only copies differ from these.
    _rating, _exact = False, False
    _kept: dict[str, Lattice] | None = None
    _spellings: Mapping[tuple[str, ...], str] | None = None
    _unlisted: "tuple[Lexicon, Grammar | None, Compiled] | None" = None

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
        if grammar:
            self.model = _with_lexicon(self.model, with_phrases_of(grammar, model.lexicon))
        self._grammar = grammar and spelled_by(grammar, self.model.lexicon, model.units)
        self._compiled, self.check_band = Compiled(self.model), BandCheck(model.front_end)

    def _with(self, **changes: Any) -> Self:
        twin = copy.copy(self)
        vars(twin).update(changes)
        return twin

    def using(
        self, model: AcousticModel | None = None, weights: DecodingWeights | None = None
    ) -> Self:
        """The same compiled graphs with other weights, or another model of the same units."""
        model, compiled = model or self.model, self._compiled
        if model.lexicon is not self.model.lexicon:
            compiled = compiled.with_words(model)
        return self._with(model=model, weights=weights or self.weights, _compiled=compiled)

    def adapted(self, profile: Profile | None) -> Self:
        """This recogniser for one speaker."""
        return self if profile is None else self.using(profile.apply(self.model))

    def expecting(self, words: Listed) -> Self:
        """This recogniser with names, terms or phrases to expect, in place of any earlier list.

        They come out as they are written here. A large vocabulary's graph is not built again.

        Args:
            words: They need no pronunciations. A mapping adds how some sound, in words or units.
        """
        unlisted = self._unlisted or (self.model.lexicon, self._grammar, self._compiled)
        lexicon, grammar, compiled = unlisted
        plain = self._with(
            model=_with_lexicon(self.model, lexicon),
            _grammar=grammar,
            _compiled=compiled,
            _unlisted=None,
            _spellings=None,
        )
        if not words or not (listed := WordList(words, lexicon)).words:
            return plain
        model, weights = _with_lexicon(self.model, listed.lexicon), self.weights
        gain = -weights.insertion_penalty / (weights.language or 1)
        wider = listed.added_to(plain.grammar, model.units.is_ctc, gain)
        earlier = plain.first_pass if isinstance(plain.grammar, NGram) else None
        ready = earlier.with_words(wider, model) if earlier and isinstance(wider, NGram) else None
        spellings = listed.spellings(plain.grammar)
        return self._with(
            model=model,
            _grammar=wider,
            _compiled=Compiled(model, ready),
            _unlisted=unlisted,
            _spellings=spellings,
        )

    def rescoring(self) -> Self:
        """A recogniser that searches each utterance in full once, and after that only its lattice.

        Its copies share the lattices, which go by the utterances' ids. This makes repeated passes
        of adaptation cheap. It changes nothing for a small grammar.
        """
        return self._with(_kept={})

    def rating(self, rated: bool = True) -> Self:
        """A recogniser that, like its copies, gives confidences with all that it hears."""
        return self._with(_rating=rated)

    def under(self, grammar: Grammar) -> Self:
        """This recogniser, and its transcripts' graphs, with another grammar."""
        return self._with(_grammar=spelled_by(grammar, self.model.lexicon, self.model.units))

    def within(self, lattice: Lattice) -> Self:
        """This recogniser with one utterance's lattice as its grammar."""
        return self._with(_grammar=lattice.grammar, _exact=True)

    def batches(self, utterances: Iterable[Utterance]) -> FeatureLoader:
        """The utterances' features, on the model's device."""
        speech = list(utterances)
        device, width = self.model.device, self.model.units.num_columns
        frames = batch_frames(device, width)
        if device.type == "cpu":
            frames = min(frames, max(_BATCH_CELLS // width, 1))
        # Samples in memory seldom come again, and the features of live audio would fill the disk.
        cache = not all(isinstance(u.audio, AudioArray) for u in speech)
        return FeatureLoader(self.model.front_end, speech, max_frames=frames, cache=cache)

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
        searched = emissions if transcripts else self.balanced(emissions, batch.lengths)
        if allowed is None:
            wide = confidence or self._kept is not None
            allowed = self.lattices(searched, batch.lengths, wide)
            if allowed is not None and self._kept is not None:
                self._kept.update(zip((u.id for u in batch.utterances), allowed, strict=True))
        found = self.best_hypotheses(searched, batch.lengths, allowed)
        for row, utterance in enumerate(batch.utterances):
            lattice = given if isinstance(given := allowed and allowed[row], Lattice) else None
            if math.isnan(found[row].score) or (lattice and math.isnan(lattice.links.score)):
                raise InputError(f"The model scores utterance {utterance.id} as NaN. Retrain it.")
            scores, scored = (
                emissions[row, : batch.sizes[row]],
                None if wanted is None else wanted[row],
            )
            if confidence:
                rated = self._rated(
                    found[row], searched[row, : len(scores)], lattice, transcripts is not None
                )
                found[row] = (
                    with_spellings(rated, scores, self.model.units) if rated.spelt else rated
                )
            if screen:
                found[row] = self._screened(found[row], utterance, scores, scored)
        return [self._respelt(each) for each in found] if screen else found

    def _respelt(self, found: Hypothesis) -> Hypothesis:
        return found.respelt(self._spellings) if self._spellings else found

    def _rated(
        self, found: Hypothesis, emissions: Tensor, lattice: Lattice | None, aligned: bool
    ) -> Hypothesis:
        scale, durations = self.weights.posterior_scale, self.log_durations()
        if lattice:
            return with_lattice_posteriors(found, emissions, lattice, durations, self.weights)
        # Forward-backward keeps several times as much as Viterbi, and cannot prune.
        if aligned or _too_large(self.compiled, 4 * len(emissions)):
            return with_fit(found, PathFit.of(found, emissions, self.model, durations), scale)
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
        fit = PathFit.of(found, emissions, self.model, self.log_durations())
        fits = fits_grammar(fit, self.model, self.grammar, len(found))
        return found if fits else found.without(range(len(found)), OUTSIDE)

    def balanced(self, log_emissions: Tensor, lengths: Tensor) -> Tensor:
        """The emissions as recognition searches them. Only CTC's change, for an n-gram."""
        if not (self.model.units.is_ctc and isinstance(self.grammar, NGram)):
            return log_emissions
        return by_sureness(log_emissions, lengths, self.model.units, self.model.emissions.is_tuned)

    def lattices(
        self, log_emissions: Tensor, lengths: Tensor, wide: bool = True
    ) -> list[Lattice] | None:
        """What each item may have said, by a pruned pass; ``None`` if ``graph`` is searched whole.

        That is so for a small grammar, and for any but an n-gram model or a word loop. Lattices
        that are not ``wide`` serve only for the best path.
        """
        if (first_pass := self.first_pass) is None:
            return None
        means = mean_durations(*self.model.log_durations())
        return first_pass(log_emissions, lengths.tolist(), means, self.weights, *self.pruning, wide)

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
        exact = self._exact or self.beam == math.inf
        return None if exact else self._compiled.first_pass(_EXACT_STATES, self.grammar)

    def _recalled(self, batch: Batch) -> list[Lattice] | None:
        kept, names = self._kept or {}, [utterance.id for utterance in batch.utterances]
        return [kept[name] for name in names] if kept.keys() >= set(names) else None

    def log_durations(self) -> tuple[Tensor, Tensor]:
        """The model's duration table and tails under the decoding weights."""
        return self.model.log_durations(self.weights.duration)

    def best_paths(
        self, log_emissions: Tensor, lengths: Tensor, transcripts: Constraints | None = None
    ) -> Paths:
        """Viterbi search through the grammar, or through each item's transcript or lattice."""
        graphs, (table, tails) = self.graphs(transcripts), self.log_durations()
        frames, beam = log_emissions.shape[1], None
        if transcripts and all(isinstance(allowed, Lattice) for allowed in transcripts):
            beam = 2 * self.pruning[0]
        elif len(log_emissions) > 1 and any(_too_large(graph, frames) for graph in graphs):
            # Only an item's own size may decide whether it is pruned.
            return Paths.joined(
                [
                    self.best_paths(
                        log_emissions[n : n + 1, :size],
                        lengths[n : n + 1],
                        transcripts and transcripts[n : n + 1],
                    )
                    for n, size in enumerate(lengths.tolist())
                ],
                frames,
            )
        elif transcripts is None:
            beam = self.recognition_beam(graphs[0], frames)
        elif _too_large(graphs[0], frames):
            beam = _ALIGNMENT_BEAM / self.weights.posterior_scale
            logger.warning(
                "An utterance of %.0f s is too long to align exactly, and a beam loses its way "
                "where the transcript is wrong. Use `adaptkit align`, or Aligner in Python.",
                frames * self.model.front_end.hop_seconds,
            )
        graph = graphs[0].graph if transcripts is None else [words.graph for words in graphs]
        paths = viterbi(log_emissions, graph, lengths, table, log_tails=tails, beam=beam)
        return with_letters(paths, log_emissions, self.model.units)

    def best_hypotheses(
        self, log_emissions: Tensor, lengths: Tensor, transcripts: Constraints | None = None
    ) -> list[Hypothesis]:
        """What :meth:`read` makes of :meth:`best_paths`, found without a graph where it can be."""
        sizes, found = lengths.tolist(), {}
        if self.model.units.is_ctc and transcripts and isinstance(transcripts[0], Lattice):
            scores = log_emissions.detach().float().cpu().contiguous().numpy()
            found = {
                row: allowed.timed(scores[row, : sizes[row]], self.model, self.weights)
                for row, allowed in enumerate(transcripts)
                if isinstance(allowed, Lattice)
            }
        results = {row: timed for row, timed in found.items() if timed is not None}
        if rest := [row for row in range(len(sizes)) if row not in results]:
            rows = rest if results else slice(None)
            allowed = transcripts and [transcripts[row] for row in rest]
            paths = self.best_paths(log_emissions[rows], lengths[rows], allowed)
            results.update(
                zip(rest, self.read(paths, [sizes[n] for n in rest], allowed), strict=True)
            )
        return [results[row] for row in range(len(sizes))]

    def recognition_beam(self, graph: WordGraph, frames: int = 0) -> float | None:
        """``None`` if a grammar's graph can be searched exactly."""
        if self.beam is None and (
            _too_large(graph, frames) or graph.graph.num_states > _EXACT_STATES
        ):
            return _RECOGNITION_BEAM / self.weights.posterior_scale
        return self.beam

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
        paths = nbest(log_emissions, graph, lengths, table, log_tails=tails, count=count)
        return with_letters(paths, log_emissions[:, None], self.model.units)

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

    def fit(self, log_emissions: Tensor, columns: Tensor, durations: Tensor) -> PathFit:
        """How well paths, given as ``Paths.columns`` and ``Paths.durations``, fit the sound."""
        return PathFit(log_emissions, columns, durations, self.model, self.log_durations())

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
        flat = list(map(self._respelt, flat))
        return [flat[first : first + count] for first in range(0, len(flat), count)]


def transcripts_of(batch: Batch) -> list[tuple[str, ...]]:
    """A batch's transcripts."""
    return list(map(transcript, batch.utterances))


def transcript(utterance: Utterance) -> tuple[str, ...]:
    """An utterance's words, which must be known."""
    if utterance.words is None:
        raise InputError(f"{utterance.origin or utterance.id}: the transcript is missing.")
    return utterance.words


def _with_lexicon(model: AcousticModel, lexicon: Lexicon) -> AcousticModel:
    if lexicon is not model.lexicon:
        model = model.adapted({})
        model.lexicon = lexicon
    return model


def _too_large(words: WordGraph, frames: int) -> bool:
    return frames * words.graph.num_states > _EXACT_CELLS
