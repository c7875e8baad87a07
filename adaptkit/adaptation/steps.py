"""The steps that ``method=auto`` chooses among. ``STEPS``, at the end, is the whole policy."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, islice
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from adaptkit.adaptation.adapter_tuning import AdapterTuning
from adaptkit.adaptation.duration import DurationMAP
from adaptkit.adaptation.evidence import Evidence
from adaptkit.adaptation.fine_tuning import FineTuning
from adaptkit.adaptation.fmllr import FMLLR
from adaptkit.adaptation.learned import mixture_prior
from adaptkit.adaptation.mllr import MLLR
from adaptkit.adaptation.placing import place
from adaptkit.adaptation.speaker_space import SpeakerSpace
from adaptkit.adaptation.state import State, Tensors
from adaptkit.models import AcousticModel, Durations, GaussianStats, MixturePrior, TransformStats
from adaptkit.models.regression import expected_statistics

Stage = Literal["global", "late", "local"]

# The speech that holds fMLLR to the identity. Canonical mixtures expect a large transform.
_IDENTITY_SECONDS, _CANONICAL_IDENTITY_SECONDS = 7.0, 1.5
# More speech than this tells little more about a place in the speaker space.
_PLACING_SECONDS = 90
# The share of the general prior's spread that a transform to canonical mixtures leaves.
_CANONICAL_SPREAD = 0.4
_UNSUPERVISED_WEIGHT = 0.5
# The entries of a state that grow with the speech.
_TOTALS = (
    "count",
    "sums",
    "curvature",
    "moves/",
    "adapter/up",
    "adapter/bias",
    "TransformStats.",
    "DurationStats.",
)


@dataclass
class _Totals(State):
    speech: float = 0.0  # Trusted frames, pauses excluded.
    anchored: float = 0.0  # 1 once fMLLR's statistics include those that hold it to the identity.
    count: Tensor | None = None  # Each Gaussian's frames...
    sums: Tensor | None = None  # ...and their sum, before any transform.


class Step(NamedTuple):
    """One way to adapt, and when ``auto`` takes it.

    Attributes:
        stage: A ``global`` step has too few parameters to learn a wrong label, and a ``local`` one
            has enough. A ``late`` one is slow, and goes between them once the labels are final.
        seconds: Of trusted speech, below which it only keeps its statistics for later.
        needs: What must hold of the model and the occasion: names from :meth:`Steps.facts`.
        until: The seconds from which another step takes its place.
    """

    name: str
    stage: Stage
    seconds: float
    needs: set[str]
    update: Callable[["Steps"], Tensors]
    until: float = math.inf


class Steps:
    """Takes a speaker through the stages. ``str`` says what it chose.

    Args:
        lasting: Whether the changes are for other speech than the evidence.

    Attributes:
        model: With the changes so far.
        evidence, state: Of the stage that is being taken.
        notes: What the user should know of the steps.
        due: Whether the step that is being taken has the speech that it needs.
    """

    def __init__(self, model: AcousticModel, lasting: bool = False) -> None:
        self.base, self.lasting, self._seconds = model, lasting, 0.0
        self._taken: dict[str, None] = {}
        self.notes: list[str] = []

    def __str__(self) -> str:
        chosen = ", then ".join(self._taken) or "no step"
        return "; ".join([f"for {self._seconds:.1f} s of speech, auto chose {chosen}", *self.notes])

    def take(
        self, stage: Stage, earlier: Tensors, evidence: Evidence, state: Tensors, final: bool = True
    ) -> Tensors:
        """Add a stage's changes to ``earlier``. Until the labels are ``final``, none is due."""
        if stage == "global":
            totals, speech = _Totals.read(state), self.base.units.num_speech_columns
            totals.speech += sum(
                float(weights[evidence.hypotheses[name].columns < speech].sum())
                for name, weights in evidence.weights.items()
            )
            totals.write(state)
            self._seconds = totals.speech * self.base.front_end.hop_seconds
        self.model, self.state = self.base.adapted(earlier), state
        self.evidence, changes = replace(evidence, notes=[]), dict(earlier)
        self.is_canonical = not earlier.keys().isdisjoint(self.base.to_canonical)
        facts = {name if holds else f"no {name}" for name, holds in self.facts().items()}
        for step in STEPS if self._seconds else ():
            if step.stage == stage and step.needs <= facts and self._seconds < step.until:
                self.due = final and self._seconds >= step.seconds
                if made := step.update(self):
                    changes, self._taken[step.name] = changes | made, None
        return changes

    def facts(self) -> dict[str, object]:
        model, emissions = self.model, self.model.emissions
        transformable = TransformStats in emissions.gathers and model.speaker_transform is None
        timed = type(model.durations).encode is not Durations.encode
        return {
            "checkpoint": "shared" in emissions.adaptable(),
            "speakers": model.speaker_units,
            "weights": emissions.adaptable().get("weights"),
            "Gaussians": GaussianStats in emissions.gathers,
            # fMLLR sees only the diagonals, and would rotate the features from full covariances.
            "transform": transformable and (model.canonical or model.mixture.covariance != "full"),
            "canonical": self.is_canonical,
            "durations": timed and model.duration_prior,
            "later use": self.lasting,
        }

    @cached_property
    def learnt_prior(self) -> MixturePrior:
        return mixture_prior(self.base, self.notes)

    @cached_property
    def canonical_prior(self) -> MixturePrior:
        """The learnt prior's patterns are those that speaker-adaptive training has removed."""
        prior = MixturePrior.from_moments(self.base.adapted(self.base.to_canonical).mixture)
        prior.spread *= _CANONICAL_SPREAD
        return prior


