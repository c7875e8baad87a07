"""Training the projection of the features: LDA, and MLLT (semi-tied covariances)."""

import torch
from torch import Tensor

from adaptkit.models import AcousticModel, Projection, TransformStats
from adaptkit.models.mixtures import joined_batches
from adaptkit.models.statistics import all_reduce
from adaptkit.models.transforms import feature_transform
from adaptkit.training.data import Alignments, observe

# Frames beyond these tell little more about a rotation.
_ROTATION_FRAMES = 300_000
# Each call for statistics costs in proportion to the model, so frames wait until they are many.
JOINED_FRAMES = 250_000
# Silence is a third of the frames, and says little about a voice or about telling words apart.
_SILENCE_WEIGHT = 0.1


@torch.no_grad()
def fit_discriminants(
    projection: Projection, alignments: Alignments, num_speech_columns: int
) -> None:
    """LDA: keep the directions that best separate the states, with unit variance within them."""
    outputs, size = projection.matrix.shape
    like = alignments.durations.frames
    sums, products = like.new_zeros(len(like), 1 + size), like.new_zeros(size, size)
    for batch, columns, *_ in alignments:
        x, labels = (
            projection.stack(batch.features, batch.lengths)[columns >= 0],
            columns[columns >= 0],
        )
        x, weights = x.double(), frame_weights(labels, num_speech_columns)[:, None].double()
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
    """MLLT: rotate the projection so that diagonal Gaussians fit best (Gales, 1999).

    The means follow. The variances are stale until the next update.
    """
    mixture, projection = model.mixture, model.projection
    assert projection is not None and model.training_transforms is None
    stats = TransformStats.zeros(mixture.num_features, model.device)
    gaussians, step = mixture.blank_statistics(), _step(alignments, _ROTATION_FRAMES)
    parts = ((observe(model, b)[:, ::step], c[:, ::step]) for b, c, *_ in alignments)
    for features, columns in joined_batches(parts, JOINED_FRAMES):
        stats += mixture.transform_statistics(features, columns >= 0, columns, features)
        gaussians += mixture.statistics(features, columns >= 0, columns)[0]
    stats, gaussians = stats.all_reduce(), gaussians.all_reduce()
    means = gaussians.sum_x / gaussians.count[:, None].clamp(min=1e-10)
    size, quadratic = mixture.num_features, stats.quadratic.clone()
    for matrix, variances in zip(quadratic, mixture.variances.T, strict=True):
        matrix[:size, :size] -= (gaussians.sum_x / variances[:, None]).T @ means
    quadratic += 1e-3 * stats.count * torch.eye(size + 1).to(quadratic)
    free = torch.arange(size + 1, device=model.device).expand(size, -1) < size
    centered = TransformStats(stats.count, torch.zeros_like(stats.linear), quadratic)
    rotation = feature_transform(centered, free)[:, :size].to(projection.matrix)
    projection.matrix.copy_(rotation @ projection.matrix)
    mixture.means.copy_(mixture.means @ rotation.T)


def _step(alignments: Alignments, frames: int) -> int:
    return max(int(alignments.durations.frames.sum()) // frames, 1)


def frame_weights(columns: Tensor, num_speech_columns: int) -> Tensor:
    """What each frame counts for in a transform."""
    return torch.where(columns < num_speech_columns, 1.0, _SILENCE_WEIGHT)
