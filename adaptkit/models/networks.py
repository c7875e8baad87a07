"""Networks that classify frames, given where the speaker lies in a speaker space.

Each maps features ``(B, T, F)``, lengths ``(B,)`` and positions ``(B, dimensions)`` to logits.
What the padding holds never reaches a real frame.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from adaptkit.checks import check_count
from adaptkit.component import Component
from adaptkit.errors import InputError
from adaptkit.features.frames import frame_mask


class RecurrentNetwork(Component):
    """Ström's network: one recurrent layer between two time-delay windows. The sizes are his.

    Args:
        num_features: ``F``.
        num_states: Outputs.
        dimensions: Speaker-space units, which feed the hidden units.
        hidden: Hidden units.
        input_context: Frames on each side that a hidden unit sees.
        output_context: Frames on each side that an output sees.
        delays: The hidden units hear each other at every delay up to this.
    """

    def __init__(
        self,
        num_features: int,
        num_states: int,
        dimensions: int = 2,
        hidden: int = 40,
        input_context: int = 2,
        output_context: int = 1,
        delays: int = 2,
    ) -> None:
        super().__init__()
        check_count("hidden", hidden)
        check_count("delays", delays)
        check_count("input_context", input_context, least=0)
        check_count("output_context", output_context, least=0)
        self.input = _Window(num_features, hidden, input_context)
        self.speaker = speaker_weights(dimensions, hidden)
        self.recurrent = nn.Parameter(torch.randn(delays, hidden, hidden) * 0.3 / hidden**0.5)
        self.output = _Window(hidden, num_states, output_context)

    def forward(self, features: Tensor, lengths: Tensor, positions: Tensor) -> Tensor:
        """Logits ``(B, T, num_states)``."""
        from adaptkit.models.recurrence import recur  # Late, since importing numba is slow.

        real = frame_mask(lengths, features.shape[1])[..., None]
        drive = self.input(features.where(real, 0)) + (positions @ self.speaker)[:, None]
        return self.output(recur(drive, self.recurrent) * real)


class TimeDelayNetwork(Component):
    """A deep residual time-delay network (TDNN) at a lowered frame rate.

    The speaker's position sets a linear transform of the features, and the gain and the bias of
    every hidden unit.

    Args:
        num_features: ``F``.
        num_states: Outputs.
        dimensions: Speaker-space units.
        hidden: Units in each layer.
        delays: For each layer after the first, how many steps it looks to either side.
        stride: Frames in a step.
        dropout: The share of units silenced in training, each for a whole utterance.
        channels: Of two first layers that convolve over frequency too, for filter-bank input.
        bottleneck: If not 0, each frame of a step gets this many units and an output of its own,
            so that alignments keep the full frame rate.
    """

    def __init__(
        self,
        num_features: int,
        num_states: int,
        dimensions: int = 2,
        hidden: int = 160,
        delays: Sequence[int] = (1, 1, 2, 2),
        stride: int = 3,
        dropout: float = 0.1,
        channels: int = 0,
        bottleneck: int = 0,
    ) -> None:
        super().__init__()
        check_count("hidden", hidden)
        check_count("stride", stride)
        check_count("channels", channels, least=0)
        check_count("bottleneck", bottleneck, least=0)
        if not isinstance(delays, Sequence):
            raise InputError(f"delays must be a list such as [1, 1, 2], not {delays!r}.")
        for delay in delays:
            check_count("delays", delay)
        if not 0 <= dropout < 1:
            raise InputError(f"dropout must be at least 0 and below 1, not {dropout}.")
        self.step, self.stride, self.dropout = stride, 1 if bottleneck else stride, dropout
        self.input = (
            _Convolutions(num_features, hidden, channels, stride)
            if channels
            else _Window(num_features, hidden, (stride + 1) // 2, stride=stride)
        )
        self.layers = nn.ModuleList(_Window(hidden, hidden, 1, delay) for delay in delays)
        self.spread = nn.Linear(hidden, stride * bottleneck) if bottleneck else None
        self.output = nn.Linear(bottleneck or hidden, num_states)
        self.speaker = speaker_weights(dimensions, 2 * hidden * (len(delays) + 1))
        self.transforms = nn.Parameter(torch.zeros(dimensions, num_features, num_features))

    def forward(
        self, features: Tensor, lengths: Tensor, positions: Tensor, rows: Tensor | None = None
    ) -> Tensor:
        """Logits ``(B, ceil(T / self.stride), num_states)``, or only these ``rows`` of them."""
        features = features.where(frame_mask(lengths, features.shape[1])[..., None], 0)
        transforms = torch.tensordot(positions, self.transforms, 1) / features.shape[2] ** 0.5
        real = frame_mask(-(-lengths // self.step), -(-features.shape[1] // self.step))[..., None]
        drive = self.input(torch.baddbmm(features, features, transforms), real)
        controls = (positions @ self.speaker).view(len(drive), 2, -1, 1, drive.shape[2])
        dropped = functional.dropout(1 + controls[:, 0], self.dropout, self.training)
        gains, biases = dropped.to(drive).unbind(1), controls[:, 1].to(drive).unbind(1)
        states = (drive + biases[0]).relu() * gains[0]
        for layer, gain, bias in zip(self.layers, gains[1:], biases[1:], strict=True):
            states = states + (layer(_normalized(states) * real) + bias).relu() * gain
        states = _normalized(states)
        if self.spread is not None:
            frames = self.spread(states).unflatten(2, (self.step, -1)).flatten(1, 2)
            states = frames[:, : features.shape[1]]
        return self.output(states if rows is None else states.index_select(1, rows))


class _Convolutions(nn.Module):
    """Two layers over time and frequency, and a full connection. It maps as ``_Window`` does."""

    def __init__(self, inputs: int, outputs: int, channels: int, stride: int) -> None:
        super().__init__()
        self.stride = stride
        self.first = nn.Conv2d(1, channels, (stride + 4, 5), (stride, 2), (0, 2))
        self.second = nn.Conv2d(channels, channels, 3, (1, 2), 1)
        self.full = nn.Linear(channels * -(-inputs // 4), outputs)

    def forward(self, frames: Tensor, real: Tensor) -> Tensor:
        image = functional.pad(frames, (0, 0, 2, 1 + self.stride))[..., None].permute(0, 3, 1, 2)
        image = self.first(image).contiguous(memory_format=torch.channels_last).relu()
        image = self.second(image * real[:, None]).relu()
        return self.full(_normalized(image.permute(0, 2, 3, 1).flatten(2)))


class _Window(nn.Module):
    """A time-delay connection, ``(B, T, inputs)`` to ``(B, ceil(T / stride), outputs)``."""

    def __init__(
        self, inputs: int, outputs: int, context: int, spacing: int = 1, stride: int = 1
    ) -> None:
        super().__init__()
        self.context, self.spacing, self.stride = context, spacing, stride
        bound = (inputs * (2 * context + 1)) ** -0.5
        weight = torch.empty(outputs, 1, 2 * context + 1, inputs).uniform_(-bound, bound)
        self.weight, self.bias = nn.Parameter(weight), nn.Parameter(torch.zeros(outputs))

    def forward(self, frames: Tensor, real: Tensor | None = None) -> Tensor:
        if middle := (self.stride - 1) // 2:  # Centres each window on its step.
            frames = functional.pad(frames, (0, 0, 0, 2 * middle))
        reach = self.context * self.spacing
        # As an image with its channels last, nothing has to be transposed in memory.
        result = functional.conv2d(
            frames[:, None].permute(0, 3, 1, 2),
            self.weight.permute(0, 3, 1, 2),
            self.bias,
            stride=(1, self.stride),
            padding=(0, reach - middle),
            dilation=(1, self.spacing),
        )
        return result.permute(0, 2, 3, 1).squeeze(1)


def _normalized(states: Tensor) -> Tensor:
    return functional.layer_norm(states, states.shape[-1:])


def speaker_weights(dimensions: int, outputs: int) -> nn.Parameter:
    """Connections from the speaker-space units. Were they zero, no speaker would ever move."""
    return nn.Parameter(0.02 * torch.randn(dimensions, outputs))