def global_changes(model: AcousticModel, changes: Tensors) -> Tensors:
    """Those of ``changes`` that the global stage makes."""
    names = {"speaker_transform", "emissions.position", *model.to_canonical}
    return {name: value for name, value in changes.items() if name in names}


def faded(state: Tensors, factor: float) -> Tensors:
    """A state in which the speech so far counts for this share of what it did."""
    return {k: v * factor if k.startswith(_TOTALS) else v for k, v in state.items()}


def _place(at: Steps) -> Tensors:
    weights, most = at.evidence.weights, at.model.front_end.frames(_PLACING_SECONDS)
    count = sum(frames < most for frames in accumulate(map(len, weights.values()), initial=0))
    first = replace(at.evidence, weights=dict(islice(weights.items(), count)))
    return SpeakerSpace().update(at.model, first, at.state)


def _transform(at: Steps) -> Tensors:
    model, totals, canonical = at.model, _Totals.read(at.state), at.model.canonical is not None
    if not totals.anchored:
        replace(totals, anchored=1.0).write(at.state)
        mixture, speech = model.adapted(model.to_canonical).mixture, model.units.num_speech_columns
        seconds = _CANONICAL_IDENTITY_SECONDS if canonical else _IDENTITY_SECONDS
        (expected_statistics(mixture, speech) * model.front_end.frames(seconds)).added_to(at.state)
    # The anchor takes the place of backing off.
    fmllr = FMLLR(frames_per_weight=1e-3, iterations=2 if canonical else 1)
    changes = fmllr.update(model, at.evidence, at.state)
    return changes if at.due else {}


def _tune(at: Steps) -> Tensors:
    """Self-training is for the very speech that it learns from, and harms what is said next."""
    evidence = trusted = at.evidence
    method = FineTuning(epochs=6) if evidence.supervised else FineTuning(rate=4e-4, epochs=3)
    method = method if at.lasting else FineTuning(sequence=False, runs=2, rank=None)
    if not at.due:
        trusted = replace(evidence, weights={})
    elif not evidence.supervised:  # A network would learn its doubtful words by heart.
        trusted = method.label(evidence.recognizer.using(at.model), evidence.batches, False)
        trusted = trusted.weighted(lambda name, _: evidence.weights.get(name, 0.0))
    return method.update(at.model, trusted, at.state)


def _share(at: Steps) -> Tensors:
    return place(at.model, at.evidence, at.state)


def _tune_adapter(at: Steps, rank: int = 4) -> Tensors:
    method = AdapterTuning(rank=rank, epochs=3 if at.evidence.supervised else 2, hold_out=False)
    return method.update(at.base, replace(at.evidence, notes=at.notes), at.state) if at.due else {}


def _tune_place(at: Steps) -> Tensors:
    return _tune_adapter(at, rank=0)


def _regress(at: Steps) -> Tensors:
    mllr = MLLR(classes=4, frames_per_weight=50)
    return mllr.estimate(at.model, _added(at, dict(at.state)), []) if at.due else {}


def _move_gaussians(at: Steps) -> Tensors:
    prior = at.canonical_prior if at.is_canonical else at.learnt_prior
    values = prior(at.model.mixture, _added(at, at.state))
    return {f"emissions.{name}": value for name, value in values.items()}


def _retime(at: Steps) -> Tensors:
    changes = DurationMAP().update(at.model, at.evidence, at.state)
    return changes if at.due else {}


def _added(at: Steps, state: Tensors) -> GaussianStats:
    """With the earlier counts and sums, which are kept untransformed as the transform will move."""
    evidence, transform = at.evidence, at.model.speaker_transform
    stats = evidence.gaussians(at.model) * (1.0 if evidence.supervised else _UNSUPERVISED_WEIGHT)
    if transform is None:
        transform = torch.eye(stats.sum_x.shape[1], stats.sum_x.shape[1] + 1)
    matrix, bias = transform[:, :-1].to(stats.sum_x), transform[:, -1].to(stats.sum_x)
    sums = torch.linalg.solve(matrix.T, stats.sum_x - stats.count.outer(bias), left=False)
    totals, count = _Totals.read(state), stats.count
    if totals.count is not None and totals.sums is not None:
        count, sums = count + totals.count, sums + totals.sums
    replace(totals, count=count, sums=sums).write(state)
    return replace(stats, count=count, sum_x=sums @ matrix.T + count.outer(bias))


STEPS = [
    Step("speaker space", "global", 0, {"speakers", "no checkpoint"}, _place),
    Step("shared adapters", "global", 0, {"checkpoint"}, _share),
    Step("fMLLR", "global", 1, {"transform"}, _transform),
    Step("fine-tuning", "late", 10, {"weights", "later use"}, _tune),
    Step("fine-tuning", "late", 60, {"weights", "no later use"}, _tune),
    Step("speaker space", "late", 1, {"checkpoint", "speakers"}, _tune_place, until=4),
    Step("an adapter", "late", 4, {"checkpoint", "speakers"}, _tune_adapter),
    Step("an adapter", "late", 1, {"checkpoint", "no speakers"}, _tune_adapter),
    Step("MLLR", "late", 60, {"canonical"}, _regress),
    Step("structured MAP", "local", 0, {"canonical"}, _move_gaussians),
    Step("learnt MAP", "local", 0, {"Gaussians", "no canonical"}, _move_gaussians),
    Step("durations", "local", 3, {"durations", "no Gaussians"}, _retime),
    Step("durations", "local", 30, {"durations", "Gaussians"}, _retime),  # They leave it little.
]
