"""The base class of everything that scores frames."""

import numpy as np
from torch import Tensor

from adaptkit.component import Component


class Emissions(Component):
    """Scores every frame against every state. Subclass it and write :meth:`forward`.

    Args:
        num_states: ``P``, the number of columns.
        num_features: ``F``.
    """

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
