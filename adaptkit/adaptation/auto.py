"""The method that needs no choices."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain

import torch
from torch import Tensor

from adaptkit.adaptation.base import Adaptation, Tensors
from adaptkit.adaptation.duration import DurationMAP
from adaptkit.adaptation.evidence import Evidence
from adaptkit.adaptation.fmllr import FMLLR
from adaptkit.adaptation.learned import mixture_prior
from adaptkit.adaptation.speaker_space import SpeakerSpace
from adaptkit.adaptation.trust import discounted, rivals
from adaptkit.data import Corpus
from adaptkit.features import Batch
from adaptkit.losses.base import check_count
from adaptkit.models import (
    AcousticModel,
    Durations,
    GaussianMixture,
    GaussianStats,
    Profile,
    SpeakerUnits,
)
from adaptkit.models.regression import expected_statistics
from adaptkit.recognition import Hypothesis, Recognizer

logger = logging.getLogger(__name__)

# The frames that hold fMLLR to the identity. Canonical mixtures expect a large transform.
_IDENTITY_FRAMES, _CANONICAL_IDENTITY_FRAMES = 700.0, 150.0
# The frames of speech from which a step is taken. Adapted mixtures leave durations little to gain.
_TRANSFORM_FRAMES, _DURATION_FRAMES, _MIXTURE_DURATION_FRAMES = 100, 300, 3000
# The parts that a speaker's utterances are divided into. With transcripts each part costs a
# transform of its own.
_SUPERVISED_FOLDS, _UNSUPERVISED_FOLDS = 3, 7
_UNSUPERVISED_WEIGHT = 0.5
_ITERATIONS = 1


@dataclass(kw_only=True)
class Auto(Adaptation):
    """Take the steps that the model and the amount of speech allow, and doubt the labels.

    Mixtures get learnt MAP from the first word, then fMLLR before it, then durations after it.
    A hybrid network gets its speaker space and durations, and any other model its durations.

    An utterance is always labelled, and its transcript judged, by a model whose states were
    adapted on the speaker's other utterances. So a wrong label cannot vouch for itself.
    """

    passes: int = 3

    def __post_init__(self) -> None:
        check_count("passes", self.passes)

    def update(self, model: AcousticModel, evidence: Evidence, state: Tensors) -> Tensors:
        if evidence.supervised and not isinstance(evidence, _Judged):
            transcripts = evidence.hypotheses.values()
            evidence = _merged([discounted(evidence, rivals(evidence.recognizer, transcripts))])
        steps: list[str] = []
        changes = _voice(model, evidence, state, steps)
        changes |= _states(model.adapted(changes), evidence, state, steps)
        evidence.notes.append(_summary(model, state, steps))
        return changes

    def adapt_speaker(
        self, recognizer: Recognizer, corpus: Corpus, profile: Profile, supervised: bool
    ) -> Profile:
        evidence = self._settle(recognizer, _folds(corpus, supervised), profile, supervised)
        return self.absorb(recognizer.model, evidence, profile)

    def recognize_speaker(
        self, recognizer: Recognizer, corpus: Corpus, profile: Profile
    ) -> dict[str, Hypothesis]:
        folds, results = _folds(corpus, supervised=False), {}
        evidence = self._settle(recognizer, folds, profile, supervised=False)
        judges = _judges(recognizer, folds, profile, evidence)
        logger.info("%s: %s", profile.speaker, "; ".join(evidence.notes))
        for fold, judge in zip(folds, judges, strict=True):
            results.update(judge.recognize(fold))
        return results

    def _settle(
        self, recognizer: Recognizer, folds: list[Corpus], profile: Profile, supervised: bool
    ) -> Evidence:
        """The last pass's labels, weighted by how far they are trusted."""
        loaders = [recognizer.batches(fold) for fold in folds]
        free = rivals(recognizer, (u.words or () for u in chain(*folds))) if supervised else None

        def label(judges: Sequence[Recognizer]) -> Evidence:
            parts = [self.label(*pair, supervised) for pair in zip(judges, loaders, strict=True)]
            return _merged(parts if free is None else [discounted(part, free) for part in parts])

        evidence = label([recognizer.adapted(profile)] * len(folds))
        for _ in range(0 if supervised and len(folds) == 1 else self.passes - 1):
            evidence = label(_judges(recognizer, folds, profile, evidence))
        return evidence


class _Judged(Evidence):
    """Evidence whose transcripts, if it has any, have been discounted already."""


@dataclass(frozen=True)
class _Batches:
    parts: Sequence[Evidence]

    def __iter__(self) -> Iterator[Batch]:
        return chain.from_iterable(part.batches for part in self.parts)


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
    return _Judged(first.recognizer, batches, hypotheses, weights, first.supervised, first.notes)


