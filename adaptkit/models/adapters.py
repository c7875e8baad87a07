"""Low-rank changes to a network's layers (Hu and others: LoRA), which leave the network as it is.

The factors of all the layers lie side by side, so an adapter is three tensors whatever the network.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from adaptkit.checks import check_count
from adaptkit.component import Component, Module, shallow_copy
from adaptkit.errors import InputError

# The outputs and the inputs of each layer that may change, by its name in the network.
Layers = Mapping[str, Sequence[int]]

# How far a step of 1 in the speaker space changes a gain at first. At 0, nobody would move.
_FIRST_GAINS = 0.3
# In half precision, these leave room in a megabyte for the rest of a profile.
_PROFILE_NUMBERS = 440_000


class LowRank(NamedTuple):
    """``up (outputs, rank) @ down (rank, inputs)`` is added to a weight, and ``bias`` to a bias."""

    up: Tensor
    down: Tensor
    bias: Tensor

    def by_layer(self, layers: Layers) -> Iterator["LowRank"]:
        outputs, inputs = map(list, zip(*layers.values(), strict=True))
        parts = self.up.split(outputs), self.down.split(inputs, 1), self.bias.split(outputs)
        return map(LowRank, *parts)

    @classmethod
    def nearest(cls, moves: Sequence[tuple[Tensor, Tensor]], rank: int) -> "LowRank":
        """To each layer's change of weight ``(outputs, inputs)`` and of bias, by least squares."""
        ups, downs = [], []
        for weight, _ in moves:
            left, sizes, right = torch.linalg.svd(weight, full_matrices=False)
            spare = max(rank - len(sizes), 0)
            ups.append(nn.functional.pad((left * sizes)[:, :rank], (0, spare)))
            downs.append(nn.functional.pad(right[:rank], (0, 0, 0, spare)))
        return cls(torch.cat(ups), torch.cat(downs, 1), torch.cat([bias for _, bias in moves]))

    @classmethod
    def fresh(
        cls, layers: Layers, rank: int, generator: torch.Generator | None = None
    ) -> "LowRank":
        """It changes nothing yet, but has a gradient."""
        outputs = sum(size for size, _ in layers.values())
        downs = [
            (2 * torch.rand(rank, size, generator=generator) - 1) / size**0.5
            for _, size in layers.values()
        ]
        return cls(torch.zeros(outputs, rank), torch.cat(downs, 1), torch.zeros(outputs))


class SharedAdapters(Component):
    """Adapters that all speakers share, each at gains that the speaker's position sets.

    A position is ``(1 + dimensions,)``. Its first number is the strength: at 1 and then zeros it is
    the average training speaker, and at all zeros the network is unchanged.

    Args:
        layers: The outputs and inputs of each layer, by name.
        rank: Of each layer's change.
        dimensions: Of the speaker space.
    """

    def __init__(self, layers: Layers, rank: int, dimensions: int) -> None:
        super().__init__()
        check_count("dimensions", dimensions, least=0)
        up, down, bias = LowRank.fresh(layers, check_count("rank", rank))
        self.layers, self.up, self.down = layers, nn.Parameter(up), nn.Parameter(down)
        self.gains = nn.Parameter(_FIRST_GAINS * torch.randn(dimensions, len(layers), rank))
        self.biases = nn.Parameter(bias.repeat(1 + dimensions, 1))
        self.half().requires_grad_(False)  # As it is kept, except while it is trained.

    @property
    def average(self) -> Tensor:
        """The position of the average training speaker."""
        return torch.eye(len(self.biases), device=self.biases.device)[0]

    def forward(self, position: Tensor) -> list[LowRank]:
        gains = position[0] + torch.tensordot(position[1:], self.gains.float(), 1)
        whole = LowRank(self.up, self.down, position @ self.biases.float())
        return [
            part._replace(down=part.down * gain[:, None])
            for part, gain in zip(whole.by_layer(self.layers), gains, strict=True)
        ]


