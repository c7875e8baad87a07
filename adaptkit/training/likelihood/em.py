"""Expectation-maximisation of Gaussian mixtures and durations."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from adaptkit.checks import check_count, check_number
from adaptkit.errors import InputError, TrainingError
from adaptkit.models import AcousticModel, DurationPrior, Durations, DurationStats, GaussianStats
from adaptkit.models.estimation import split_mixture, update_mixture
from adaptkit.models.statistics import all_reduce
from adaptkit.progress import track
from adaptkit.recognition.decoder import transcripts_of
from adaptkit.search import log_partition
from adaptkit.training.data import (
    Alignments,
    Tally,
    TrainingData,
    accumulate,
    aligned_frames,
    observe,
)
from adaptkit.training.recipes import sizes

# The spread of mean durations among speakers is well known long before this many.
_MOST_SPEAKERS = 500
_KEPT_BYTES = 256 << 20
_VARIANCE_FLOOR = 0.1


@dataclass(kw_only=True)
class EMTrainer:
    """Re-estimates a model's mixtures and durations, splitting Gaussians as it goes.

    Args:
        algorithm: ``viterbi`` or ``baum_welch``.
        gaussians: The most that a speech state gets.
        silence_gaussians: The most that a silence state gets.
        frames_per_gaussian: A state gets no more Gaussians than it has data for.
        variance_floor: The least variance, as a share of the corpus's.
        updates: Mixture updates after each Viterbi alignment, which costs far more than they do.

    A recipe sets a ``frames_per_gaussian`` or ``variance_floor`` of ``None`` to suit its speech.
    """

    algorithm: str = "viterbi"
    gaussians: int = 16
    silence_gaussians: int = 32
    frames_per_gaussian: float | None = 50.0
    variance_floor: float | None = _VARIANCE_FLOOR
    updates: int = 3

    def __post_init__(self) -> None:
        if self.algorithm not in ("viterbi", "baum_welch"):
            raise InputError(f"algorithm must be viterbi or baum_welch, not {self.algorithm!r}.")
        for name in ("gaussians", "silence_gaussians", "updates"):
            check_count(name, getattr(self, name))
        for name in ("frames_per_gaussian", "variance_floor"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name))

    @property
    def doublings(self) -> int:
        """How many splits take one Gaussian to the full size."""
        return math.ceil(math.log2(self.gaussians))

    def floor(self, model: AcousticModel) -> Tensor:
        """The least variance of each feature. All features reach the mixtures standardised."""
        size = model.emissions.num_features
        return torch.full((size,), self.variance_floor or _VARIANCE_FLOOR, device=model.device)

    def iterate(
        self,
        model: AcousticModel,
        data: TrainingData,
        split: bool = False,
        alignments: Alignments | None = None,
    ) -> dict[str, float]:
        """One iteration, in place. Without ``split`` it never lowers the likelihood.

        Args:
            model: Has Gaussian mixtures.
            data: The speech.
            split: Double each state's Gaussians, as far as the limits allow.
            alignments: Use these, whatever the algorithm.

        Returns:
            Metrics. ``log_likelihood`` is for each frame, before the update.
        """
        if alignments is None and self.algorithm == "viterbi":
            alignments = Alignments(model, data)
        if alignments is None:
            stats, durations, likelihood = _baum_welch(model, data)
        else:
            durations, likelihood = alignments.durations, alignments.log_likelihood
            frames = _Frames(model, alignments)
            stats = frames.statistics()
        speech = model.units.num_speech_columns
        model.durations.estimate(durations[:speech])
        model.silence_durations.estimate(durations[speech:])
        report = update_mixture(model.mixture, _finite(stats), self.floor(model))
        if split:
            model.emissions = split_mixture(model.mixture, self._sizes(model, stats))
        for _ in range(0 if alignments is None else self.updates - 1):
            stats = frames.statistics()
            report = update_mixture(model.mixture, _finite(stats), self.floor(model))
        gaussians = len(model.mixture.means)
        return {"log_likelihood": likelihood, "gaussians": gaussians, **report._asdict()}

    def grow(self, model: AcousticModel, alignments: Alignments) -> dict[str, float]:
        """Take the mixtures to their full size on one alignment, in place. Returns metrics."""
        frames = _Frames(model, alignments)
        for _ in range(self.doublings):
            for _ in range(self.updates + 1):
                stats = _finite(frames.statistics())
                update_mixture(model.mixture, stats, self.floor(model))
            model.emissions = split_mixture(model.mixture, self._sizes(model, stats))
        return self.iterate(model, alignments.data, False, alignments)

    def _sizes(self, model: AcousticModel, stats: GaussianStats) -> list[int]:
        mixture, speech = model.mixture, model.units.num_speech_columns
        needed = self.frames_per_gaussian or sizes.frames_per_gaussian(0)
        affordable = (mixture.sum_by_state(stats.count) / needed).long().tolist()
        # A full covariance has about as many numbers as a quarter of F diagonal Gaussians.
        cost = max(mixture.num_features // 4, 1) if mixture.covariance == "full" else 1
        return [
            min(count // cost, self.gaussians if state < speech else self.silence_gaussians)
            for state, count in enumerate(affordable)
        ]


class _Frames:
    """Aligned frames as the emissions see them, kept from pass to pass if they are few enough."""

    def __init__(self, model: AcousticModel, alignments: Alignments) -> None:
        self._model, self._alignments = model, alignments
        size = 4 * model.emissions.num_features * float(alignments.durations.frames.sum())
        self._kept = list(aligned_frames(model, alignments)) if size <= _KEPT_BYTES else None

    def statistics(self) -> GaussianStats:
        frames = self._kept or aligned_frames(self._model, self._alignments)
        return accumulate(self._model.mixture, frames)


def fit_durations(
    model: AcousticModel, alignments: Alignments, durations: Callable[[int], Durations]
) -> None:
    """Give the model new durations, and the prior by which they are adapted to a speaker."""
    speech, width = model.units.num_speech_columns, model.units.num_columns
    numbers = {name: n for n, name in enumerate(alignments.data.speakers[:_MOST_SPEAKERS], 1)}
    sums = torch.zeros(3, (len(numbers) + 1) * width, dtype=torch.float64, device=model.device)
    for batch, columns, lengths, _ in alignments:
        rows = columns.new_tensor([numbers.get(each.speaker, 0) for each in batch.utterances])
        cells = (rows[:, None] * width + columns.clamp(min=0)).flatten()
        powers = torch.stack([lengths.sign(), lengths, lengths.square()])
        sums.index_add_(1, cells, powers.flatten(1).double())
    prior = DurationPrior(speech).to(model.device)
    prior.estimate(*all_reduce(sums).view(3, -1, width)[:, 1:, :speech])
    model.priors["durations"], model.durations = prior, durations(speech).to(model.device)
    model.durations.estimate(alignments.durations[:speech])


def _baum_welch(
    model: AcousticModel, data: TrainingData
) -> tuple[GaussianStats, DurationStats, float]:
    """The posteriors are the gradient of the log partition."""
    tally, stats = Tally(model, data), model.mixture.blank_statistics()
    durations = DurationStats.zeros(model.units.num_columns, model.device)
    table, tails = (part.detach().requires_grad_() for part in model.log_durations())
    for batch in track(data, "Baum-Welch"):
        with torch.no_grad():
            features, wanted = (
                observe(model, batch),
                tally.recognizer.columns(transcripts_of(batch)),
            )
            emissions = model.emissions.score(features, batch.lengths, wanted).requires_grad_()
        graphs = [each.graph for each in tally.recognizer.graphs(transcripts_of(batch))]
        with torch.enable_grad():
            totals = log_partition(emissions, graphs, batch.lengths, table, log_tails=tails)
            posteriors, *counts = torch.autograd.grad(totals.sum(), (emissions, table, tails))
        tally.add(batch, totals)
        stats += model.mixture.statistics(features, posteriors)[0]
        durations += DurationStats.from_gradients(*counts)
    return stats.all_reduce(), durations.all_reduce(), tally.finish()


def _finite(stats: GaussianStats) -> GaussianStats:
    if not all(tensor.isfinite().all() for tensor in stats.tensors):
        raise TrainingError(
            "The mixtures' statistics are not finite, so the features or the model have "
            "overflowed. Training stopped, and saved no model."
        )
    return stats