@torch.no_grad()
def _judges(
    recognizer: Recognizer, folds: list[Corpus], profile: Profile, evidence: Evidence
) -> list[Recognizer]:
    """For each fold, a recogniser that is adapted on the others."""
    model, judges = recognizer.model, []
    earlier = {name: value.to(model.device) for name, value in profile.state.items()}
    # A transform could fit a few wrong transcripts. Recognised words already fit, and gain more
    # from a transform that has heard everything.
    shared = not (evidence.supervised and isinstance(model.emissions, GaussianMixture))
    whole, steps = dict(earlier), list[str]()
    voice = _voice(model, evidence, whole, steps) if shared else {}
    for fold in folds:
        own = {utterance.id for utterance in fold}
        others = replace(
            evidence, weights={n: w for n, w in evidence.weights.items() if n not in own}
        )
        state = dict(whole)
        changes = voice if shared else _voice(model, others, state, [])
        changes = changes | _states(model.adapted(changes), others, state, steps)
        judges.append(recognizer.using(model.adapted(changes)))
    if not evidence.supervised:
        evidence.notes.append(_summary(model, whole, list(dict.fromkeys(steps))))
    return judges


def _voice(model: AcousticModel, evidence: Evidence, state: Tensors, steps: list[str]) -> Tensors:
    """The step that moves all states alike. It also counts the speech."""
    speech, quiet = model.units.num_speech_columns, replace(evidence, notes=[])
    heard = sum(
        w[evidence.hypotheses[n].columns < speech].sum() for n, w in evidence.weights.items()
    )
    state["speech"] = state.get("speech", torch.zeros((), device=model.device)) + float(heard)
    if not state["speech"]:
        return {}
    if SpeakerUnits.of(model) is not None:
        changes = SpeakerSpace().update(model, quiet, state)
        steps += ["speaker space"] * bool(changes)
        return changes
    if not isinstance(model.emissions, GaussianMixture) or model.speaker_transform is not None:
        return {}
    canonical = "canonical" in model.priors
    # fMLLR sees only the diagonals, and would rotate the features away from full covariances.
    if model.mixture.covariance == "full" and not canonical:
        return {}
    if "anchored" not in state:
        mixture = model.adapted({"canonical": state["speech"]}).mixture
        frames = _CANONICAL_IDENTITY_FRAMES if canonical else _IDENTITY_FRAMES
        (expected_statistics(mixture, speech) * frames).added_to(state)
        state["anchored"] = torch.ones(())
    changes = FMLLR(frames_per_weight=1e-3, iterations=_ITERATIONS).update(model, quiet, state)
    if not changes or state["speech"] < _TRANSFORM_FRAMES:
        return {}
    steps.append("fMLLR")
    return changes


def _states(model: AcousticModel, evidence: Evidence, state: Tensors, steps: list[str]) -> Tensors:
    """The steps that fit single states, and so could learn a wrong label by heart."""
    changes: Tensors = {}
    if not (evidence.frames or state["speech"]):
        return changes
    if isinstance(model.emissions, GaussianMixture):
        stats = evidence.gaussians(model) * (1.0 if evidence.supervised else _UNSUPERVISED_WEIGHT)
        stats = _added(stats, model.speaker_transform, state)
        notes: list[str] = []
        values = mixture_prior(model, notes)(model.mixture, stats)
        changes |= {f"emissions.{name}": value for name, value in values.items()}
        steps.append("MAP under a general prior" if notes else "learnt MAP")
    if "durations" in model.priors and type(model.durations).encode is not Durations.encode:
        least = _MIXTURE_DURATION_FRAMES if changes else _DURATION_FRAMES
        durations = DurationMAP().update(model, replace(evidence, notes=[]), state)
        if durations and state["speech"] >= least:
            changes |= durations
            steps.append("durations")
    return changes


def _added(stats: GaussianStats, transform: Tensor | None, state: Tensors) -> GaussianStats:
    """Add the earlier counts and sums, which are kept untransformed as the transform will move."""
    if transform is None:
        transform = torch.eye(stats.sum_x.shape[1], stats.sum_x.shape[1] + 1)
    matrix, bias = transform[:, :-1].to(stats.sum_x), transform[:, -1].to(stats.sum_x)
    sums = torch.linalg.solve(matrix.T, stats.sum_x - stats.count.outer(bias), left=False)
    count = state["count"] = stats.count + state.get("count", 0)
    sums = state["sums"] = sums + state.get("sums", 0)
    return replace(stats, count=count, sum_x=sums @ matrix.T + count.outer(bias))


def _summary(model: AcousticModel, state: Tensors, steps: list[str]) -> str:
    seconds = float(state["speech"]) * model.front_end.hop_seconds
    chosen = ", then ".join(steps) or f"no step that suits {type(model.emissions).__name__}"
    return f"for {seconds:.1f} s of speech, auto chose {chosen}"
