"""Adapting with any method while the speech arrives."""

import math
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
        (hypothesis,) = self.recognizer.recognize_batch(self.recognizer.batches([utterance])[0])
        self.learn(utterance)
        return hypothesis

    @abstractmethod
    def learn(self, utterance: Utterance) -> bool:
        """Take in an utterance, and tell whether ``recognizer`` has changed.

        Only a :class:`SequentialAdaptation`'s learner uses its transcript, if it has one.
        """

    @property
    @abstractmethod
    def profile(self) -> Profile:
        """All that was learnt, with the speech that awaits the next update."""


class Blocks(Learner):
    """Continues a profile with each block of utterances. Blocks grow as the profile does.

    A block has at most ``every`` utterances.
    """

    def __init__(
        self,
        update: Callable[[Recognizer, Corpus, Profile], Profile],
        recognizer: Recognizer,
        profile: Profile,
        every: float = math.inf,
    ) -> None:
        self._update, self._base, self._profile = update, recognizer, profile
        self._every = every
        self._waiting: list[Utterance] = []
        self.recognizer = recognizer.adapted(profile)

    def learn(self, utterance: Utterance) -> bool:
        self._waiting.append(self._numbered(utterance))
        known = self._profile.frames * self._base.model.front_end.hop_seconds
        due = min(max(_BLOCK_SHARE * known, _LEAST_SECONDS), _MOST_SECONDS)
        if len(self._waiting) < self._every and Corpus(self._waiting).seconds < due:
            return False
        self._profile, self._waiting = self._latest(), []
        self.recognizer = self._base.adapted(self._profile)
        return True

    @property
    def profile(self) -> Profile:
        return self._latest()

    def _latest(self) -> Profile:
        if not self._waiting:
            return self._profile
        return self._update(self._base, Corpus(self._waiting), self._profile)

    def _numbered(self, utterance: Utterance) -> Utterance:
        """Without its transcript, and with an id of its own, since the caller's may repeat."""
        return replace(utterance, id=f"{utterance.id} ({len(self._waiting) + 1})", words=None)
