"""Training the transforms of the features: LDA, semi-tied covariances and speakers' fMLLR."""

from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor

from adaptkit.models import AcousticModel, Emissions, Projection, TransformStats
from adaptkit.models.mixtures import joined_batches
from adaptkit.models.projection import SpeakerTransforms
from adaptkit.models.statistics import all_reduce
from adaptkit.models.transforms import choose_structure, feature_transform
from adaptkit.progress import track
from adaptkit.training.data import TRAINING_SPEAKERS, Aligned, Alignments, observe

# A speaker's statistics take half a megabyte, so many speakers are done in several passes.
_SPEAKERS_AT_ONCE = 500
_FRAMES_PER_WEIGHT = 20.0
# Frames beyond these tell little more about a rotation for everyone, or a speaker's transform.
_ROTATION_FRAMES, _SPEAKER_FRAMES = 300_000, 15_000
# Each call for statistics costs in proportion to the model, so frames wait until they are many.
_JOINED_FRAMES = 250_000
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
    own, step = mixture.blank_statistics(), _step(alignments, _ROTATION_FRAMES)
    parts = ((observe(model, b)[:, ::step], c[:, ::step]) for b, c, *_ in alignments)
    for features, columns in joined_batches(parts, _JOINED_FRAMES):
        stats += mixture.transform_statistics(features, columns >= 0, columns, features)
        own += mixture.statistics(features, columns >= 0, columns)[0]
    stats, own = stats.all_reduce(), own.all_reduce()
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
        totals = _speaker_statistics(model, alignments, speakers[first : first + _SPEAKERS_AT_ONCE])
        for speaker, stats in totals.items():
            stats, transform = (
                stats.all_reduce(),
                transforms.transforms[transforms.numbers[speaker]],
            )
            if form := choose_structure(stats, model.feature_blocks, _FRAMES_PER_WEIGHT):
                transform.copy_(feature_transform(stats, form.free, transform, sweeps=4))


def _speaker_statistics(
    model: AcousticModel, alignments: Alignments, speakers: Sequence[str]
) -> dict[str, TransformStats]:
    mixture, numbers = model.mixture, {speaker: n for n, speaker in enumerate(speakers)}
    totals = dict.fromkeys(speakers, TransformStats.zeros(mixture.num_features, model.device))
    transforms = cast(SpeakerTransforms, model.priors[TRAINING_SPEAKERS])
    hop, own = model.front_end.hop_seconds, alignments.data.seconds_by_speaker()

    def thinned(aligned: Aligned) -> tuple[Tensor, Tensor, Tensor]:
        batch, columns, *_ = aligned
        names = [utterance.speaker for utterance in batch.utterances]
        facts = [(numbers.get(s, -1), max(int(own[s] / hop / _SPEAKER_FRAMES), 1)) for s in names]
        owners, steps = columns.new_tensor(facts)[:, :, None].unbind(1)
        times = torch.arange(columns.shape[1], device=model.device)
        owners = owners.where((columns >= 0) & (times % steps == 0), -1)
        return model.project(batch.features, batch.lengths), columns, owners

    parts = map(thinned, track(alignments, "Normalising speakers"))
    for inputs, columns, owners in joined_batches(parts, _JOINED_FRAMES):
        for number in owners[owners >= 0].unique().tolist():
            x, labels = inputs[owners == number], columns[owners == number]
            features = transforms(x[None], [speakers[number]])[0]
            weights = _weights(labels, model.units.num_speech_columns)
            totals[speakers[number]] += mixture.transform_statistics(features, weights, labels, x)
    return totals


def change_to_canonical(model: AcousticModel, alignments: Alignments) -> None:
    """Make the canonical mixtures the model's emissions, and fit the speakers to them afresh."""
    model.emissions = cast(Emissions, model.priors.pop("canonical"))
    for _ in range(2):
        normalize_speakers(model, alignments)


def _step(alignments: Alignments, frames: int) -> int:
    return max(int(alignments.durations.frames.sum()) // frames, 1)


def _weights(columns: Tensor, num_speech_columns: int) -> Tensor:
    return torch.where(columns < num_speech_columns, 1.0, _SILENCE_WEIGHT)
