"""The base class of everything that scores frames."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
from torch import Tensor

from adaptkit.component import Component
from adaptkit.errors import InputError
from adaptkit.models.statistics import Statistics


class Pace(NamedTuple):
    """How live sound is scored, in seconds.

    Attributes:
        least_step, most_step: The new sound in one step.
        unsettled: The newest sound, which the next step scores again.
        context: The earlier sound that a step is scored with.
        pause: The default for what ends a sentence.
    """

    least_step: float = 0.08
    most_step: float = 0.32
    unsettled: float = 0.16
    context: float = 0.4
    pause: float = 0.4


class Emissions(Component):
    """Scores every frame against every state. Subclass it and write :meth:`forward`.

    Args:
        num_states: ``P``, the number of columns.
        num_features: ``F``.

    Attributes:
        gathers: The statistics that it sums for updates in closed form, by the methods that
            :class:`GaussianMixture` has for them.
        gives_logits: It has ``logits``, ``log_priors`` and ``step``, as :class:`HybridEmissions`
            does. Lattice-free MMI needs them.
        pace: A dear network wants longer steps of live sound.
    """

    gathers: tuple[type[Statistics], ...] = ()
    gives_logits = False
    pace = Pace()

    def __init__(self, num_states: int, num_features: int) -> None:
        super().__init__()
        self.num_states, self.num_features = num_states, num_features

    def forward(self, features: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Give log likelihoods, up to a constant for each frame.

        Args:
            features: ``(B, T, F)``.
            lengths: ``(B,)``. Frames past them are padding, and may score anything.

        Returns:
            ``(B, T, P)``, on the features' device.
        """
        raise NotImplementedError

    def score(self, features: Tensor, lengths: Tensor, wanted: np.ndarray) -> Tensor:
        """The same when only ``wanted (B, P)`` states will be read. Override it to save work."""
        return self(features, lengths)

    def score_cells(
        self, features: Tensor, lengths: Tensor, frames: Tensor, columns: Tensor
    ) -> Tensor:
        """``(N,)`` scores of ``columns`` at ``frames``, which count through the padded batch."""
        return self(features, lengths).flatten(0, 1)[frames, columns]

    def adaptable(self) -> dict[str, list[str]]:
        """The names of the tensors that a speaker may change, by kind. ``auto`` goes by the kinds.

        ``weights`` are fine-tuned by gradient descent, and a ``position`` is a place in a speaker
        space. An ``adapter`` keeps the change of the ``network`` small, and a checkpoint's may have
        ``shared`` ones under it. With none, only the durations are adapted.
        """
        return {}

    def for_descent(self, repeats: bool = False) -> Self:
        """The same scores, near enough, in the form that is best for taking gradients.

        If the speech ``repeats``, the copy may keep what it computes for as long as it lives.
        """
        return self

    @property
    def is_tuned(self) -> bool:
        """Whether a profile has changed a pretrained network, whose doubts then mean more."""
        return False

    def step_units(self) -> dict[Tensor, Tensor | float]:
        """The parameters that a ``variance_scaled`` descent moves in other units, with those."""
        return {}

    def with_layers(self, features: Tensor, depths: Sequence[float]) -> tuple[Tensor, Tensor]:
        """One item's scores ``(T, P)``, and the hidden layers at these shares of its depth."""
        raise InputError("Only a pretrained checkpoint shows its hidden layers.")

    def language_model(self) -> Path | None:
        """An ARPA file that came with the emissions, to be the default grammar."""
        return None

    def quicker(self) -> Self:
        """A quicker twin, for the steps of live sound, whose scores decide no final word."""
        return self

    def set_precision(self, precision: str) -> None:
        """Give up a little accuracy for speed, in place."""
        if precision != "float32":
            raise InputError("precision= is for a pretrained checkpoint. Leave it out.")

    def export(self, folder: str | Path) -> None:
        """Write a Transformers checkpoint, with a speaker's changes merged into its weights."""
        raise InputError("Only a pretrained checkpoint can be exported. Use the profile as it is.")
