"""The tensors that an optimiser moves, and how a module's parameters follow from them."""

import torch
from torch import Tensor, nn

from adaptkit import processes
from adaptkit.errors import InputError
from adaptkit.models.statistics import all_reduce


class Variables:
    """A module's trainable parameters, as the optimiser is to see them.

    With ``variance_scaled``, a parameter among the emissions' ``step_units`` is
    ``start + unit * variable``. Every other parameter is its own variable.
    """

    def __init__(self, module: nn.Module, variance_scaled: bool) -> None:
        units: dict[Tensor, Tensor | float] = {}
        for part in module.modules() if variance_scaled else ():
            units |= getattr(part, "step_units", dict)()
        self._parameters = {n: p for n, p in module.named_parameters() if p.requires_grad}
        if not self._parameters:
            raise InputError(f"{type(module).__name__} has no parameter that requires a gradient.")
        self._frames = {
            name: (parameter.detach().clone(), units[parameter])
            for name, parameter in self._parameters.items()
            if parameter in units
        }
        self._variables = self._parameters | {
            name: nn.Parameter(torch.zeros_like(start)) for name, (start, _) in self._frames.items()
        }
        self.names, self.tensors = list(self._variables), list(self._variables.values())

    @torch.no_grad()
    def publish(self) -> None:
        """Bring the module up to date with the variables."""
        for name, (start, unit) in self._frames.items():
            self._parameters[name].copy_(start + unit * self._variables[name])

    def collect_gradients(self, factor: Tensor) -> None:
        """Give each variable its gradient, summed over the processes, times ``factor``."""
        # Zeros rather than None, or the result would depend on which process had which batch.
        gradients = [
            torch.zeros_like(parameter) if parameter.grad is None else parameter.grad
            for parameter in self._parameters.values()
        ]
        if processes.count() > 1:
            flat = all_reduce(torch.cat([gradient.flatten() for gradient in gradients]))
            totals = flat.split([*map(torch.numel, gradients)])
            for gradient, total in zip(gradients, totals, strict=True):
                gradient.copy_(total.view(gradient.shape))
        for (name, variable), gradient in zip(self._variables.items(), gradients, strict=True):
            unit = self._frames[name][1] if name in self._frames else 1.0
            variable.grad = gradient.mul_(factor * unit)

    def gradient_sums(self) -> Tensor:
        """One for each variable, which is finite if its gradient is."""
        return torch.stack([v.grad.sum() for v in self.tensors if v.grad is not None])

    def state_dict(self) -> dict[str, Tensor]:
        return {name: self._variables[name].detach() for name in self._frames}

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        for name, value in state.items():
            self._variables[name].detach().copy_(value)
