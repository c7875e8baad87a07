"""Emissions from a network's posteriors, and the space of speakers that conditions them."""

import inspect
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from adaptkit.checks import check_count
from adaptkit.component import Component
from adaptkit.devices import upload
from adaptkit.errors import InputError
from adaptkit.features.frames import frame_mask
from adaptkit.models.acoustic import AcousticModel
from adaptkit.models.adapters import Adapter, matrix_layers
from adaptkit.models.emissions import Emissions
from adaptkit.models.networks import TimeDelayNetwork, speaker_weights

# An adapter stands in for a network's weights if its layers hold this share of them.
_COVERED = 0.75


class HybridEmissions(Emissions):
    """Scores a frame by a network's posterior over the state's prior.

    Args:
        num_states: ``P``.
        num_features: ``F``.
        network: Any module's class, or a ``partial`` of one. It is built as
            ``network(num_features, num_states)`` and maps ``(B, T, F)`` to logits ``(B, T, P)``.
            It is also given ``dimensions`` when built, and ``lengths (B,)`` and
            ``positions (B, dimensions)`` when called, if it has arguments of those names. If it
            takes no positions, they shift its input. If it has an integer ``stride``, it gives
            one row for that many frames. If instead it works in steps of ``step`` frames and takes
            ``rows``, training asks it for one frame of each step.
        dimensions: Of the speaker space; 0 for none.

    Attributes:
        log_priors: ``(P,)``.
        position: ``(dimensions,)``, the speaker's. The origin is the average training speaker.
        adapter: The speaker's changes to the network's layers.
    """

    log_priors: Tensor
    position: Tensor
    gives_logits = True

    def __init__(
        self,
        num_states: int,
        num_features: int,
        network: Callable[..., nn.Module] = TimeDelayNetwork,
        dimensions: int = 2,
    ) -> None:
        super().__init__(num_states, num_features)
        check_count("dimensions", dimensions, least=0)
        constructor = getattr(network, "func", network).__init__  # type: ignore[misc]
        sized = "dimensions" in inspect.signature(constructor).parameters
        self.network = network(
            num_features, num_states, **{"dimensions": dimensions} if sized else {}
        )
        self._takes = set(inspect.signature(self.network.forward).parameters)
        stride = getattr(self.network, "stride", 1)
        self.stride = stride if isinstance(stride, int) else 1
        stepped = "rows" in self._takes and self.stride == 1
        self.step: int = getattr(self.network, "step", 1) if stepped else 1
        self.shift = None
        if "positions" not in self._takes:
            self.shift = speaker_weights(dimensions, num_features)
        self.adapter = Adapter(matrix_layers(self.network), merges=True)
        self.register_buffer("log_priors", torch.zeros(num_states).log_softmax(0))
        self.register_buffer("position", torch.zeros(dimensions))

    def forward(
        self, features: Tensor, lengths: Tensor | None = None, positions: Tensor | None = None
    ) -> Tensor:
        """Log emissions ``(B, T, P)``, at ``position`` or at ``positions (B, dimensions)``."""
        scores = self._log_posteriors(features, lengths, positions)
        scores = scores - self.log_priors if scores.requires_grad else scores.sub_(self.log_priors)
        return self._by_frame(scores, features.shape[1])

    def adaptable(self) -> dict[str, list[str]]:
        position = ["position"] if len(self.position) else []
        kinds = {"weights": [name for name, _ in self.named_parameters()], "position": position}
        covered = sum(map(math.prod, self.adapter.layers.values()))
        enough = covered >= _COVERED * sum(map(torch.numel, self.network.parameters()))
        current = self.adapter.layers == matrix_layers(self.network)
        return kinds | {"adapter": ["adapter"] if enough and current else []}

    def logits(
        self, features: Tensor, lengths: Tensor, positions: Tensor | None, frames: Tensor | None
    ) -> Tensor:
        """``(B, T, P)``; or only at ``frames (N,)``, which needs a ``step`` above 1."""
        logits = self._network(features, lengths, positions, frames)
        return self._by_frame(logits, features.shape[1])

    def log_posteriors(
        self, features: Tensor, lengths: Tensor, columns: Tensor, positions: Tensor | None = None
    ) -> Tensor:
        """The log posterior ``(B, T)`` of each frame's state in ``columns``; 0 where that is -1."""
        every = self._log_posteriors(features, lengths, positions)
        steps = torch.arange(features.shape[1], device=features.device) // self.stride
        chosen = every.flatten(1).gather(1, steps * self.num_states + columns.clamp(min=0))
        return chosen.where(columns >= 0, 0)

    def _by_frame(self, rows: Tensor, frames: int) -> Tensor:
        if self.stride == 1:
            return rows
        return rows.index_select(1, torch.arange(frames, device=rows.device) // self.stride)

    def _log_posteriors(
        self, features: Tensor, lengths: Tensor | None, positions: Tensor | None
    ) -> Tensor:
        logits = self._network(features, lengths, positions, None)
        return logits.log_softmax(2, dtype=self.log_priors.dtype)

    def _network(
        self,
        features: Tensor,
        lengths: Tensor | None,
        positions: Tensor | None,
        rows: Tensor | None,
    ) -> Tensor:
        batch, frames = features.shape[:2]
        if lengths is None:
            lengths = torch.full((batch,), frames, device=features.device)
        if positions is None:
            positions = self.position.expand(batch, -1)
        if self.shift is not None:
            features = features + (positions @ self.shift)[:, None]
            features = features.where(frame_mask(lengths, frames)[..., None], 0)
        offered = {"lengths": lengths, "positions": positions} | (
            {} if rows is None else {"rows": rows}
        )
        network = self.adapter(self.network)
        logits = network(features, **{k: v for k, v in offered.items() if k in self._takes})
        wanted = (batch, -(-frames // self.stride) if rows is None else len(rows), self.num_states)
        if not isinstance(logits, Tensor) or logits.shape != wanted:
            given = tuple(logits.shape) if isinstance(logits, Tensor) else type(logits).__name__
            raise InputError(
                f"{type(self.network).__name__} must give logits of shape {wanted}, not {given}."
            )
        return logits


def is_emissions(network: type) -> bool:
    """Whether a class scores states by itself, and so needs no :class:`HybridEmissions`."""
    return issubclass(network, Emissions)


class SpeakerUnits(Component):
    """One unit for each training speaker, whose weights are that speaker's place in the space.

    Args:
        speakers: Their names.
        dimensions: Of the space.
        gain: A speaker is in few batches, and so learns this many times as fast as the network.
    """

    def __init__(self, speakers: Sequence[str], dimensions: int, gain: float = 4.0) -> None:
        super().__init__()
        self.gain = gain
        self.numbers = {speaker: number for number, speaker in enumerate(speakers)}
        self.weights = nn.Parameter(torch.zeros(len(speakers), dimensions))
        self.speed = nn.Parameter(torch.zeros(dimensions))

    @staticmethod
    def of(model: AcousticModel) -> "SpeakerUnits | None":
        """The model's speaker units, if it has any."""
        return model.speaker_units

    @property
    def positions(self) -> Tensor:
        """``(speakers, dimensions)``, with their mean at the origin."""
        return self.gain * (self.weights - self.weights.mean(0))

    def forward(self, speakers: Sequence[str], speeds: Tensor) -> Tensor:
        """``(B, dimensions)``. Playing speech faster moves every speaker the same way."""
        places = self.positions[upload([self.numbers[name] for name in speakers], speeds.device)]
        return places + 10 * (speeds[:, None] - 1) * self.gain * self.speed

    @torch.no_grad()
    def including(self, speakers: Sequence[str]) -> "SpeakerUnits":
        """A copy with units for these speakers too, the new ones at the origin."""
        names = list(dict.fromkeys([*self.numbers, *speakers]))
        wider = SpeakerUnits(names, len(self.speed), self.gain)
        wider.to(self.weights).speed.copy_(self.speed)
        wider.weights[: len(self.weights)] = self.weights - self.weights.mean(0)
        return wider

    @torch.no_grad()
    def regions(self, count: int) -> tuple[Tensor, Tensor]:
        """Divide the speakers by Ward's method into at most ``count`` regions.

        Returns:
            The centres ``(R, dimensions)``, and the log of each one's share of the speakers.
        """
        from scipy.cluster.hierarchy import fcluster, ward

        positions = self.positions
        if len(positions) == 1:
            return positions, positions.new_zeros(1)
        labels = fcluster(ward(positions.double().cpu().numpy()), count, "maxclust")
        members = nn.functional.one_hot(torch.from_numpy(labels).long() - 1).T.to(positions)
        sizes = members.sum(1)
        return members @ positions / sizes[:, None], (sizes / len(positions)).log()
