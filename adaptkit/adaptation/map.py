"""MAP adaptation of Gaussian mixtures."""

import math
from dataclasses import dataclass, replace

import torch

from adaptkit.adaptation.base import Adaptation
from adaptkit.adaptation.duration import sampled_states
from adaptkit.adaptation.evidence import Evidence
from adaptkit.adaptation.state import Tensors
from adaptkit.checks import check_count
from adaptkit.data import Corpus
from adaptkit.errors import InputError
from adaptkit.models import AcousticModel, GaussianStats, Profile
from adaptkit.models.estimation import map_covariances, map_means, map_weights
from adaptkit.progress import track
from adaptkit.recognition import Recognizer


@dataclass(kw_only=True)
class MAP(Adaptation):
    """Move each Gaussian towards its frames (Tsurumi and Nakagawa; Gauvain and Lee).

    The profile keeps the statistics, so adapting in parts equals adapting at once, as long as
    the alignments are the same.

    Args:
        weight: How many frames each mean's prior is worth.
        covariance_weight: The same for each covariance. By default they stay as they are.
        mixture_weight: The same for each state's mixture weights.
        min_samples: A word, or a phone, is adapted once the speaker has said it this often.
        alternate: Label each utterance with what the ones before it have taught, instead of
            labelling them all beforehand.
    """

    weight: float = 3.0
    covariance_weight: float | None = None
    mixture_weight: float | None = None
    min_samples: int = 1
    alternate: bool = False

    def __post_init__(self) -> None:
        for name in ("weight", "covariance_weight", "mixture_weight"):
            value = getattr(self, name)
            if (value is not None or name == "weight") and not (
                isinstance(value, int | float | torch.Tensor) and 0 < value < math.inf
            ):
                raise InputError(f"{name} must be a positive number of frames, not {value!r}.")
        check_count("min_samples", self.min_samples)

    def adapt_speaker(
        self, recognizer: Recognizer, corpus: Corpus, profile: Profile, supervised: bool
    ) -> Profile:
        if not self.alternate:
            return super().adapt_speaker(recognizer, corpus, profile, supervised)
        notes: list[str] = []
        frames, gain = profile.frames, 0.0
        for utterance in track(corpus, profile.speaker):
            before = profile.frames
            profile = super().adapt_speaker(recognizer, Corpus([utterance]), profile, supervised)
            gain += profile.gain * (profile.frames - before)
            notes += (n if utterance.id in n else f"{utterance.id}: {n}" for n in profile.notes)
        return replace(profile, gain=gain / ((profile.frames - frames) or 1), notes=tuple(notes))

    def update(self, model: AcousticModel, evidence: Evidence, state: Tensors) -> Tensors:
        mixture, stats = model.mixture, evidence.gaussians(model).added_to(state)
        if self.min_samples > 1:
            visits = evidence.durations().added_to(state).visits
            speech = sampled_states(visits, self.min_samples, model, evidence)
            ready = torch.cat([speech, speech.new_ones(mixture.num_states - len(speech))])
            kept = ready[mixture.owners]
            stats = GaussianStats(*(t * kept.view(-1, *[1] * (t.dim() - 1)) for t in stats.tensors))
        covariances = weights = None
        if self.covariance_weight is not None:
            priors = mixture.means, mixture.covariances
            covariances = map_covariances(*priors, stats, self.weight, self.covariance_weight)
        if self.mixture_weight is not None:
            weights = map_weights(mixture, stats, self.mixture_weight)
        values = mixture.encode(map_means(mixture.means, stats, self.weight), covariances, weights)
        return {f"emissions.{name}": value for name, value in values.items()}
