"""One step of gradient descent, in which the host waits for the device only once."""

import math
import random
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor, nn

from adaptkit import processes
from adaptkit.models.statistics import all_reduce
from adaptkit.training.descent.variables import Variables

Item = TypeVar("Item")
Yielded = TypeVar("Yielded", covariant=True)

# Float16's loss scale starts high, falls until the gradient fits, and doubles after so many steps.
_FIRST_SCALE, _LEAST_SCALE, _GROWTH_STEPS = 2.0**16, 2.0**-12, 2000


class Batches(Protocol[Yielded]):
    """A list, a ``FeatureLoader``, ``TrainingData``, ``Alignments`` or the like.

    If it has a method ``prefetch(index)``, that is told which batches will soon be asked for.
    """

    def __len__(self) -> int: ...

    def __getitem__(self, index: int, /) -> Yielded: ...


class MaskedLosses(NamedTuple):
    """Losses of which only some count. Selecting those would make the host wait for a GPU."""

    values: Tensor
    mask: Tensor

    def mean(self) -> Tensor:
        return self.values.where(self.mask, 0).sum() / self.mask.sum().clamp(min=1)


Objective = Callable[[Item], Tensor | MaskedLosses]


class NotFinite(Exception):
    """A loss or a gradient is not finite. The message says which."""


class Stepper(Generic[Item]):
    """Computes the gradient of the mean loss of some batches, over all processes.

    Gradients are summed here, not by ``DistributedDataParallel``: an objective need not go through
    ``module.forward``, and a process may have no batch for a step. Float16's loss is scaled here
    too, since ``GradScaler`` takes no closure, and skips steps without a word.

    Attributes:
        reached: Whether any gradient has reached the module.
    """

    def __init__(
        self,
        module: nn.Module,
        variables: Variables,
        batches: Batches[Item],
        objective: Objective[Item],
        half: torch.dtype | None,
        seed: str,
    ) -> None:
        self.module, self.variables = module, variables
        self.batches, self.objective = batches, objective
        self.device, self.half, self.reached = variables.tensors[0].device, half, False
        self._scale, self._steps = _FIRST_SCALE if half == torch.float16 else 1.0, 0
        self._seed, self._generators = seed, [torch.default_generator]
        if self.device.type == "cuda":
            self._generators.append(torch.cuda.default_generators[self.device.index])
        self._loaded: dict[tuple[int, int], tuple[Item, list[Tensor]]] = {}

    def differentiate(
        self, epoch: int, indices: Sequence[int], coming: Sequence[int]
    ) -> tuple[float, float]:
        """Set the variables' gradients, and give the losses' sum and number.

        Args:
            epoch: Seeds what is drawn.
            indices: The batches of this step.
            coming: The next few. On a GPU they are loaded while it works on this step.
        """
        self.variables.publish()  # An optimiser with a line search moves between calls.
        while True:
            sums, seen = self._backward(epoch, indices, coming)
            self.variables.collect_gradients(1 / (self._scale * sums[1].clamp(min=1)))
            figures = torch.cat([sums, self.variables.gradient_sums().double()])
            if coming and self.device.type != "cpu" and (epoch, coming[0]) not in self._loaded:
                batch = self._load(epoch, coming[0])
                self._loaded = {
                    (epoch, coming[0]): (batch, [g.get_state() for g in self._generators])
                }
            loss, count, *gradients = figures.tolist()
            if not math.isfinite(loss):
                places = "; ".join(place for place, own in seen if not own.isfinite())
                raise NotFinite(f"the loss is {loss} on {places or 'another process'}")
            pairs = zip(self.variables.names, gradients, strict=True)
            if not (broken := [name for name, total in pairs if not math.isfinite(total)]):
                break
            if self.half != torch.float16 or self._scale <= _LEAST_SCALE:
                raise NotFinite(f"the loss is finite, but the gradient of {broken[0]} is not")
            self._scale, self._steps = self._scale / 4, 0
        self._steps += 1
        if self.half == torch.float16 and self._steps % _GROWTH_STEPS == 0:
            self._scale *= 2
        return loss, count

    def total(self, objective: Objective[Item], batch: Item, sums: Tensor) -> Tensor:
        """The sum of a batch's losses. That and their number are added to ``sums``."""
        kind = "cpu" if self.half is None else self.device.type
        with torch.autocast(kind, self.half, enabled=self.half is not None):
            losses = objective(batch)
        if isinstance(losses, MaskedLosses):
            sums[1].add_(losses.mask.sum())
            losses = losses.values.where(losses.mask, 0)
        else:
            sums[1].add_(losses.numel())
        sums[0].add_(losses.detach().sum(dtype=torch.float64))
        return losses.sum(dtype=torch.promote_types(losses.dtype, torch.float32))

    def seed(self, epoch: int, index: int) -> None:
        """Seed by the batch's place among all processes' batches, whoever holds it."""
        place = index * processes.count() + processes.rank()
        seed = random.Random(f"{self._seed} {epoch} {place}").getrandbits(63)
        for generator in self._generators:
            generator.manual_seed(seed)

    def state_dict(self) -> dict[str, Any]:
        return {"scale": self._scale, "steps": self._steps}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._scale, self._steps = state["scale"], state["steps"]

    def _backward(
        self, epoch: int, indices: Sequence[int], coming: Sequence[int]
    ) -> tuple[Tensor, list[tuple[str, Tensor]]]:
        self.module.zero_grad()
        sums, seen = torch.zeros(2, dtype=torch.float64, device=self.device), []
        order, prefetch = [*indices, *coming], getattr(self.batches, "prefetch", None)
        for place, index in enumerate(indices, 1):
            for later in order[place : place + len(coming) + 1] if prefetch else ():
                prefetch(later)  # type: ignore[misc]
            batch = self._load(epoch, index)
            total = self.total(self.objective, batch, sums)
            if total.requires_grad:
                (self._scale * total).backward()
            seen.append((_describe(index, getattr(batch, "batch", batch)), total.detach()))
        self.reached = self.reached or any(p.grad is not None for p in self.module.parameters())
        return all_reduce(sums), seen

    def _load(self, epoch: int, index: int) -> Item:
        """Whenever a batch is loaded, the generators go on from where its loading left them."""
        if (epoch, index) not in self._loaded:
            self.seed(epoch, index)
            return self.batches[index]
        batch, states = self._loaded.pop((epoch, index))
        for generator, state in zip(self._generators, states, strict=True):
            generator.set_state(state)
        return batch


def _describe(index: int, batch: Any) -> str:
    names = ", ".join(utterance.id for utterance in getattr(batch, "utterances", ()))
    return f"batch {index} ({names})" if names else f"batch {index}"
