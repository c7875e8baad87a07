"""``h[t] = tanh(drive[t] + sum over d of W[d] h[t - d])``, compiled on the CPU."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from adaptkit.search.cpu.compiling import kernel


def recur(drive: Tensor, weights: Tensor) -> Tensor:
    """Run tanh units that hear themselves at several delays, starting from rest.

    Args:
        drive: ``(B, T, H)``, each unit's input from elsewhere. The result has the same shape.
        weights: ``(delays, H, H)``, from the row's unit to the column's, for delays from 1 up.
    """
    if not drive.is_cpu:
        return recur_in_torch(drive, weights)
    return _Recurrence.apply(drive.to(weights.dtype), weights)


def recur_in_torch(drive: Tensor, weights: Tensor) -> Tensor:
    """The same on any device, a frame at a time."""
    size, stacked = drive.shape[2], weights.flatten(0, 1)
    past, states = drive.new_zeros(len(drive), len(stacked)), []
    for frame in drive.unbind(1):
        states.append(torch.addmm(frame, past, stacked).tanh())
        past = torch.cat([states[-1], past[:, :-size]], 1)
    return torch.stack(states, 1)


class _Recurrence(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, drive: Tensor, weights: Tensor) -> Tensor:
        states = drive.detach().clone(memory_format=torch.contiguous_format)
        _forward(states.numpy(), weights.detach().contiguous().numpy())
        ctx.save_for_backward(states, weights)
        return states

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor | None]:
        states, weights = ctx.saved_tensors
        errors = gradient.clone(memory_format=torch.contiguous_format)
        _backward(errors.numpy(), states.detach().numpy(), weights.detach().mT.contiguous().numpy())
        if not ctx.needs_input_grad[1]:
            return errors, None
        by_delay = [
            states[:, :-delay].flatten(0, 1).T @ errors[:, delay:].flatten(0, 1)
            for delay in range(1, len(weights) + 1)
        ]
        return errors, torch.stack(by_delay)


_compiled = partial(kernel, fastmath={"contract", "reassoc"})


@_compiled
def _add_product(total: np.ndarray, vector: np.ndarray, matrix: np.ndarray) -> None:
    for row in range(len(vector)):
        value = vector[row]
        for column in range(len(total)):
            total[column] += value * matrix[row, column]


@_compiled
def _forward(states: np.ndarray, weights: np.ndarray) -> None:
    """Turn the drive into the states, in place."""
    for item in states:
        for frame in range(len(item)):
            now = item[frame]
            for back in range(min(len(weights), frame)):
                _add_product(now, item[frame - back - 1], weights[back])
            for unit in range(len(now)):
                now[unit] = 1 - 2 / (1 + np.exp(2 * now[unit]))  # Quicker than libm's tanh.


@_compiled
def _backward(errors: np.ndarray, states: np.ndarray, transposed: np.ndarray) -> None:
    """Turn the states' gradient into the drive's, in place."""
    frames = states.shape[1]
    for item in range(len(states)):
        for frame in range(frames - 1, -1, -1):
            now = errors[item, frame]
            for ahead in range(min(len(transposed), frames - 1 - frame)):
                _add_product(now, errors[item, frame + ahead + 1], transposed[ahead])
            for unit in range(len(now)):
                now[unit] *= 1 - states[item, frame, unit] ** 2
