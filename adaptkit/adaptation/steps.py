"""The steps that ``method=auto`` chooses among."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, islice

import torch
from torch import Tensor

from adaptkit.adaptation.duration import DurationMAP
from adaptkit.adaptation.evidence import Evidence
from adaptkit.adaptation.fine_tuning import FineTuning
from adaptkit.adaptation.fmllr import FMLLR
from adaptkit.adaptation.learned import mixture_prior
from adaptkit.adaptation.mllr import MLLR
from adaptkit.adaptation.speaker_space import SpeakerSpace
from adaptkit.adaptation.state import State, Tensors
from adaptkit.models import (
    AcousticModel,
    Durations,
    GaussianMixture,
    GaussianStats,
    HybridEmissions,
    MixturePrior,
    SpeakerUnits,
)
from adaptkit.models.regression import expected_statistics

# The frames that hold fMLLR to the identity. Canonical mixtures expect a large transform.
_IDENTITY_FRAMES, _CANONICAL_IDENTITY_FRAMES = 700.0, 150.0
# The frames of speech from which a step is taken. Adapted mixtures leave durations little to gain.
_TRANSFORM_FRAMES, _DURATION_FRAMES, _MIXTURE_DURATION_FRAMES = 100, 300, 3000
_REGRESSION_FRAMES = 6000
# More frames than these tell little more about a place in the speaker space.
_PLACING_FRAMES = 9000
# The share of the general prior's spread that a transform to canonical mixtures leaves.
_CANONICAL_SPREAD = 0.4
_UNSUPERVISED_WEIGHT = 0.5
# How a network is fine-tuned, and from how many frames. Self-training is for the very speech that
# it learns from: it harms what is said next, and with less speech it only adds errors.
_SUPERVISED_TUNING = FineTuning(epochs=6), 1000
_UNSUPERVISED_TUNING = FineTuning(rate=4e-4, epochs=3), 1000
_SELF_TRAINING = FineTuning(sequence=False, runs=2), 6000
# The entries of a state that grow with the speech.
_TOTALS = ("count", "sums", "curvature", "moves/", "TransformStats.", "DurationStats.")


@dataclass
class _Totals(State):
    speech: float = 0.0  # Trusted frames, pauses excluded.
    anchored: float = 0.0  # 1 once fMLLR's statistics include those that hold it to the identity.
    count: Tensor | None = None  # Each Gaussian's frames...
    sums: Tensor | None = None  # ...and their sum, before any transform.


class Steps:
    """Adapts one model in three stages, which share a ``state``. ``str`` says what it chose.

    :meth:`globally` has too few parameters to learn a wrong label, and :meth:`locally` has enough.
    :meth:`refined` goes between them, once the labels are final.
    """

    def __init__(self, model: AcousticModel) -> None:
        self._model, self._frames = model, 0.0
        self._taken: dict[str, None] = {}
        self._notes: list[str] = []

    def __str__(self) -> str:
        seconds = self._frames * self._model.front_end.hop_seconds
        chosen = ", then ".join(self._taken) or "no step"
        return "; ".join([f"for {seconds:.1f} s of speech, auto chose {chosen}", *self._notes])

    def globally(self, evidence: Evidence, state: Tensors) -> Tensors:
        """The changes that move all states alike. This stage also counts the speech."""
        model, quiet = self._model, replace(evidence, notes=[])
        speech = model.units.num_speech_columns
        totals = _Totals.read(state)
        totals.speech += sum(
            float(weights[evidence.hypotheses[name].columns < speech].sum())
            for name, weights in evidence.weights.items()
        )
        self._frames = totals.speech
        totals.write(state)
        if not self._frames:
            return {}
        if SpeakerUnits.of(model) is not None:
            before = accumulate(map(len, evidence.weights.values()), initial=0)
            count = sum(frames < _PLACING_FRAMES for frames in before)
            first = replace(quiet, weights=dict(islice(evidence.weights.items(), count)))
            return self._take("speaker space", SpeakerSpace().update(model, first, state))
        if not isinstance(model.emissions, GaussianMixture) or model.speaker_transform is not None:
            return {}
        canonical = model.canonical is not None
        # fMLLR sees only the diagonals, and would rotate the features away from full covariances.
        if model.mixture.covariance == "full" and not canonical:
            return {}
        if not totals.anchored:
            replace(totals, anchored=1.0).write(state)
            mixture = model.adapted(model.to_canonical).mixture
            frames = _CANONICAL_IDENTITY_FRAMES if canonical else _IDENTITY_FRAMES
            (expected_statistics(mixture, speech) * frames).added_to(state)
        # The anchor takes the place of backing off. Too few frames are still kept for later.
        fmllr = FMLLR(frames_per_weight=1e-3, iterations=2 if canonical else 1)
        changes = fmllr.update(model, quiet, state)
        return self._take("fMLLR", changes if self._frames >= _TRANSFORM_FRAMES else {})

    def refined(
        self,
        earlier: Tensors,
        evidence: Evidence,
        state: Tensors,
        last: bool,
        lasting: bool = False,
    ) -> Tensors:
        """Add the changes that are slow to make, and so are learnt only in the ``last`` pass.

        ``lasting`` ones are for other speech than the evidence.
        """
        model = self._model.adapted(earlier)
        if isinstance(model.emissions, HybridEmissions):
            for_later = _SUPERVISED_TUNING if evidence.supervised else _UNSUPERVISED_TUNING
            method, least = for_later if lasting else _SELF_TRAINING
            trusted = replace(evidence, notes=[])
            if not last or self._frames < least:
                trusted = replace(trusted, weights={})
            elif not evidence.supervised:  # A network would learn its doubtful words by heart.
                trusted = method.label(evidence.recognizer.using(model), evidence.batches, False)
                trusted = trusted.weighted(lambda name, _: evidence.weights.get(name, 0.0))
            return earlier | self._take("fine-tuning", method.update(model, trusted, state))
        if not (last and self._in_canonical_space(earlier) and self._frames >= _REGRESSION_FRAMES):
            return earlier
        mllr, stats = MLLR(classes=4, frames_per_weight=50), _added(model, evidence, dict(state))
        return earlier | self._take("MLLR", mllr.estimate(model, stats, []))

    def locally(self, earlier: Tensors, evidence: Evidence, state: Tensors) -> Tensors:
        """Add the changes that fit single states, and so could learn a wrong label by heart."""
        if not (evidence.frames or self._frames):
            return earlier
        model, changes, least = self._model.adapted(earlier), dict(earlier), _DURATION_FRAMES
        if isinstance(model.emissions, GaussianMixture):
            stats, canonical = _added(model, evidence, state), self._in_canonical_space(earlier)
            values = (self._canonical_prior if canonical else self._prior)(model.mixture, stats)
            values = {f"emissions.{name}": value for name, value in values.items()}
            changes |= self._take("structured MAP" if canonical else "learnt MAP", values)
            least = _MIXTURE_DURATION_FRAMES
        if "durations" in model.priors and type(model.durations).encode is not Durations.encode:
            durations = DurationMAP().update(model, replace(evidence, notes=[]), state)
            changes |= self._take("durations", durations if self._frames >= least else {})
        return changes

    def _in_canonical_space(self, changes: Tensors) -> bool:
        return not changes.keys().isdisjoint(self._model.to_canonical)

    def _take(self, name: str, changes: Tensors) -> Tensors:
        if changes:
            self._taken[name] = None
        return changes

    @cached_property
    def _prior(self) -> MixturePrior:
        return mixture_prior(self._model, self._notes)

    @cached_property
    def _canonical_prior(self) -> MixturePrior:
        """The learnt prior's patterns are those that speaker-adaptive training has removed."""
        canonical = self._model.adapted(self._model.to_canonical)
        prior = MixturePrior.from_moments(canonical.mixture)
        prior.spread *= _CANONICAL_SPREAD
        return prior


