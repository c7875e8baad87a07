"""Incremental on-line MAP adaptation of means."""

import logging
import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from adaptkit.adaptation.base import Adaptation, Tensors
from adaptkit.adaptation.evidence import Evidence, by_word
from adaptkit.data import AudioArray, Corpus, Utterance
from adaptkit.errors import InputError
from adaptkit.features import Batch, FeatureLoader
from adaptkit.models import AcousticModel, GaussianStats, Profile
from adaptkit.progress import track
from adaptkit.recognition import Hypothesis, Recognizer
from adaptkit.recognition.recognizer import said

logger = logging.getLogger(__name__)

_RULES = ("auto", "verified", "always", "confident")
_REFUSALS = {
    "unfit": "fitted no sentence of the grammar",
    "wrong": "were misrecognised",
    "doubtful": "had no word as sure as min_confidence",
}
_TALLIES = ("heard", "pending", "frames", "gain", *_REFUSALS)


class _Sums(NamedTuple):
    """The adapted means, and the statistics that await the next update; ``(G, 1)`` or ``(G, F)``.

    What is ``kept`` of the model's means and what was ``learnt`` are held apart, so that they
    still make sense when an earlier step of a chain has moved the model.
    """

    kept: Tensor
    learnt: Tensor
    count: Tensor
    sum_x: Tensor

    def means(self, prior: Tensor) -> Tensor:
        return self.kept * prior + self.learnt

    def plus(self, stats: GaussianStats) -> Self:
        return self._replace(
            count=self.count + stats.count[:, None], sum_x=self.sum_x + stats.sum_x
        )

    def updated(self, weight: float) -> Self:
        """``mean = (weight * mean + sum_x) / (weight + count)``, the paper's equation 1."""
        total = weight + self.count
        learnt = (weight * self.learnt + self.sum_x) / total
        return type(self)(weight * self.kept / total, learnt, 0 * self.count, 0 * self.sum_x)


@dataclass(kw_only=True)
class OnlineMAP(Adaptation):
    """Recognise one utterance at a time, and learn from those accepted (Viikki and Laurila).

    Each update's means are the next one's prior, so old speech fades. The labels are always the
    method's own results, in a chain too. A transcript serves only to verify them.

    Args:
        weight: How many frames the means are worth at each update. Less adapts faster.
        every: Update after this many accepted utterances.
        accept: Utterances that are ``verified`` against their transcripts, ``always``, or the
            ``confident`` words of each. ``auto`` is ``verified`` if there is a transcript, and
            ``confident`` if not.
        min_confidence: The least posterior of a ``confident`` word.
        confidence_power: Weight each ``confident`` word by this power of its posterior.
    """

    weight: float = 50.0
    every: int = 10
    accept: str = "auto"
    min_confidence: float = 0.9

    def __post_init__(self) -> None:
        if not 0 < self.weight < math.inf:
            raise InputError(f"weight must be a positive number of frames, not {self.weight}.")
        if not (isinstance(self.every, int) and self.every >= 1):
            raise InputError(f"every must be a whole number from 1, not {self.every}.")
        if self.accept not in _RULES:
            raise InputError(f"accept must be one of {', '.join(_RULES)}, not {self.accept!r}.")
        if not 0 <= self.min_confidence <= 1:
            raise InputError(f"min_confidence must be from 0 to 1, not {self.min_confidence}.")
        if self.passes != 1:
            raise InputError("On-line adaptation hears each utterance once, so passes must be 1.")

    def stream(self, recognizer: Recognizer, speaker: str | Profile) -> "Stream":
        """Start adapting to a speaker, given by name, or resume from the profile of a stream."""
        if isinstance(speaker, Profile):
            name, profiles = speaker.speaker, {speaker.speaker: speaker}
        else:
            name, profiles = speaker, None
        return Stream(self, recognizer, self._starting_profile(recognizer, name, profiles))

    def adapt_speaker(
        self, recognizer: Recognizer, corpus: Corpus, profile: Profile, supervised: bool
    ) -> Profile:
        stream = Stream(self, recognizer, profile)
        for utterance in track(corpus, profile.speaker):
            stream._hear(utterance, supervised)
        return stream.profile

    def recognize_speaker(
        self, recognizer: Recognizer, corpus: Corpus, profile: Profile
    ) -> dict[str, Hypothesis]:
        """Recognise each utterance with what the ones before it have taught."""
        stream = Stream(self, recognizer, profile)
        results = {u.id: stream._hear(u, False) for u in track(corpus, profile.speaker)}
        latest = stream.profile
        logger.log(
            logging.INFO if latest.frames > profile.frames else logging.WARNING, "%s", latest
        )
        return results

    def _judge(
        self, recognizer: Recognizer, batch: Batch, transcribed: bool
    ) -> tuple[Hypothesis, np.ndarray | str]:
        """Recognise one utterance, and give its frames' weights or the reason to refuse it."""
        rule = self.accept
        if rule == "auto":
            rule = "verified" if transcribed else "confident"
        if rule == "verified" and not transcribed:
            raise InputError(
                f"accept=verified needs a transcript, and {batch.utterances[0].id} is being "
                "recognised without one. Use accept=confident."
            )
        (hypothesis,) = recognizer.decode(batch, confidence=rule == "confident")
        if not hypothesis.found:
            return hypothesis, "unfit"
        if rule == "verified" and hypothesis.words != recognizer.spell(said(batch)[0]):
            return hypothesis, "wrong"
        if rule != "confident":
            return hypothesis, np.ones(batch.sizes[0], np.float32)
        weights = [
            c**self.confidence_power * (c >= self.min_confidence)
            for c in hypothesis.confidences or ()
        ]
        return hypothesis, by_word(hypothesis, weights) if any(weights) else "doubtful"

    def update(self, model: AcousticModel, evidence: Evidence, state: Tensors) -> Tensors:
        earlier = Profile("", "", self.name, state=state)
        stream = Stream(self, evidence.recognizer.using(model), earlier)
        utterances = {u.id: u for batch in evidence.batches for u in batch.utterances}
        for name in track([n for n in evidence.hypotheses if n in evidence.weights], "On-line MAP"):
            stream._hear(utterances[name], evidence.supervised, evidence.weights[name])
        latest = stream.profile
        state.update(latest.state)
        evidence.notes.extend(latest.notes)
        return latest.changes


