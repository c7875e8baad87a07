"""The interface of the methods that learn from one utterance after another."""

import logging
from abc import abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from adaptkit.adaptation.base import Adaptation
from adaptkit.adaptation.evidence import Evidence
from adaptkit.adaptation.state import Tensors
from adaptkit.adaptation.streams import Learner
from adaptkit.data import Corpus, Utterance
from adaptkit.models import AcousticModel, Profile
from adaptkit.progress import track
from adaptkit.recognition import Hypothesis, Recognizer
from adaptkit.recognition.decoder import transcript

logger = logging.getLogger(__name__)

FrameWeights = Mapping[str, np.ndarray]


@dataclass(kw_only=True)
class SequentialAdaptation(Adaptation):
    """A method that labels each utterance with what the earlier ones taught. Write :meth:`start`.

    Adapting, recognising, streaming and a step of a chain all drive the same :class:`Learner`.
    """

    @abstractmethod
    def start(
        self, recognizer: Recognizer, profile: Profile, weights: FrameWeights | None = None
    ) -> Learner:
        """Begin with one speaker.

        Args:
            recognizer: Not yet adapted by this method.
            profile: Its ``state`` is what the learner last left there, or empty.
            weights: Given only to a step of a chain: how far the chain trusts each frame of each
                utterance, by id.
        """

    def stream_speaker(self, recognizer: Recognizer, profile: Profile) -> Learner:
        return self.start(recognizer, profile)

    def adapt_speaker(
        self, recognizer: Recognizer, corpus: Corpus, profile: Profile, supervised: bool
    ) -> Profile:
        return _taught(self.start(recognizer, profile), corpus, supervised)

    def recognize_speaker(
        self, recognizer: Recognizer, corpus: Corpus, profile: Profile
    ) -> dict[str, Hypothesis]:
        learner, speaker = self.start(recognizer, profile), profile.speaker
        results = {u.id: learner.feed(replace(u, words=None)) for u in track(corpus, speaker)}
        if lost := [name for name, hypothesis in results.items() if not hypothesis.found]:
            logger.warning("No sentence of the grammar fits %s: no words.", ", ".join(lost))
        if (latest := learner.profile).frames == profile.frames:
            logger.warning("Adapting to %s used no frames: %s.", speaker, "; ".join(latest.notes))
        else:
            logger.info("%s", latest)
        return results

    def update(self, model: AcousticModel, evidence: Evidence, state: Tensors) -> Tensors:
        """Run over the evidence's speech in the order of speaking. Its labels are not used."""
        earlier = Profile("", "", self.name, state=state)
        learner = self.start(evidence.recognizer.using(model), earlier, evidence.weights)
        utterances = {u.id: u for batch in evidence.batches for u in batch.utterances}
        ordered = [utterances[name] for name in evidence.hypotheses if name in evidence.weights]
        latest = _taught(learner, ordered, evidence.supervised)
        state.update(latest.state)
        evidence.notes.extend(latest.notes)
        return latest.changes


def _taught(learner: Learner, utterances: Iterable[Utterance], supervised: bool) -> Profile:
    for utterance in track(utterances, "Adapting in turn"):
        learner.learn(replace(utterance, words=transcript(utterance) if supervised else None))
    return learner.profile
