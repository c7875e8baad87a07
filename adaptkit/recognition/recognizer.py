"""From utterances to words: recognition, N-best lists and alignment."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Self, TypeVar

import torch

from adaptkit.data import Corpus, Utterance
from adaptkit.features import Batch
from adaptkit.language import check_vocabulary
from adaptkit.models import Profile
from adaptkit.progress import track
from adaptkit.recognition.decoder import Decoder, transcripts_of
from adaptkit.recognition.hypothesis import Hypothesis
from adaptkit.recognition.listener import Listener
from adaptkit.recognition.long_files import Division

logger = logging.getLogger(__name__)

Profiles = Mapping[str, Profile]
Result = TypeVar("Result")


class Recognizer(Decoder):
    """A model and a grammar, compiled for the search.

    ``recognize``, ``nbest`` and ``align`` take utterances and give results by id, in the same
    order. ``best_paths``, ``best_strings`` and ``log_total`` take one batch's log emissions and
    are differentiable, for losses and adaptation methods to build on. For a large vocabulary,
    give them the batch's :meth:`lattices`.

    Args:
        model: It is used as it is, unless the grammar has numerals or the like, which a copy of it
            gets entries for.
        grammar: By default the model's own. If it has none, any of its words may follow any other.
        weights: By default the model's own.
        beam: By default recognition is exact unless the graph or the utterance is very large.
            ``math.inf`` makes it always exact.
        max_tokens: The most hypotheses that a large vocabulary's search keeps at any frame.
        device: Moves the model there.
        reject: Give no words for speech that is no sentence of the grammar.
        vad: Give no words for sound that has no voice in it.
    """

    def by_speaker(
        self, corpus: Corpus, profiles: Profiles | None
    ) -> Iterator[tuple[Self, Corpus]]:
        """Each speaker's recogniser and speech; with no profiles, this one and all the speech."""
        self.check_band(corpus)
        if profiles is None:
            yield self, corpus
            return
        if absent := [speaker for speaker in corpus.speakers if speaker not in profiles]:
            logger.warning("No profile for %s: using the model unadapted.", ", ".join(absent))
        for speaker, speech in track(corpus.by_speaker().items(), "Speakers"):
            yield self.adapted(profiles.get(speaker)), speech

    def recognize(
        self,
        utterances: Iterable[Utterance],
        profiles: Profiles | None = None,
        *,
        confidence: bool = False,
    ) -> dict[str, Hypothesis]:
        """The best word string for each utterance, using its speaker's profile if given.

        Sound with no voice in it gets no words. A long utterance is divided at pauses.
        """
        division = Division(self, utterances)
        results = division.joined(
            self._each(
                division.pieces,
                profiles,
                "Recognising",
                lambda r, b: r.recognize_batch(b, confidence=confidence),
            )
        )
        if lost := [name for name, hypothesis in results.items() if not hypothesis.found]:
            logger.warning(
                "%d utterance(s) fit no sentence of the grammar, most likely by being too short, "
                "and get no words: %s.",
                len(lost),
                ", ".join(lost),
            )
        return results

    def listen(
        self,
        sample_rate: int | None = None,
        pause_seconds: float | None = None,
        speaker: str = "speaker",
    ) -> Listener:
        """Start recognising sound that arrives in pieces.

        Args:
            sample_rate: Of the samples; by default the model's.
            pause_seconds: A pause of this length ends a sentence. By default it is 0.4, and 0.8
                for a checkpoint.
            speaker: Names the sentences' utterances.
        """
        return Listener(self, sample_rate, pause_seconds, speaker)

    def nbest(
        self, utterances: Iterable[Utterance], count: int, profiles: Profiles | None = None
    ) -> dict[str, list[Hypothesis]]:
        """Up to ``count`` distinct word strings for each utterance, best first."""

        def listed(recognizer: Recognizer, batch: Batch) -> list[list[Hypothesis]]:
            emissions = recognizer.balanced(
                recognizer.model(batch.features, batch.lengths), batch.lengths
            )
            lattices = recognizer.lattices(emissions, batch.lengths)
            paths = recognizer.best_strings(emissions, batch.lengths, count, lattices)
            rows = recognizer.read_strings(paths, batch, lattices)
            return list(map(_distinct, rows))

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
            corpus,
            profiles,
            "Aligning",
            lambda r, b: r.decode(b, transcripts_of(b), confidence=confidence),
        )

    @torch.no_grad()
    def _each(
        self,
        utterances: Iterable[Utterance],
        profiles: Profiles | None,
        activity: str,
        work: Callable[["Recognizer", Batch], list[Result]],
    ) -> dict[str, Result]:
        corpus, results = Corpus(utterances), dict[str, Result]()
        for recognizer, speech in self.by_speaker(corpus, profiles):
            for batch in track(recognizer.batches(speech), activity):
                names = (utterance.id for utterance in batch.utterances)
                results.update(zip(names, work(recognizer, batch), strict=True))
        return {utterance.id: results[utterance.id] for utterance in corpus}


def _distinct(ranked: list[Hypothesis]) -> list[Hypothesis]:
    """An open vocabulary can spell a known word as an unknown one too."""
    best: dict[tuple[str, ...], Hypothesis] = {}
    for hypothesis in filter(lambda hypothesis: hypothesis.found, ranked):
        best.setdefault(hypothesis.words, hypothesis)
    return list(best.values())
