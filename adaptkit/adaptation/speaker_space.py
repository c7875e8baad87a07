"""Adapting a hybrid network by finding the speaker's place among the training speakers."""

import logging
from dataclasses import dataclass, replace
from typing import cast

import torch
from torch import Tensor

from adaptkit.adaptation.base import Adaptation
from adaptkit.adaptation.evidence import Evidence
from adaptkit.adaptation.state import State, Tensors
from adaptkit.checks import check_count, check_number
from adaptkit.data import Corpus
from adaptkit.errors import InputError
from adaptkit.losses import LatticeFreeMMILoss
from adaptkit.models import AcousticModel, HybridEmissions, Profile, SpeakerUnits
from adaptkit.progress import track
from adaptkit.recognition import Hypothesis, Recognizer
from adaptkit.recognition.regions import RegionSearch

logger = logging.getLogger(__name__)

_MODES = ("continuous", "accumulating", "instantaneous")
_POSITION = "emissions.position"


@dataclass
class _Posterior(State):
    """What the speaker's speech so far says of their position."""

    log_priors: Tensor | None = None  # Of the regions.
    whitened: Tensor | None = None  # A continuous position's mean...
    curvature: float = 0.0  # ...and what its precision has gained over the prior's.


@dataclass(kw_only=True)
class SpeakerSpace(Adaptation):
    """Place the speaker in a hybrid network's speaker space (Ström).

    Args:
        mode: ``continuous`` climbs the best paths' score to any position, using all the speech.
            The paper's modes choose among regions as they recognise: ``instantaneous`` afresh for
            each utterance, ``accumulating`` with what the speaker's earlier ones have shown. In a
            profile, both keep the likeliest region.
        prior_weight: How strongly a continuous position is held among the training speakers'.
        steps: Of L-BFGS, for a continuous position.
        regions: How many to divide the training speakers into.
        approximation: Take the best region for each word string (``max``), or ``sum`` over them.
        beam: Shared by the regions under ``max``, in units of log posterior. ``None`` searches
            each region by itself.
    """

    passes: int = 2
    mode: str = "continuous"
    prior_weight: float = 0.5
    steps: int = 3
    regions: int = 5
    approximation: str = "max"
    beam: float | None = 8.0

    def __post_init__(self) -> None:
        if self.mode not in _MODES:
            raise InputError(f"mode must be one of {', '.join(_MODES)}, not {self.mode!r}.")
        if self.approximation not in ("max", "sum"):
            raise InputError(f"approximation must be max or sum, not {self.approximation!r}.")
        check_number("prior_weight", self.prior_weight)
        check_count("steps", self.steps)
        check_count("regions", self.regions)
        if self.beam is not None:
            check_number("beam", self.beam)

    def update(self, model: AcousticModel, evidence: Evidence, state: Tensors) -> Tensors:
        units = _speaker_space(model)[1]
        if not units.positions.any():
            evidence.notes.append("speaker space: the model was trained on only one speaker")
            return {}
        if self.mode == "continuous":
            return {_POSITION: self._climb(model, evidence, units.positions.detach(), state)}
        centers, log_priors = self._regions(units, state)
        with torch.no_grad():
            scores = [sum(_fits(model, evidence, center)) for center in centers]
        scale = evidence.recognizer.weights.posterior_scale
        log_priors = accumulated(log_priors, scale * log_priors.new_tensor(scores))
        replace(_Posterior.read(state), log_priors=log_priors).write(state)
        best = int(log_priors.argmax())
        evidence.notes.append(f"speaker space: region {best + 1} of {len(centers)}")
        return {_POSITION: centers[best]}

    @torch.no_grad()
    def recognize_speaker(
        self, recognizer: Recognizer, corpus: Corpus, profile: Profile
    ) -> dict[str, Hypothesis]:
        model = recognizer.model
        emissions, units = _speaker_space(model)
        if self.mode == "continuous":
            return super().recognize_speaker(recognizer, corpus, profile)
        if recognizer.reject:
            raise InputError(f"mode={self.mode} cannot reject speech. Use mode=continuous.")
        centers, log_priors = self._regions(units, profile.state)
        search, results = None, {}
        for utterance in track(corpus, profile.speaker):
            (batch,) = recognizer.batches([utterance])
            features = model.observe(batch.features, batch.lengths).expand(len(centers), -1, -1)
            scores = emissions(features, batch.lengths.expand(len(centers)), centers)
            if scores.isnan().any():
                raise InputError(f"The model scores utterance {utterance.id} as NaN. Retrain it.")
            # A large vocabulary is first cut down to the words that any region might choose.
            if lattices := recognizer.lattices(scores.amax(0, keepdim=True), batch.lengths):
                search = RegionSearch(recognizer.within(lattices[0]), len(centers))
            search = search or RegionSearch(recognizer, len(centers))
            results[utterance.id], log_priors = self._search(search, scores, log_priors)
            if not results[utterance.id].found:
                logger.warning("No sentence of the grammar fits %s: no words.", utterance.id)
        return results

    @torch.no_grad()
    def _search(
        self, search: RegionSearch, emissions: Tensor, log_priors: Tensor
    ) -> tuple[Hypothesis, Tensor]:
        """An utterance's words, and the regions' priors for the next."""
        scale, scores = search.recognizer.weights.posterior_scale, None
        if self.approximation == "sum":
            best, scores = search.summed(emissions, log_priors)
        elif self.beam is None:
            best, scores = search.separate(emissions, log_priors)
        else:
            best = search.shared(emissions, log_priors, self.beam / scale)
        if self.mode == "instantaneous" or not best.found:
            return best, log_priors
        if scores is None:
            # The beam has dropped the other regions' best strings, so the winner's stands in.
            scores = search.aligned(emissions, best)
        return best, accumulated(log_priors, scale * scores)

    def _regions(self, units: SpeakerUnits, state: Tensors) -> tuple[Tensor, Tensor]:
        centers, log_priors = units.regions(self.regions)
        earlier = _Posterior.read(state).log_priors
        log_priors = log_priors if earlier is None else earlier
        if len(log_priors) != len(centers):
            raise InputError(
                f"The profile has {len(log_priors)} regions, so it cannot be continued with "
                f"{len(centers)}. Set regions={len(log_priors)}, or start without the profile."
            )
        return centers, log_priors.to(centers.device, torch.float64)

    def _climb(
        self, model: AcousticModel, evidence: Evidence, speakers: Tensor, state: Tensors
    ) -> Tensor:
        """The MAP position. The prior is the training speakers' Gaussian, then each posterior."""
        values, vectors = torch.linalg.eigh(speakers.T @ speakers / len(speakers))
        root = (vectors * values.clamp(min=0).sqrt()) @ vectors.T
        # In these coordinates the training speakers have unit variance.
        known = _Posterior.read(state)
        start = torch.zeros_like(values) if known.whitened is None else known.whitened
        precision = self.prior_weight + known.curvature
        scale, point = evidence.recognizer.weights.posterior_scale, start.clone().requires_grad_()
        bigram = model.state_bigram
        rivals = None if bigram is None else LatticeFreeMMILoss(bigram)
        visits: list[tuple[float, Tensor, Tensor]] = []

        def loss() -> float:
            position = (point.detach() @ root).requires_grad_()
            slope, offset = torch.zeros_like(start), point.detach() - start
            fit = scale * sum(_fits(model, evidence, position, slope, rivals))
            slope = scale * root @ slope
            point.grad = precision * offset - slope
            visits.append((precision * float(offset @ offset) / 2 - fit, offset, slope))
            return visits[-1][0]

        torch.optim.LBFGS(
            [point], max_iter=self.steps, max_eval=2 * self.steps, line_search_fn="strong_wolfe"
        ).step(loss)
        _, offset, slope = min(visits, key=lambda visit: visit[0])
        # How much the slope fell along the way tells how sharply the speech fixes the position.
        curvature = (visits[0][2] - slope) @ offset / (offset @ offset).clamp(min=1e-12)
        known.curvature += float(curvature.clamp(min=0))
        known.whitened = whitened = start + offset
        known.write(state)
        evidence.notes.append(f"speaker space: {whitened.norm():.1f} deviations out")
        return whitened @ root