def global_changes(model: AcousticModel, changes: Tensors) -> Tensors:
    """Those of ``changes`` that :meth:`Steps.globally` makes."""
    names = {"speaker_transform", "emissions.position", *model.to_canonical}
    return {name: value for name, value in changes.items() if name in names}


def faded(state: Tensors, factor: float) -> Tensors:
    """A state in which the speech so far counts for this share of what it did."""
    return {k: v * factor if k.startswith(_TOTALS) else v for k, v in state.items()}


def _added(model: AcousticModel, evidence: Evidence, state: Tensors) -> GaussianStats:
    """With the earlier counts and sums, which are kept untransformed as the transform will move."""
    stats = evidence.gaussians(model) * (1.0 if evidence.supervised else _UNSUPERVISED_WEIGHT)
    transform = model.speaker_transform
    if transform is None:
        transform = torch.eye(stats.sum_x.shape[1], stats.sum_x.shape[1] + 1)
    matrix, bias = transform[:, :-1].to(stats.sum_x), transform[:, -1].to(stats.sum_x)
    sums = torch.linalg.solve(matrix.T, stats.sum_x - stats.count.outer(bias), left=False)
    totals, count = _Totals.read(state), stats.count
    if totals.count is not None and totals.sums is not None:
        count, sums = count + totals.count, sums + totals.sums
    replace(totals, count=count, sums=sums).write(state)
    return replace(stats, count=count, sum_x=sums @ matrix.T + count.outer(bias))