class Adapter(nn.Module):
    """What one speaker changes in a network. A model has none of it until a profile is applied.

    Args:
        layers: Those that may change.
        merges: Add to the weights, which copies them. Otherwise the layers must be linear, and the
            change runs beside each.

    Attributes:
        up, down, bias: The speaker's own :class:`LowRank`.
    """

    up: Tensor | None
    down: Tensor | None
    bias: Tensor | None

    def __init__(self, layers: Layers, merges: bool) -> None:
        super().__init__()
        self.layers, self.merges = layers, merges
        self._latest: tuple[tuple, tuple[Any, ...], Any] | None = None
        for name in LowRank._fields:
            self.register_buffer(name, None)

    def rank_within(self, most: int) -> int:
        """The greatest rank up to ``most`` that keeps a profile small, but at least 1."""
        outputs, inputs = map(sum, zip(*self.layers.values(), strict=True))
        return min(max((_PROFILE_NUMBERS - outputs) // (outputs + inputs), 1), most)

    def changes(
        self, shared: SharedAdapters | None = None, position: Tensor | None = None
    ) -> dict[str, LowRank]:
        """By layer, the speaker's own change together with the shared one."""
        parts = [] if shared is None or position is None else [shared(position)]
        if self.up is not None and self.down is not None and self.bias is not None:
            try:
                parts.append([*LowRank(self.up, self.down, self.bias).by_layer(self.layers)])
            except RuntimeError:
                raise InputError("The adapter is for a network of other sizes.") from None
        return {
            name: LowRank(
                torch.cat([part.up for part in together], 1),
                torch.cat([part.down for part in together]),
                torch.stack([part.bias for part in together]).sum(0),
            )
            for name, together in zip(self.layers, zip(*parts, strict=True), strict=False)
        }

    def forward(
        self, network: Module, shared: SharedAdapters | None = None, position: Tensor | None = None
    ) -> Module:
        """The network as this speaker has it. Between equal calls it is kept."""
        if self.up is None and position is None:
            return network
        if torch.is_grad_enabled():
            return changed(network, self.changes(shared, position), self.merges)
        weights = [*(shared.parameters() if shared else ()), next(network.parameters())]
        sources = network, position, self.up, self.down, self.bias, *weights
        key = tuple(map(_identity, sources))
        if (latest := self._latest) is None or latest[0] != key:
            made = changed(network, self.changes(shared, position), self.merges)
            self._latest = latest = key, sources, made  # While they live, no other has their ids.
        return latest[2]

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_latest": None}


def matrix_layers(network: nn.Module) -> dict[str, list[int]]:
    """Those whose ``weight`` has a row for each output, as linear layers and convolutions do."""
    layers = {}
    for name, layer in network.named_modules():
        weight, bias = (layer._parameters.get(key) for key in ("weight", "bias"))
        if weight is not None and weight.ndim > 1 and (bias is None or len(bias) == len(weight)):
            layers[name] = [len(weight), weight[0].numel()]
    return layers


def changed(network: Module, changes: Mapping[str, LowRank], merge: bool) -> Module:
    """A network that shares all but the changed layers with this one, so threads may use both."""
    copies: dict[str, nn.Module] = {"": shallow_copy(network)}

    def copy_of(name: str) -> nn.Module:
        if name not in copies:
            above, _, leaf = name.rpartition(".")
            copies[name] = copy_of(above)._modules[leaf] = shallow_copy(network.get_submodule(name))
        return copies[name]

    like = next(network.parameters())
    for name, change in changes.items():
        layer: Any = copy_of(name)
        if merge:
            move = (change.up.float() @ change.down.float()).view_as(layer.weight)
            layer._parameters["weight"] = layer.weight + move
            if layer._parameters.get("bias") is not None:
                layer._parameters["bias"] = layer.bias + change.bias
        else:
            layer._forward_hooks = layer._forward_hooks.copy()
            layer.register_forward_hook(partial(_beside, LowRank(*(t.to(like) for t in change))))
    return copies[""]  # type: ignore[return-value]


def _beside(change: LowRank, _: nn.Module, inputs: tuple[Tensor, ...], output: Tensor) -> Tensor:
    narrow = inputs[0].flatten(0, -2) @ change.down.T
    if torch.is_grad_enabled():
        return output + nn.functional.linear(narrow, change.up, change.bias).view_as(output)
    return output.flatten(0, -2).add_(change.bias).addmm_(narrow, change.up.T).view_as(output)


def _identity(source: object) -> object:
    if isinstance(source, Tensor) and not source.is_inference():
        return id(source), source.data_ptr(), source._version
    return id(source)
