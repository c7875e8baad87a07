"""Maximum-likelihood linear regression of the means."""

import logging
from dataclasses import dataclass

import torch

from adaptkit.adaptation.base import Adaptation
from adaptkit.adaptation.evidence import Evidence
from adaptkit.adaptation.state import Tensors
from adaptkit.errors import InputError
from adaptkit.models import AcousticModel, GaussianStats
from adaptkit.models.projection import affine
from adaptkit.models.regression import mean_transform, regression_statistics, regression_tree
from adaptkit.models.transforms import STRUCTURES, choose_structure

logger = logging.getLogger(__name__)


@dataclass(kw_only=True)
class MLLR(Adaptation):
    """An affine transform of the means for each class of Gaussians (Leggetter and Woodland, 1995).

    The classes form a tree, and a class with too little speech takes its parent's transform. The
    root backs off from a full matrix to blocks, a diagonal and a bias alone. Silence gets a bias
    of its own. Full covariances are taken by their diagonals.

    Args:
        classes: The most that the speech Gaussians are divided into.
        structure: The richest form to use: ``full``, ``block``, ``diagonal`` or ``bias``.
        frames_per_weight: A form needs this many frames for each free entry in a row.
    """

    classes: int = 8
    structure: str = "full"
    frames_per_weight: float = 30.0

    def __post_init__(self) -> None:
        if self.structure not in STRUCTURES:
            raise InputError(f"structure must be one of {STRUCTURES}, not {self.structure!r}.")
        if not (self.classes >= 1 and self.frames_per_weight > 0):
            raise InputError("classes must be at least 1, and frames_per_weight positive.")

    def update(self, model: AcousticModel, evidence: Evidence, state: Tensors) -> Tensors:
        return self.estimate(model, evidence.gaussians(model).added_to(state), evidence.notes)

    def estimate(self, model: AcousticModel, stats: GaussianStats, notes: list[str]) -> Tensors:
        """The changes that these statistics give. What was chosen is appended to ``notes``."""
        mixture = model.mixture
        means, variances = mixture.means.double(), mixture.variances.double()
        speech = int((mixture.owners < model.units.num_speech_columns).sum())
        root, *branches = regression_tree(
            means[:speech] / variances.mean(0).sqrt(), int(self.classes)
        )
        silence = torch.arange(speech, len(means), device=model.device)
        adapted, served = means.clone(), torch.full_like(mixture.owners, -1)
        name = None
        for number, members in enumerate([silence, root, *branches]):
            heard = members[stats.count[members] > 0]
            own = regression_statistics(means[heard], variances[heard], stats[heard])
            richest = "bias" if members is silence else self.structure
            form = choose_structure(own, model.feature_blocks, self.frames_per_weight, richest)
            if form is None or (number > 1 and form.name != self.structure):
                continue
            adapted[members] = affine(means[None, members], mean_transform(own, form.free))[0]
            served[members] = number
            if members is root:
                name = form.name
                if form.singular:
                    logger.warning(
                        "The speech reaches too few Gaussians for a richer MLLR transform than "
                        "%s: its statistics are singular.",
                        name,
                    )
        if name is None:
            frames = stats.count[:speech].sum()
            notes.append(f"MLLR: {frames:.0f} frames are too few for any transform")
            return {}
        notes.append(f"MLLR: {len(served[:speech].unique())} {name} transform(s)")
        return {"emissions.means": adapted.to(mixture.means)}