def accumulated(log_priors: Tensor, log_likelihoods: Tensor) -> Tensor:
    """``q <- q * likelihood``, renormalised. In logs and float64, no region is lost for good."""
    return (log_priors + log_likelihoods.double()).log_softmax(0)


def _fits(
    model: AcousticModel,
    evidence: Evidence,
    position: Tensor,
    slope: Tensor | None = None,
    rivals: LatticeFreeMMILoss | None = None,
) -> list[float]:
    """The score of each batch's paths at ``position``. Its gradient is added to ``slope``.

    A sequence-trained network is scored against its ``rivals``. Its frame posteriors are too
    sharp, and fitting them would spend the position on undoing that training.
    """
    emissions, fits = _speaker_space(model)[0], []
    for batch, columns, _, weights in evidence:
        features = model.observe(batch.features, batch.lengths)
        positions = position.expand(len(features), -1)
        if rivals is None:
            posteriors = emissions.log_posteriors(features, batch.lengths, columns, positions)
            fit = (weights * posteriors).sum()
        else:
            logits = emissions.logits(features, batch.lengths, positions, None)
            losses = rivals(logits, emissions.log_priors, columns, batch.lengths, weights)
            fit = -losses.sum() / rivals.scale
        if slope is not None:
            slope += torch.autograd.grad(fit, position)[0]
        fits.append(fit.item())
    return fits


def _speaker_space(model: AcousticModel) -> tuple[HybridEmissions, SpeakerUnits]:
    if (units := model.speaker_units) is None:
        raise InputError(
            "This method needs a network with a speaker space, and the model has none. Train with "
            "recipe=hybrid, or use method=auto, which suits any model."
        )
    return cast(HybridEmissions, model.emissions), units
