"""Speaker-adaptive training (SAT): each training speaker's fMLLR, and the canonical mixtures.

A model is in canonical space while its emissions are the canonical mixtures and it holds a
transform for each training speaker. :func:`~adaptkit.training.data.observe` applies those, so every
trainer works there unchanged. A finished model keeps no transforms, and has its canonical mixtures
beside its own, as :attr:`~adaptkit.models.AcousticModel.canonical`.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import cast

import torch
from torch import Tensor

from adaptkit.models import AcousticModel, Emissions, TransformStats
from adaptkit.models.mixtures import joined_batches
from adaptkit.models.projection import SpeakerTransforms
from adaptkit.models.transforms import choose_structure, feature_transform
from adaptkit.progress import track
from adaptkit.training.data import Aligned, Alignments
from adaptkit.training.likelihood.feature_space import JOINED_FRAMES, frame_weights

# A speaker's statistics take half a megabyte, so many speakers are done in several passes.
_SPEAKERS_AT_ONCE = 500
_FRAMES_PER_WEIGHT = 20.0
# Frames beyond these tell little more about a speaker's transform.
_SPEAKER_SECONDS = 150


def enter_canonical_space(model: AcousticModel, alignments: Alignments) -> None:
    """Make the canonical mixtures the model's emissions, and fit the speakers to them afresh."""
    assert model.canonical is not None
    model.emissions = model.canonical
    model.set_canonical(None)
    for _ in range(2):
        normalize_speakers(model, alignments)


def leave_canonical_space(model: AcousticModel, first_pass: Emissions) -> None:
    """Keep the emissions as the canonical mixtures, and put ``first_pass`` in their place."""
    model.set_canonical(model.mixture)
    model.emissions = first_pass
    forget_speakers(model)


@contextmanager
def canonical_space(model: AcousticModel, alignments: Alignments) -> Iterator[None]:
    """Within this, whatever trains a finished model trains its canonical mixtures."""
    first_pass = model.emissions
    enter_canonical_space(model, alignments)
    yield
    leave_canonical_space(model, first_pass)


def forget_speakers(model: AcousticModel) -> None:
    """Undo :func:`normalize_speakers`."""
    del model.priors["training_speakers"]


@torch.no_grad()
def normalize_speakers(model: AcousticModel, alignments: Alignments) -> None:
    """Fit each training speaker's fMLLR transform, which training then applies to their speech."""
    mixture, speakers = model.mixture, alignments.data.speakers
    transforms = SpeakerTransforms(speakers, mixture.num_features).to(model.device)
    if (earlier := model.training_transforms) is not None:
        transforms.transforms[[transforms.numbers[s] for s in earlier.numbers]] = earlier.transforms
    model.priors["training_speakers"] = transforms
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
    transforms = cast(SpeakerTransforms, model.training_transforms)
    seconds = alignments.data.seconds_by_speaker()

    def thinned(aligned: Aligned) -> tuple[Tensor, Tensor, Tensor]:
        batch, columns, *_ = aligned
        names = [utterance.speaker for utterance in batch.utterances]
        facts = [(numbers.get(s, -1), max(int(seconds[s] / _SPEAKER_SECONDS), 1)) for s in names]
        owners, steps = columns.new_tensor(facts)[:, :, None].unbind(1)
        times = torch.arange(columns.shape[1], device=model.device)
        owners = owners.where((columns >= 0) & (times % steps == 0), -1)
        return model.project(batch.features, batch.lengths), columns, owners

    parts = map(thinned, track(alignments, "Normalising speakers"))
    for inputs, columns, owners in joined_batches(parts, JOINED_FRAMES):
        for number in owners[owners >= 0].unique().tolist():
            x, labels = inputs[owners == number], columns[owners == number]
            features = transforms(x[None], [speakers[number]])[0]
            weights = frame_weights(labels, model.units.num_speech_columns)
            totals[speakers[number]] += mixture.transform_statistics(features, weights, labels, x)
    return totals
