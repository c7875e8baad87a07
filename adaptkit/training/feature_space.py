"""Training the transforms of the features: LDA, semi-tied covariances and speakers' fMLLR."""

from typing import cast

import torch
from torch import Tensor

from adaptkit.models import AcousticModel, Emissions, Projection, TransformStats
from adaptkit.models.projection import SpeakerTransforms
from adaptkit.models.statistics import all_reduce
from adaptkit.models.transforms import choose_structure, feature_transform
from adaptkit.progress import track
from adaptkit.training.data import TRAINING_SPEAKERS, Alignments, observe
from adaptkit.training.em import gather

# A speaker's statistics take half a megabyte, so many speakers are done in several passes.
_SPEAKERS_AT_ONCE = 500
_FRAMES_PER_WEIGHT = 20.0
# Silence is a third of the frames, and says little about a voice or about telling words apart.
_SILENCE_WEIGHT = 0.1


@torch.no_grad()
def fit_discriminants(
    projection: Projection, alignments: Alignments, num_speech_columns: int
) -> None:
    """Keep the directions that best separate the states, each with unit variance within them."""
    outputs, size = projection.matrix.shape
    like = alignments.durations.frames
    sums, products = like.new_zeros(len(like), 1 + size), like.new_zeros(size, size)
    for batch, columns, *_ in alignments:
        x, labels = (
            projection.stack(batch.features, batch.lengths)[columns >= 0],
            columns[columns >= 0],
        )
        x, weights = x.double(), _weights(labels, num_speech_columns)[:, None].double()
        sums.index_add_(0, labels, torch.cat([weights, weights * x], 1))
        products += (weights * x).T @ x
    sums, products = all_reduce(sums), all_reduce(products)
    counts, totals = sums[:, :1], sums[:, 1:]
    mean = totals.sum(0) / counts.sum()
    between = (totals / counts.clamp(min=1e-10)).T @ totals / counts.sum()
    within = products / counts.sum() - between
    # The ridge keeps a constant feature from looking infinitely telling.
    root = torch.linalg.cholesky(within + 1e-3 * torch.eye(size).to(within))
    whitening = torch.linalg.inv(root)
    _, vectors = torch.linalg.eigh(whitening @ (between - mean.outer(mean)) @ whitening.T)
    rows = vectors.T.flip(0)[:outputs] @ whitening
    # An eigenvector's sign is arbitrary, and would make equal runs look different.
    projection.matrix.copy_(rows * rows.gather(1, rows.abs().argmax(1, keepdim=True)).sign())


@torch.no_grad()
def decorrelate(model: AcousticModel, alignments: Alignments) -> None:
    """Rotate the projection so that diagonal Gaussians fit best (Gales, 1999).

    The means follow. The variances are stale until the next update.
    """
    mixture, projection = model.mixture, model.projection
    assert projection is not None and TRAINING_SPEAKERS not in model.priors
    stats = TransformStats.zeros(mixture.num_features, model.device)
    for batch, columns, *_ in alignments:
        features = observe(model, batch)
        stats += mixture.transform_statistics(features, columns >= 0, columns, features)
    stats, own = stats.all_reduce(), gather(model, alignments)
    means = own.sum_x / own.count[:, None].clamp(min=1e-10)
    size, quadratic = mixture.num_features, stats.quadratic.clone()
    for matrix, variances in zip(quadratic, mixture.variances.T, strict=True):
        matrix[:size, :size] -= (own.sum_x / variances[:, None]).T @ means
    quadratic += 1e-3 * stats.count * torch.eye(size + 1).to(quadratic)
    free = torch.arange(size + 1, device=model.device).expand(size, -1) < size
    centered = TransformStats(stats.count, torch.zeros_like(stats.linear), quadratic)
    rotation = feature_transform(centered, free)[:, :size].to(projection.matrix)
    projection.matrix.copy_(rotation @ projection.matrix)
    mixture.means.copy_(mixture.means @ rotation.T)


@torch.no_grad()
def normalize_speakers(model: AcousticModel, alignments: Alignments) -> None:
    """Fit each training speaker's fMLLR transform, which training then applies to their speech."""
    mixture, speakers = model.mixture, alignments.data.speakers
    transforms = SpeakerTransforms(speakers, mixture.num_features).to(model.device)
    if TRAINING_SPEAKERS in model.priors:
        earlier = model.priors[TRAINING_SPEAKERS]
        assert isinstance(earlier, SpeakerTransforms)
        transforms.transforms[[transforms.numbers[s] for s in earlier.numbers]] = earlier.transforms
    model.priors[TRAINING_SPEAKERS] = transforms
    for first in range(0, len(speakers), _SPEAKERS_AT_ONCE):
        blank = TransformStats.zeros(mixture.num_features, model.device)
        totals = dict.fromkeys(speakers[first : first + _SPEAKERS_AT_ONCE], blank)
        for batch, columns, *_ in track(alignments, "Normalising speakers"):
            inputs, features = model.project(batch.features, batch.lengths), observe(model, batch)
            weights = _weights(columns, model.units.num_speech_columns)
            owners = [utterance.speaker for utterance in batch.utterances]
            for speaker in totals.keys() & owners:
                rows = [row for row, owner in enumerate(owners) if owner == speaker]
                parts = features[rows], weights[rows], columns[rows], inputs[rows]
                totals[speaker] += mixture.transform_statistics(*parts)
        for speaker, stats in totals.items():
            stats, transform = (
                stats.all_reduce(),
                transforms.transforms[transforms.numbers[speaker]],
            )
            if form := choose_structure(stats, model.feature_blocks, _FRAMES_PER_WEIGHT):
                transform.copy_(feature_transform(stats, form.free, transform, sweeps=4))


def change_to_canonical(model: AcousticModel, alignments: Alignments) -> None:
    """Make the canonical mixtures the model's emissions, and fit the speakers to them afresh."""
    model.emissions = cast(Emissions, model.priors.pop("canonical"))
    for _ in range(2):
        normalize_speakers(model, alignments)


def _weights(columns: Tensor, num_speech_columns: int) -> Tensor:
    return torch.where(columns < num_speech_columns, 1.0, _SILENCE_WEIGHT)
