"""The interface of every adaptation method."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import torch

from adaptkit.adaptation.evidence import Evidence, by_word
from adaptkit.adaptation.state import Tensors
from adaptkit.adaptation.streams import Blocks, Learner
from adaptkit.data import Corpus, Utterance
from adaptkit.errors import InputError
from adaptkit.features import Batch
from adaptkit.language import check_vocabulary
from adaptkit.models import AcousticModel, Profile
from adaptkit.progress import track
from adaptkit.recognition import Hypothesis, Recognizer
from adaptkit.recognition.long_files import Division

logger = logging.getLogger(__name__)


@dataclass(kw_only=True)
class Adaptation(ABC):
    """A way to fit a model to a speaker, from a batch of labelled speech.

    Subclass it and write :meth:`update`. The base class labels the speech, and provides
    :meth:`adapt`, :meth:`recognize` and :meth:`stream`. A method with its own way to label or to
    search overrides the hook behind one of those: :meth:`adapt_speaker`, :meth:`recognize_speaker`
    or :meth:`stream_speaker`. One that learns utterance by utterance is a
    :class:`SequentialAdaptation` instead.

    Args:
        passes: How often to label the speech and update. Each pass labels with the last one's
            result, and updates afresh.
        min_confidence: Without transcripts, leave out words whose posterior is below this.
        confidence_power: Without transcripts, weight each word by this power of its posterior.
    """

    passes: int = 1
    min_confidence: float = 0.0
    confidence_power: float = 0.0

    @property
    def name(self) -> str:
        """What profiles call this method. Only a method of the same name can continue them."""
        return type(self).__name__

    @abstractmethod
    def update(self, model: AcousticModel, evidence: Evidence, state: Tensors) -> Tensors:
        """Give the changes that fit ``model`` to the speaker, by their ``state_dict`` names.

        Args:
            model: Not yet adapted by this method. Leave it as it is.
            evidence: The new speech.
            state: What the method kept from the speaker's earlier speech. Assign to it what to
                keep now, but do not edit its tensors in place.
        """

    def adapt(
        self,
        recognizer: Recognizer,
        utterances: Iterable[Utterance],
        profiles: Mapping[str, Profile] | None = None,
        *,
        supervised: bool = True,
    ) -> dict[str, Profile]:
        """Make a profile for each speaker.

        Args:
            recognizer: Holds the model. Its grammar labels untranscribed speech.
            utterances: Of any number of speakers.
            profiles: Earlier ones to continue.
            supervised: Use the transcripts, instead of recognising the speech first.
        """
        corpus = Corpus(utterances)
        if supervised:
            corpus = check_vocabulary(corpus, recognizer.model.lexicon)
        recognizer.check_band(corpus)
        corpus = corpus if supervised else Division(recognizer, corpus).pieces
        results = {}
        for speaker, speech in track(corpus.by_speaker().items(), "Adapting"):
            earlier = self._starting_profile(recognizer, speaker, profiles)
            profile = results[speaker] = self.adapt_speaker(recognizer, speech, earlier, supervised)
            if profile.frames == earlier.frames:
                why = "; ".join(profile.notes) or "nothing in it was usable"
                logger.warning("Adapting to %s used no frames: %s.", speaker, why)
        return results

    def recognize(
        self,
        recognizer: Recognizer,
        utterances: Iterable[Utterance],
        profiles: Mapping[str, Profile] | None = None,
        *,
        confidence: bool = False,
    ) -> dict[str, Hypothesis]:
        """Recognise speaker by speaker, adapting on the same speech without its transcripts.

        Adaptation starts from a speaker's profile, whichever method made it.
        """
        corpus, results = Corpus(utterances), {}
        recognizer.check_band(corpus)
        recognizer = recognizer.rating(confidence)
        division = Division(recognizer, corpus)
        for speaker, speech in track(
            division.pieces.by_speaker().items(), "Adapting and recognising"
        ):
            base, known = recognizer, profiles
            if profiles and speaker in profiles and profiles[speaker].method != self.name:
                base, known = recognizer.adapted(profiles[speaker]), None
            earlier = self._starting_profile(base, speaker, known)
            results.update(self.recognize_speaker(base, speech, earlier))
        return division.joined(results)

    def stream(self, recognizer: Recognizer, speaker: str | Profile) -> Learner:
        """Start adapting as speech arrives, given a speaker's name or a profile to continue."""
        if isinstance(speaker, Profile):
            name, profiles = speaker.speaker, {speaker.speaker: speaker}
        else:
            name, profiles = speaker, None
        return self.stream_speaker(recognizer, self._starting_profile(recognizer, name, profiles))

    def stream_speaker(self, recognizer: Recognizer, profile: Profile) -> Learner:
        """By default the profile is continued with each few seconds, without transcripts."""
        return Blocks(partial(self.adapt_speaker, supervised=False), recognizer, profile)

    def adapt_speaker(
        self, recognizer: Recognizer, corpus: Corpus, profile: Profile, supervised: bool
    ) -> Profile:
        """Continue one speaker's profile, which at first is empty."""
        if self.passes < 1:
            raise InputError(f"passes must be at least 1, not {self.passes}.")
        batches, latest = recognizer.batches(corpus), profile
        recognizer = recognizer.rescoring() if self.passes > 1 else recognizer
        for _ in range(self.passes):
            evidence = self.label(recognizer.adapted(latest), batches, supervised)
            # Batches go by length, but an on-line step needs the order of speaking.
            ordered = {u.id: evidence.hypotheses[u.id] for u in corpus if u.id in evidence.weights}
            evidence = replace(evidence, hypotheses=ordered | dict(evidence.hypotheses))
            latest = self.absorb(recognizer.model, evidence, profile)
        return latest

    def recognize_speaker(
        self, recognizer: Recognizer, corpus: Corpus, profile: Profile
    ) -> dict[str, Hypothesis]:
        """Adapt on all of one speaker's speech, and then recognise it."""
        profile = self.adapt_speaker(recognizer, corpus, profile, supervised=False)
        logger.info("%s", profile)
        return recognizer.adapted(profile).recognize(corpus)

    def label(self, recognizer: Recognizer, batches: Iterable[Batch], supervised: bool) -> Evidence:
        """Align or recognise the speech, and weight it by confidence."""
        if supervised or not (self.min_confidence or self.confidence_power):
            return Evidence.collect(recognizer, batches, supervised)
        evidence = Evidence.collect(recognizer, batches, supervised, confidence=True)
        rated = {name: h.confidences or () for name, h in evidence.hypotheses.items()}
        every = [confidence for words in rated.values() for confidence in words]
        if doubted := sum(confidence < self.min_confidence for confidence in every):
            evidence.notes.append(
                f"left out {doubted} of {len(every)} words as below min_confidence"
            )
        weights = {
            name: [c**self.confidence_power * (c >= self.min_confidence) for c in words]
            for name, words in rated.items()
        }
        # Where no word is trusted, neither is the division into speech and silence.
        return evidence.weighted(lambda name, h: by_word(h, weights[name], any(weights[name])))

    @torch.no_grad()
    def absorb(self, model: AcousticModel, evidence: Evidence, profile: Profile) -> Profile:
        """The profile after one :meth:`update`."""
        if not evidence.frames:
            return replace(profile, gain=0.0, notes=tuple(evidence.notes))
        state = {name: value.to(model.device) for name, value in profile.state.items()}
        changes = self.update(model, evidence, state)
        if not changes:
            return replace(profile, state=state, gain=0.0, notes=tuple(evidence.notes))
        gain = evidence.log_likelihood(model.adapted(changes)) - evidence.log_likelihood(model)
        return replace(
            profile,
            changes={name: value.detach() for name, value in changes.items()},
            state=state,
            frames=profile.frames + evidence.frames,
            gain=gain / evidence.frames,
            notes=tuple(evidence.notes),
        )

    def _starting_profile(
        self, recognizer: Recognizer, speaker: str, profiles: Mapping[str, Profile] | None
    ) -> Profile:
        if profiles is None or speaker not in profiles:
            return Profile(speaker, recognizer.model.fingerprint(), self.name)
        profile = profiles[speaker]
        profile.apply(recognizer.model)
        if profile.method != self.name:
            raise InputError(
                f"The profile of {speaker} was made by {profile.method}, so {self.name} cannot "
                "continue it. Use the same method, or start without the profile."
            )
        return profile
