"""Feature-space MLLR."""

import logging
from dataclasses import dataclass

import numpy as np

from adaptkit.adaptation.base import Adaptation
from adaptkit.adaptation.evidence import Evidence
from adaptkit.adaptation.state import Tensors
from adaptkit.errors import InputError
from adaptkit.models import AcousticModel
from adaptkit.models.transforms import STRUCTURES, choose_structure, feature_transform

logger = logging.getLogger(__name__)


@dataclass(kw_only=True)
class FMLLR(Adaptation):
    """One affine transform of the speaker's features (Gales, 1998). Unheard words gain too.

    As data shrinks it backs off from a full matrix to blocks, a diagonal and a bias alone. A model
    from speaker-adaptive training changes to its canonical mixtures.

    Args:
        structure: The richest form to use: ``full``, ``block``, ``diagonal`` or ``bias``.
        frames_per_weight: A form needs this many frames for each free entry in a row.
        silence_weight: What a frame of silence counts for. It says little about the voice.
        iterations: Each shares the frames among the Gaussians anew.
    """

    structure: str = "full"
    frames_per_weight: float = 20.0
    silence_weight: float = 0.1
    iterations: int = 3

    def __post_init__(self) -> None:
        if self.structure not in STRUCTURES:
            raise InputError(f"structure must be one of {STRUCTURES}, not {self.structure!r}.")
        if not (self.frames_per_weight > 0 and self.silence_weight >= 0 and self.iterations > 0):
            raise InputError(
                "frames_per_weight and iterations must be positive, and silence_weight at least 0."
            )

    def update(self, model: AcousticModel, evidence: Evidence, state: Tensors) -> Tensors:
        speech = model.units.num_speech_columns
        weighted = evidence.weighted(
            lambda _, found: np.where(found.columns < speech, 1, self.silence_weight)
        )
        changes = model.to_canonical
        latest = evidence.recognizer.model.speaker_transform
        for _ in range(self.iterations):
            current = model.adapted(
                changes | ({} if latest is None else {"speaker_transform": latest})
            )
            kept = dict(state)
            stats = weighted.transform(current).added_to(kept)
            form = choose_structure(
                stats, model.feature_blocks, self.frames_per_weight, self.structure
            )
            if form is None:
                break
            latest = feature_transform(stats, form.free, latest)
        state.update(kept)
        if form is None or latest is None:
            evidence.notes.append(f"fMLLR: {stats.count:.0f} frames are too few for any transform")
            return {}
        evidence.notes.append(f"fMLLR: {form.name} transform")
        if form.singular:
            logger.warning(
                "The speech varies too little for a richer fMLLR transform than %s: its "
                "statistics are singular.",
                form.name,
            )
        return changes | {"speaker_transform": latest.float()}
