"""Linear transforms of the features."""

from collections.abc import Sequence

import torch
from torch import Tensor

from adaptkit.component import Component
from adaptkit.devices import full_precision, upload


class Projection(Component):
    """Stack each frame with its neighbours and project, as LDA and semi-tied covariances do.

    Args:
        num_inputs: How many leading features of each frame to use.
        context: Neighbours on each side. An utterance's end frames repeat.
        num_outputs: The size of the result.
    """

    matrix: Tensor

    def __init__(self, num_inputs: int, context: int, num_outputs: int) -> None:
        super().__init__()
        self.num_inputs, self.context = num_inputs, context
        self.register_buffer("matrix", torch.eye(num_outputs, num_inputs * (2 * context + 1)))

    def stack(self, features: Tensor, lengths: Tensor) -> Tensor:
        """``(B, T, F)`` to ``(B, T, (2 context + 1) num_inputs)``."""
        batch, frames = features.shape[:2]
        index = torch.arange(-self.context, frames + self.context, device=features.device)
        index = torch.minimum(index, lengths[:, None] - 1).clamp(min=0)
        wide = features[..., : self.num_inputs].gather(
            1, index[..., None].expand(-1, -1, self.num_inputs)
        )
        return wide.unfold(1, 2 * self.context + 1, 1).mT.reshape(batch, frames, -1)

    def forward(self, features: Tensor, lengths: Tensor) -> Tensor:
        with full_precision(features.device):
            return self.stack(features, lengths).to(self.matrix.dtype) @ self.matrix.T


class SpeakerTransforms(Component):
    """An affine transform of the features for each training speaker, at first the identity."""

    transforms: Tensor

    def __init__(self, speakers: Sequence[str], num_features: int) -> None:
        super().__init__()
        self.numbers = {speaker: number for number, speaker in enumerate(speakers)}
        identity = torch.eye(num_features, num_features + 1)
        self.register_buffer("transforms", identity.repeat(len(speakers), 1, 1))

    def forward(self, features: Tensor, speakers: Sequence[str]) -> Tensor:
        """Transform each row of ``(B, T, F)`` for its speaker."""
        rows = upload([self.numbers[name] for name in speakers], self.transforms.device)
        return affine(features, self.transforms[rows])


def affine(features: Tensor, transform: Tensor) -> Tensor:
    """Apply ``[A, b]``, ``(F, F + 1)`` or one for each item, to ``(B, T, F)`` features."""
    dtype = torch.promote_types(features.dtype, torch.float32)
    features, transform = features.to(dtype), transform.to(dtype)
    with full_precision(features.device):
        return features @ transform[..., :-1].mT + transform[..., None, :, -1]
