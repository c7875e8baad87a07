"""Incremental on-line MAP adaptation of means."""

import logging
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from adaptkit.adaptation.auto import Auto
from adaptkit.adaptation.cautious import Cautious
from adaptkit.adaptation.evidence import Evidence, by_word
from adaptkit.adaptation.running import RunningMeans, usual_confidences
from adaptkit.adaptation.sequential import FrameWeights, SequentialAdaptation
from adaptkit.adaptation.state import State, Tensors
from adaptkit.adaptation.streams import Learner
from adaptkit.data import Utterance
from adaptkit.errors import InputError
from adaptkit.models import AcousticModel, Profile
from adaptkit.models.profile import section
from adaptkit.recognition import Hypothesis, Recognizer

logger = logging.getLogger(__name__)

_RULES = ("auto", "verified", "always", "confident", "cautious")
_CONFIDENT_SETTINGS = "weight relative_confidence min_confidence confidence_power anchor"
_REFUSALS = {
    "unfit": "fitted no sentence of the grammar",
    "wrong": "were misrecognised",
    "doubtful": "had no confident word",
}
# A model's posterior scale is set on a voice that it does not know, and is too flat for a gate.
_SHARPENING = 2.0


@dataclass(kw_only=True)
class OnlineMAP(SequentialAdaptation):
    """Recognise one utterance at a time, and learn from those accepted (Viikki and Laurila).

    Each update's means are the next one's prior, so old speech fades. The labels are always the
    method's own results, in a chain too. A transcript serves only to verify them.

    Args:
        weight: How many frames the means are worth at each update. Less adapts faster.
        every: Update after this many accepted utterances.
        accept: Utterances that are ``verified`` against their transcripts, ``always``, or the
            ``confident`` words of each. ``cautious`` takes the steps of :class:`Auto` instead of
            the paper's update. ``auto`` is ``verified`` if there is a transcript, and else
            ``unverified``.
        relative_confidence: A word's posterior must reach this share of what is usual for it. A
            fixed threshold alone would starve just the words that the model fits worst.
        min_confidence: It must also reach this.
        confidence_power: Weight each accepted word by this power of its posterior.
        anchor: Frames of the model's own mean that go with each frame, which bounds the drift.
        unverified: The rule for speech with no transcript: ``cautious``, or ``confident``, which
            alone uses ``weight`` and the four settings above this one. Left unset, it is
            ``confident`` only if one of those is changed, with a warning, or in a chain.
    """

    weight: float = 10.0
    every: int = 10
    accept: str = "auto"
    relative_confidence: float = 0.9
    min_confidence: float = 0.1
    anchor: float = 0.3
    unverified: str | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.weight, int | float) and 0 < self.weight < math.inf):
            raise InputError(f"weight must be a positive number of frames, not {self.weight!r}.")
        if not (isinstance(self.every, int) and self.every >= 1):
            raise InputError(f"every must be a whole number from 1, not {self.every!r}.")
        if self.accept not in _RULES:
            raise InputError(f"accept must be one of {', '.join(_RULES)}, not {self.accept!r}.")
        if self.unverified not in (None, "cautious", "confident"):
            raise InputError(f"unverified must be cautious or confident, not {self.unverified!r}.")
        limits = {"relative_confidence": 1, "min_confidence": 1, "confidence_power": 100}
        for name, most in (limits | {"anchor": 100}).items():
            value = getattr(self, name)
            if not (isinstance(value, int | float) and 0 <= value <= most):
                raise InputError(f"{name} must be from 0 to {most}, not {value!r}.")
        if self.passes != 1:
            raise InputError("On-line adaptation hears each utterance once, so passes must be 1.")

    def start(
        self, recognizer: Recognizer, profile: Profile, weights: FrameWeights | None = None
    ) -> "Stream":
        return Stream(self, recognizer, profile, weights)


@dataclass
class _Progress(State):
    heard: float = 0.0  # Utterances in all...
    pending: float = 0.0  # ...accepted since the last update...
    unfit: float = 0.0  # ...and refused, for each of the reasons in _REFUSALS.
    wrong: float = 0.0
    doubtful: float = 0.0
    frames: float = 0.0
    gain: float = 0.0  # Of the last update, for each frame.
    confidences: Tensor | None = None  # The history that usual_confidences keeps.


