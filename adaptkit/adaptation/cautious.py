"""On-line adaptation without transcripts that does not learn its own mistakes."""

import math
from collections.abc import Sequence
from dataclasses import replace

from adaptkit.adaptation.base import Adaptation
from adaptkit.adaptation.evidence import Evidence
from adaptkit.adaptation.steps import faded, global_changes
from adaptkit.adaptation.streams import Blocks
from adaptkit.data import Corpus, Utterance
from adaptkit.features import Batch
from adaptkit.models import Profile
from adaptkit.recognition import Recognizer

# How long statistics last, and the recent speech by which the adapted model is judged.
_MEMORY_SECONDS, _RECENT_SECONDS = 300, 5
# After so much speech in a row that a stream's own profile does not fit, it starts afresh.
_PATIENCE_SECONDS = 15


class Cautious(Blocks):
    """The steps of ``auto``, with labels from a model that is only globally adapted.

    A word whose states are adapted comes to fit the speaker, and then takes the speech of a rival
    that is not. So the labels come from a model with only the changes that move all states alike.
    While the adapted model explains the recent speech worse than the unadapted one, the unadapted
    one recognises, and the profile learns nothing.
    """

    def __init__(
        self, method: Adaptation, recognizer: Recognizer, profile: Profile, every: float = math.inf
    ) -> None:
        super().__init__(self._continued, recognizer, profile, every)
        self._method, self._start, self._frames = method, profile, recognizer.model.front_end.frames
        self._labeled: list[Evidence] = []
        self._gain, self._strange, self._left_out = 0.0, 0.0, 0

    def learn(self, utterance: Utterance) -> bool:
        base, numbered = self._base, self._numbered(utterance)
        model = base.model.adapted(global_changes(base.model, self._profile.changes))
        batches, first_pass = list(base.batches([numbered])), base.using(model).rating(False)
        evidence = self._method.label(first_pass, batches, supervised=False)
        if self._profile.changes and evidence.frames:
            adapted = base.model.adapted(self._profile.changes)
            gain = evidence.log_likelihood(adapted) - evidence.log_likelihood(base.model)
            self._gain = (
                self._gain * math.exp(-evidence.frames / self._frames(_RECENT_SECONDS)) + gain
            )
        if self._gain < 0:
            return self._bypass(evidence.frames)
        returned, self._strange = self._strange > 0, 0.0
        if returned:
            self.recognizer = base.adapted(self._profile)
        self._labeled.append(evidence)
        if updated := super().learn(utterance):
            self._labeled = []
        return updated or returned

    def _bypass(self, frames: float) -> bool:
        changed, self.recognizer = self.recognizer is not self._base, self._base
        self._strange += frames
        self._left_out += 1
        # A profile that was given is someone's own, and another voice must not replace it.
        if self._strange >= self._frames(_PATIENCE_SECONDS) and not self._start.frames:
            self._profile, self._waiting, self._labeled = self._start, [], []
            self._gain = self._strange = 0.0
        return changed

    def _continued(self, recognizer: Recognizer, corpus: Corpus, profile: Profile) -> Profile:
        evidence = _together(recognizer.adapted(profile), self._labeled)
        state = faded(profile.state, math.exp(-evidence.frames / self._frames(_MEMORY_SECONDS)))
        return self._method.absorb(recognizer.model, evidence, replace(profile, state=state))

    @property
    def profile(self) -> Profile:
        profile = super().profile
        note = f"left out {self._left_out} utterance(s) that the unadapted model fitted better"
        return replace(profile, notes=(*profile.notes, note)) if self._left_out else profile


def _together(recognizer: Recognizer, parts: Sequence[Evidence]) -> Evidence:
    batches: list[Batch] = [batch for part in parts for batch in part.batches]
    hypotheses = {name: h for part in parts for name, h in part.hypotheses.items()}
    weights = {name: w for part in parts for name, w in part.weights.items()}
    notes = [note for part in parts for note in part.notes]
    return Evidence(recognizer, batches, hypotheses, weights, False, notes)
