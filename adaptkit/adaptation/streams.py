"""Adapting with any method while the speech arrives."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

from adaptkit.data import Corpus, Utterance
from adaptkit.models import Profile
from adaptkit.recognition import Hypothesis, Recognizer

# An update waits for this share of all the speech so far, within these bounds.
_BLOCK_SHARE, _LEAST_SECONDS, _MOST_SECONDS = 0.25, 2.0, 20.0


class Learner(ABC):
    """One speaker's running adaptation. :meth:`Adaptation.stream` makes it.

    Attributes:
        recognizer: Adapted as far as the last update.
    """

    recognizer: Recognizer

    def feed(self, utterance: Utterance) -> Hypothesis:
        """Recognise an utterance, and then learn from it."""
        (hypothesis,) = self.recognizer.hear(self.recognizer.batches([utterance])[0])
        self.learn(utterance)
        return hypothesis

    @abstractmethod
    def learn(self, utterance: Utterance) -> bool:
        """Take in an utterance, and tell whether that led to an update."""

    @property
    @abstractmethod
    def profile(self) -> Profile:
        """All that was learnt, with the speech that awaits the next update."""


class Blocks(Learner):
    """Continues a profile with each block of utterances. Blocks grow as the profile does."""

    def __init__(
        self,
        update: Callable[[Recognizer, Corpus, Profile], Profile],
        recognizer: Recognizer,
        profile: Profile,
    ) -> None:
        self._update, self._base, self._profile = update, recognizer, profile
        self._waiting: list[Utterance] = []
        self.recognizer = recognizer.adapted(profile)

    def learn(self, utterance: Utterance) -> bool:
        name = f"{utterance.id} ({len(self._waiting) + 1})"  # The caller's ids may repeat.
        self._waiting.append(replace(utterance, id=name, words=None))
        known = self._profile.frames * self._base.model.front_end.hop_seconds
        due = min(max(_BLOCK_SHARE * known, _LEAST_SECONDS), _MOST_SECONDS)
        if sum(each.audio.seconds for each in self._waiting) < due:
            return False
        self._profile, self._waiting = self.profile, []
        self.recognizer = self._base.adapted(self._profile)
        return True

    @property
    def profile(self) -> Profile:
        if not self._waiting:
            return self._profile
        return self._update(self._base, Corpus(self._waiting), self._profile)