class Stream(Learner):
    """One speaker's running adaptation, whose size is fixed. :meth:`OnlineMAP.stream` makes it."""

    def __init__(
        self,
        method: OnlineMAP,
        recognizer: Recognizer,
        profile: Profile,
        weights: FrameWeights | None = None,
    ) -> None:
        self._method, self._base, self._start = method, recognizer, profile
        model, state, self._weights = recognizer.model, profile.state, weights
        chained = weights is not None
        # The paper's update starts from whatever the cautious one has made of the model.
        changes, frames = section(state, "cautious/changes"), float(state.get("cautious/frames", 0))
        inner = Profile(
            profile.speaker, profile.model, "", changes, section(state, "cautious/state"), frames
        )
        self._cautious = None if chained else Cautious(Auto(), recognizer, inner, method.every)
        fresh = RunningMeans.start(model)._asdict()
        saved = fresh | section(state, "means")
        self._running = RunningMeans(*(saved[name].to(model.device) for name in fresh))
        self._progress = _Progress.read(state)
        history = self._progress.confidences
        history = torch.zeros(2, model.units.num_columns).double() if history is None else history
        self._confidences = history.cpu().numpy().copy()
        self._unverified = method.unverified or ("confident" if chained or history.any() else None)
        self._refresh()

    def feed(self, utterance: Utterance) -> Hypothesis:
        """Recognise an utterance, and then learn from it if it is accepted."""
        cautious = self._rule(utterance) == "cautious"
        return super().feed(utterance) if cautious else self._feed(utterance)

    def learn(self, utterance: Utterance) -> bool:
        before = self.recognizer
        if self._rule(utterance) == "cautious":
            self._learn_cautiously(utterance)
        else:
            self._feed(utterance)
        return self.recognizer is not before

    @property
    def profile(self) -> Profile:
        """The stream so far, to save, apply or resume.

        Its changes also take in the utterances that await the next update. Resuming puts those
        back, so the result is that of a stream which never stopped, except under ``cautious``.
        """
        progress = self._progress
        latest, gain = self._update() if progress.pending else (self._running, progress.gain)
        state: Tensors = {}
        replace(progress, confidences=torch.tensor(self._confidences)).write(state)
        refusals = (
            f"left out {count:.0f} of {progress.heard:.0f} utterances, which {why}"
            for name, why in _REFUSALS.items()
            if (count := getattr(progress, name))
        )
        state |= {f"means/{name}": value for name, value in self._running._asdict().items()}
        first = self._cautious.profile if self._cautious else self._start
        changes, frames = dict(first.changes), progress.frames
        if self._cautious and first.frames:
            state |= {f"cautious/changes/{name}": value for name, value in changes.items()}
            state |= {f"cautious/state/{name}": value for name, value in first.state.items()}
            state["cautious/frames"] = torch.tensor(first.frames, dtype=torch.float64)
        if frames:
            changes |= _means(latest, self._base.model.adapted(changes))
        return replace(
            self._start,
            changes=changes,
            state=state,
            frames=frames + first.frames,
            gain=gain if frames else first.gain,
            notes=(*refusals, *first.notes),
        )

    def _rule(self, utterance: Utterance) -> str:
        accept = self._method.accept
        if accept == "auto":
            accept = self._rule_without_transcript() if utterance.words is None else "verified"
        if accept == "verified" and utterance.words is None:
            raise InputError(
                f"accept=verified needs a transcript, and {utterance.id} is being recognised "
                "without one. Use accept=auto."
            )
        if accept == "cautious" and self._cautious is None:
            raise InputError("accept=cautious cannot be a step of a chain. Use auto as that step.")
        return accept

    def _rule_without_transcript(self) -> str:
        if self._unverified is None:
            names = _CONFIDENT_SETTINGS.split()
            tuned = [n for n in names if getattr(self._method, n) != getattr(OnlineMAP, n)]
            self._unverified = "confident" if tuned else "cautious"
            if tuned:
                logger.warning(
                    "Since %s is set, online_map takes the confident rule for speech with no "
                    "transcript. Choose for yourself with unverified=confident or cautious.",
                    tuned[0],
                )
        return self._unverified

    def _learn_cautiously(self, utterance: Utterance) -> None:
        if self._cautious and self._cautious.learn(utterance):
            self._refresh()

    @property
    def _prior(self) -> AcousticModel:
        return (self._cautious.recognizer if self._cautious else self._base).model

    def _refresh(self) -> None:
        changes = _means(self._running, self._prior) if self._progress.frames else {}
        self.recognizer = self._base.using(self._prior.adapted(changes))

    @torch.no_grad()
    def _feed(self, utterance: Utterance) -> Hypothesis:
        method, progress, recognizer = self._method, self._progress, self.recognizer
        rule = self._rule(utterance)
        truth = recognizer.spell(utterance.words or ()) if rule == "verified" else None
        (batch,) = recognizer.batches([utterance])
        scale = _SHARPENING * recognizer.weights.posterior_scale
        sharper = recognizer.using(weights=recognizer.weights.replace(posterior_scale=scale))
        (hypothesis,) = sharper.recognize_batch(batch, confidence=rule == "confident")
        progress.heard += 1
        weights = self._trust(hypothesis) if rule == "confident" else [1.0] * len(hypothesis)
        refusals = {
            "unfit": not hypothesis.found or bool(hypothesis.rejected),
            "wrong": truth is not None and hypothesis.words != truth,
            "doubtful": rule == "confident" and not any(weights),
        }
        if refusal := next((name for name, holds in refusals.items() if holds), None):
            setattr(progress, refusal, getattr(progress, refusal) + 1)
            return hypothesis

        share = 1.0 if self._weights is None else self._weights[utterance.id]
        frames = {utterance.id: by_word(hypothesis, weights) * share}
        evidence = Evidence(recognizer, [batch], {utterance.id: hypothesis}, frames, False)
        stats, running = evidence.gaussians(recognizer.model), self._running
        guessed = rule == "confident"
        self._running = (
            running.plus_guessed(stats, method.anchor) if guessed else running.plus(stats)
        )
        progress.frames += evidence.frames
        progress.pending += 1
        if progress.pending >= method.every:
            (self._running, progress.gain), progress.pending = self._update(), 0
            self._refresh()
        return hypothesis

    def _trust(self, hypothesis: Hypothesis) -> list[float]:
        """Each word's weight, which is 0 if it is doubtful."""
        method, usual = self._method, usual_confidences(hypothesis, self._confidences)
        return [
            posterior**method.confidence_power
            * (posterior >= max(method.min_confidence, method.relative_confidence * typical))
            for posterior, typical in zip(hypothesis.confidences or (), usual, strict=True)
        ]

    def _update(self) -> tuple[RunningMeans, float]:
        model = self._prior
        updated = self._running.updated(model, self._method.weight)
        return updated, self._running.gain(model, updated.means(model))


def _means(running: RunningMeans, model: AcousticModel) -> Tensors:
    values = model.mixture.encode(running.means(model))
    return {f"emissions.{name}": value for name, value in values.items()}
