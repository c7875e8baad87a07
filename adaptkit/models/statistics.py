"""Sufficient statistics. Every estimator, from ML to fMLLR, is an update over these."""

from collections.abc import MutableMapping
from dataclasses import dataclass, fields
from typing import Self

import torch
from torch import Tensor

from adaptkit import processes

LONGEST_COUNTED = 128
"""Histograms of durations put longer visits in their last bin."""


@dataclass(frozen=True, eq=False)
class Statistics:
    """Float64 tensors that can be added, scaled and summed across processes."""

    def __add__(self, other: Self) -> Self:
        return type(self)(*map(torch.add, self.tensors, other.tensors))

    def __mul__(self, factor: float) -> Self:
        return type(self)(*(tensor * factor for tensor in self.tensors))

    def __getitem__(self, index: slice | Tensor) -> Self:
        return type(self)(*(tensor[index] for tensor in self.tensors))

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        return tuple(getattr(self, field.name) for field in fields(self))

    def all_reduce(self) -> Self:
        """The sum over all processes under ``torch.distributed``; otherwise the same."""
        return type(self)(*map(all_reduce, self.tensors))

    def added_to(self, state: MutableMapping[str, Tensor]) -> Self:
        """Add to the running total that ``state`` keeps of this kind, and return the total."""
        names = [f"{type(self).__name__}.{field.name}" for field in fields(self)]
        total = self
        if names[0] in state:
            total += type(self)(*(state[name].to(self.tensors[0].device) for name in names))
        state.update(zip(names, total.tensors, strict=True))
        return total


def all_reduce(tensor: Tensor) -> Tensor:
    """The sum of a tensor over all processes."""
    if processes.count() > 1:
        tensor = tensor.clone(memory_format=torch.contiguous_format)
        torch.distributed.all_reduce(tensor)
    return tensor


@dataclass(frozen=True, eq=False)
class GaussianStats(Statistics):
    """Weighted sums over the frames of each of ``G`` Gaussians.

    Attributes:
        count: ``(G,)``.
        sum_x: ``(G, F)``.
        sum_xx: ``(G, F)``, or ``(G, F, F)`` for full covariances.
    """

    count: Tensor
    sum_x: Tensor
    sum_xx: Tensor

    def outer(self, left: Tensor, right: Tensor) -> Tensor:
        """The outer products of two ``(G, F)`` tensors, in the shape of ``sum_xx``."""
        return left * right if self.sum_xx.dim() == 2 else left[:, :, None] * right[:, None, :]

    def scatter(self, means: Tensor) -> Tensor:
        """The sum of ``(x - mean)(x - mean)'``, in the shape of ``sum_xx``."""
        centered = self.sum_x - self.count[:, None] * means
        return self.sum_xx - self.outer(self.sum_x, means) - self.outer(means, centered)


@dataclass(frozen=True, eq=False)
class TransformStats(Statistics):
    """What a linear transform of the features needs, with ``z = [x, 1]`` (Gales, 1998).

    Attributes:
        count: ``()``, frames.
        linear: ``(F, F + 1)``; row ``i`` sums ``mean_i / variance_i * z``.
        quadratic: ``(F, F + 1, F + 1)``; matrix ``i`` sums ``z z' / variance_i``.
    """

    count: Tensor
    linear: Tensor
    quadratic: Tensor

    @classmethod
    def zeros(cls, num_features: int, device: torch.device) -> Self:
        shape = (num_features, num_features + 1, num_features + 1)
        return cls(*(torch.zeros(shape[:n], dtype=torch.float64, device=device) for n in (0, 2, 3)))


@dataclass(frozen=True, eq=False)
class DurationStats(Statistics):
    """The visits to each of ``P`` states.

    Attributes:
        histogram: ``(P, 128)``, visits by their length less one.
        frames: ``(P,)``, the visits' total length.
    """

    histogram: Tensor
    frames: Tensor

    @classmethod
    def zeros(cls, num_states: int, device: torch.device) -> Self:
        histogram = torch.zeros(num_states, LONGEST_COUNTED, dtype=torch.float64, device=device)
        return cls(histogram, histogram.sum(1))

    @classmethod
    def from_paths(
        cls, columns: Tensor, durations: Tensor, num_states: int, weights: Tensor | None = None
    ) -> Self:
        """Count the visits in ``Paths.columns`` and ``Paths.durations``, weighted by frame."""
        ends = (durations > 0).double() * (1 if weights is None else weights)
        columns, ends = columns.clamp(min=0).flatten(), ends.flatten()
        cells = columns * LONGEST_COUNTED + durations.flatten().clamp(1, LONGEST_COUNTED) - 1
        return cls(
            ends.new_zeros(num_states * LONGEST_COUNTED)
            .index_add(0, cells, ends)
            .view(num_states, -1),
            ends.new_zeros(num_states).index_add(0, columns, ends * durations.flatten()),
        )

    @classmethod
    def from_gradients(cls, table: Tensor, tails: Tensor) -> Self:
        """Read a search's gradients. Visits that outlast the table count in its last bin."""
        table = table.double()
        lengths = torch.arange(1, table.shape[1] + 1, device=table.device)
        histogram = table.new_zeros(len(table), LONGEST_COUNTED)
        histogram.index_add_(1, lengths.clamp(max=LONGEST_COUNTED) - 1, table)
        return cls(histogram, (table * lengths).sum(1) + tails)

    @property
    def visits(self) -> Tensor:
        return self.histogram.sum(1)

    @property
    def mean(self) -> Tensor:
        """``(P,)``; 1 for a state that was never visited."""
        return (self.frames / self.visits.clamp(min=1e-10)).clamp(min=1)

    @property
    def variance(self) -> Tensor:
        lengths = torch.arange(1, LONGEST_COUNTED + 1, device=self.frames.device)
        squares = (lengths - self.mean[:, None]).square()
        return (self.histogram * squares).sum(1) / self.visits.clamp(min=1e-10)

    def quantile(self, share: float) -> Tensor:
        """The shortest length that covers ``share`` of each state's visits, ``(P,)``."""
        target = self.visits[:, None] * min(max(share, 1e-9), 1 - 1e-9)
        return 1 + (self.histogram.cumsum(1) < target).sum(1)
