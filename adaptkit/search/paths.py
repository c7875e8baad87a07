"""What a best-path search returns."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional


class Paths(NamedTuple):
    """Best paths. The leading shape is ``(B,)`` from ``viterbi`` and ``(B, N)`` from ``nbest``.

    Integer entries are ``-1`` past an item's length, and throughout where there is no path.

    Attributes:
        score: ``(...)``, differentiable; ``-inf`` where there is no path.
        states: ``(..., T)`` int64, the state at each frame.
        columns: ``(..., T)`` int64, that state's column.
        arcs: ``(..., T + 1, K)`` int32, the arcs taken just before each frame and after the
            last, in order and padded on the left.
    """

    score: Tensor
    states: Tensor
    columns: Tensor
    arcs: Tensor

    @staticmethod
    def joined(batches: Sequence["Paths"], frames: int) -> "Paths":
        """Several results of ``viterbi`` as one batch of so many frames."""
        depth, rows = max(paths.arcs.shape[2] for paths in batches), []
        for score, states, columns, arcs in batches:
            pad = partial(functional.pad, pad=(0, spare := frames - states.shape[1]), value=-1)
            arcs = pad(arcs, pad=(depth - arcs.shape[2], 0, 0, spare))
            rows.append((score, pad(states), pad(columns), arcs))
        return Paths(*map(torch.cat, zip(*rows, strict=True)))

    @property
    def durations(self) -> Tensor:
        """``(..., T)`` int64: the length of each visit at its last frame, and 0 elsewhere."""
        crossed = self.arcs[..., -1] >= 0
        frames = torch.arange(self.states.shape[-1], device=crossed.device)
        began = torch.where(crossed[..., :-1], frames, 0).cummax(-1).values
        return torch.where(crossed[..., 1:], frames + 1 - began, 0)