class Stream:
    """One speaker's running adaptation, whose size is fixed. :meth:`OnlineMAP.stream` makes it.

    Attributes:
        recognizer: Adapted as far as the last update.
    """

    def __init__(self, method: OnlineMAP, recognizer: Recognizer, profile: Profile) -> None:
        self._method, self._base, self._start = method, recognizer, profile
        self._prior = prior = recognizer.model.mixture.means.detach().double()
        fresh = _Sums(prior.new_ones(len(prior), 1), 0 * prior, 0 * prior[:, :1], 0 * prior)
        state = profile.state
        self._sums = _Sums(*(state.get(k, v).to(prior) for k, v in fresh._asdict().items()))
        self._tally = {name: float(state.get(name, 0)) for name in _TALLIES}
        self.recognizer = recognizer.using(recognizer.model.adapted(self._changes(self._sums)))

    def feed(self, utterance: Utterance) -> Hypothesis:
        """Recognise an utterance, and then learn from it if it is accepted."""
        return self._hear(utterance, transcribed=utterance.words is not None)

    @property
    def profile(self) -> Profile:
        """The stream so far, to save, apply or resume.

        Its changes also take in the utterances that await the next update. Resuming puts those
        back, so the result is that of a stream which never stopped.
        """
        tally, sums = self._tally, self._sums
        updated = sums.updated(self._method.weight)
        state = {name: torch.tensor(value, dtype=torch.float64) for name, value in tally.items()}
        refusals = (
            f"left out {tally[name]:.0f} of {tally['heard']:.0f} utterances, which {why}"
            for name, why in _REFUSALS.items()
            if tally[name]
        )
        return replace(
            self._start,
            changes=self._changes(updated) if tally["frames"] else {},
            state=state | sums._asdict(),
            frames=tally["frames"],
            gain=self._gain(updated) if tally["pending"] else tally["gain"],
            notes=tuple(refusals),
        )

    @torch.no_grad()
    def _hear(
        self, utterance: Utterance, transcribed: bool, share: np.ndarray | float = 1.0
    ) -> Hypothesis:
        model, tally = self.recognizer.model, self._tally
        # Live audio never comes again, and caching its features would fill the disk.
        live = isinstance(utterance.audio, AudioArray)
        (batch,) = FeatureLoader(model.front_end, [utterance], cache=not live)
        hypothesis, verdict = self._method._judge(self.recognizer, batch, transcribed)
        tally["heard"] += 1
        if isinstance(verdict, str):
            tally[verdict] += 1
            return hypothesis
        labels, weights = {utterance.id: hypothesis}, {utterance.id: verdict * share}
        evidence = Evidence(self.recognizer, [batch], labels, weights, supervised=False)
        self._sums = self._sums.plus(evidence.gaussians(model))
        tally["frames"] += evidence.frames
        tally["pending"] += 1
        if tally["pending"] >= self._method.every:
            updated = self._sums.updated(self._method.weight)
            tally.update(pending=0, gain=self._gain(updated))
            self._sums = updated
            self.recognizer = self._base.using(self._base.model.adapted(self._changes(updated)))
        return hypothesis

    def _changes(self, sums: _Sums) -> Tensors:
        values = self._base.model.mixture.encode(sums.means(self._prior))
        return {f"emissions.{name}": value for name, value in values.items()}

    def _gain(self, updated: _Sums) -> float:
        """The expected log likelihood that a pending frame gains over the unadapted model."""
        count, sum_x = self._sums.count, self._sums.sum_x
        shift = updated.means(self._prior) - self._prior
        covariances = self._base.model.mixture.covariances.detach().double()
        full = covariances.dim() == 3
        pull = torch.linalg.solve(covariances, shift) if full else shift / covariances
        gain = (pull * (sum_x - count * (self._prior + shift / 2))).sum()
        return float(gain / count.sum().clamp(min=1e-10))
