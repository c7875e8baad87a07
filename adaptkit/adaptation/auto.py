"""The method that needs no choices."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import get_args

import torch

from adaptkit.adaptation import held_out
from adaptkit.adaptation.base import Adaptation
from adaptkit.adaptation.cautious import Cautious
from adaptkit.adaptation.evidence import Evidence
from adaptkit.adaptation.placing import average_speaker
from adaptkit.adaptation.state import Tensors
from adaptkit.adaptation.steps import Stage, Steps
from adaptkit.adaptation.trust import discounted, rivals
from adaptkit.checks import check_count
from adaptkit.data import Corpus
from adaptkit.features import Batch
from adaptkit.models import (
    AcousticModel,
    GaussianStats,
    Profile,
)
from adaptkit.recognition import Hypothesis, Recognizer

logger = logging.getLogger(__name__)

# The parts that a speaker's utterances are divided into. With transcripts each part costs a
# transform of its own.
_SUPERVISED_FOLDS, _UNSUPERVISED_FOLDS = 3, 7


@dataclass(kw_only=True)
class Auto(Adaptation):
    """Take the steps that the model and the amount of speech allow, and doubt the labels.

    Mixtures get learnt MAP from the first word, then fMLLR before it, then durations after it.
    Canonical mixtures also get MLLR. A hybrid network gets its speaker space, fine-tuning and
    durations, a pretrained checkpoint its adapters, and any other model its durations. Of enough
    transcribed speech, a network is kept from some, and the profile's notes tell how it does there.

    A transcript is checked, and an utterance recognised, by a model whose states were adapted on
    the speaker's other utterances. Without transcripts, the labels come from a model with only
    fMLLR or the position in the speaker space: a word whose own states are adapted would take more
    speech in each pass. Speech that the unadapted model explains better is left to it.
    """

    passes: int = 3

    def __post_init__(self) -> None:
        check_count("passes", self.passes)

    def update(self, model: AcousticModel, evidence: Evidence, state: Tensors) -> Tensors:
        if evidence.supervised and not isinstance(evidence, _Discounted):
            transcripts = evidence.hypotheses.values()
            evidence = _merged([discounted(evidence, rivals(evidence.recognizer, transcripts))])
        steps, changes = Steps(model, lasting=True), Tensors()
        is_network = bool(model.emissions.adaptable().keys() & {"weights", "shared"})
        evidence = held_out.divided(evidence) if is_network else evidence
        for stage in get_args(Stage):
            changes = steps.take(stage, changes, evidence, state)
        evidence.notes.append(str(steps))
        if is_network:
            held_out.report(evidence, model, model.adapted(changes))
        return changes

    def adapt_speaker(
        self, recognizer: Recognizer, corpus: Corpus, profile: Profile, supervised: bool
    ) -> Profile:
        recognizer = _repeating(recognizer)
        evidence = self._relabel(recognizer, _folds(corpus, supervised), profile, supervised)
        return self.absorb(recognizer.model, evidence, profile)

    def recognize_speaker(
        self, recognizer: Recognizer, corpus: Corpus, profile: Profile
    ) -> dict[str, Hypothesis]:
        folds, results = _folds(corpus, supervised=False), {}
        model, quick = recognizer.model, _repeating(recognizer)
        evidence, steps = self._relabel(quick, folds, profile, False), Steps(quick.model)
        by_fold = _cross_adapted(quick.model, steps, folds, profile, evidence, last=True)
        strange = []
        for fold, changes in zip(folds, by_fold, strict=True):
            adapted = recognizer.using(model.adapted(changes))
            gains = replace(evidence, batches=recognizer.batches(fold)).gains(
                quick.model, quick.model.adapted(changes)
            )
            strange += [u for u in fold if gains.get(u.id, 0) < 0]
            results.update(adapted.recognize(u for u in fold if gains.get(u.id, 0) >= 0))
        if strange:
            evidence.notes.append(f"the unadapted model fitted {len(strange)} utterance(s) better")
        logger.info("%s: %s", profile.speaker, "; ".join([*evidence.notes, str(steps)]))
        return results | recognizer.recognize(strange)

    def stream_speaker(self, recognizer: Recognizer, profile: Profile) -> Cautious:
        return Cautious(self, recognizer, profile)

    def _relabel(
        self, recognizer: Recognizer, folds: list[Corpus], profile: Profile, supervised: bool
    ) -> Evidence:
        """The last pass's labels, weighted by how far they are trusted."""
        recognizer = recognizer.rescoring().rating(False)
        loaders, steps = [recognizer.batches(fold) for fold in folds], Steps(recognizer.model)
        free = rivals(recognizer, (u.words or () for u in chain(*folds))) if supervised else None

        def label(by_fold: Sequence[Tensors]) -> Evidence:
            parts = [
                self.label(recognizer.using(recognizer.model.adapted(changes)), loader, supervised)
                for changes, loader in zip(by_fold, loaders, strict=True)
            ]
            return _merged(parts if free is None else [discounted(part, free) for part in parts])

        evidence = label([profile.changes or average_speaker(recognizer.model)] * len(folds))
        for _ in range(0 if supervised and len(folds) == 1 else self.passes - 1):
            evidence = label(_cross_adapted(recognizer.model, steps, folds, profile, evidence))
        return evidence


class _Discounted(Evidence):
    """Evidence whose transcripts, if it has any, have been discounted already."""


@dataclass(frozen=True)
class _Batches:
    parts: Sequence[Evidence]

    def __iter__(self) -> Iterator[Batch]:
        return chain.from_iterable(part.batches for part in self.parts)


def _repeating(recognizer: Recognizer) -> Recognizer:
    return recognizer.using(recognizer.model.for_descent(repeats=True))


def _folds(corpus: Corpus, supervised: bool) -> list[Corpus]:
    count = min(len(corpus), _SUPERVISED_FOLDS if supervised else _UNSUPERVISED_FOLDS)
    ordered = Corpus(sorted(corpus, key=lambda utterance: (utterance.audio.seconds, utterance.id)))
    return [ordered[first::count] for first in range(count)]


def _merged(parts: Sequence[Evidence]) -> Evidence:
    """All the parts as one, with a note of the transcripts that were discounted."""
    first, *rest = parts
    hypotheses = {name: h for part in parts for name, h in part.hypotheses.items()}
    weights = {name: w for part in parts for name, w in part.weights.items()}
    first.notes.extend(note for part in rest for note in part.notes)
    doubted = [
        name for name in sorted(hypotheses) if name not in weights or weights[name].min() < 0.5
    ]
    if first.supervised and doubted:
        first.notes.append(
            f"discounted all or part of {len(doubted)} of {len(hypotheses)} utterance(s) that do "
            f"not fit their transcript: {', '.join(doubted)}"
        )
    batches = _Batches(parts)
    return _Discounted(
        first.recognizer, batches, hypotheses, weights, first.supervised, first.notes
    )


@torch.no_grad()
def _cross_adapted(
    model: AcousticModel,
    steps: Steps,
    folds: list[Corpus],
    profile: Profile,
    evidence: Evidence,
    last: bool = False,
) -> list[Tensors]:
    """For each fold, the changes that the others give."""
    by_fold = []
    # A transform could fit a few wrong transcripts. Recognised words already fit, and gain more
    # from a transform that has heard everything.
    shared = not (evidence.supervised and GaussianStats in model.emissions.gathers)
    whole = {name: value.to(model.device) for name, value in profile.state.items()}
    common = steps.take("global", {}, evidence, whole) if shared else {}
    common = steps.take("late", common, evidence, whole, final=last) if shared else {}
    if not (last or evidence.supervised):
        return [common] * len(folds)
    for fold in folds:
        names, state = {utterance.id for utterance in fold}, dict(whole)
        weights = {name: w for name, w in evidence.weights.items() if name not in names}
        others = replace(evidence, weights=weights)
        earlier = common if shared else steps.take("global", {}, others, state)
        by_fold.append(steps.take("local", earlier, others, state))
    return by_fold
