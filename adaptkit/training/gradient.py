"""Gradient descent on any module and any objective."""

import logging
import math
import random
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor, distributed, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from adaptkit.checks import check_count, check_number
from adaptkit.errors import InputError, TrainingError
from adaptkit.models.statistics import all_reduce
from adaptkit.progress import track
from adaptkit.training import processes
from adaptkit.training.metrics import Metrics
from adaptkit.training.run import TrainingRun
from adaptkit.training.snapshots import read_snapshot, write_snapshot
from adaptkit.training.variables import Variables

logger = logging.getLogger(__name__)

Item = TypeVar("Item")
Yielded = TypeVar("Yielded", covariant=True)

# An epoch that takes longer than this is also checkpointed on the way.
_CHECKPOINT_SECONDS = 600.0


class Batches(Protocol[Yielded]):
    """A list, a ``FeatureLoader``, ``TrainingData``, ``Alignments`` or the like."""

    def __len__(self) -> int: ...

    def __getitem__(self, index: int, /) -> Yielded: ...


class Outcome(NamedTuple):
    """The epoch whose parameters were kept (0 for the first ones), and the loss that chose it."""

    epoch: int
    loss: float


@dataclass(kw_only=True)
class GradientTrainer:
    """Minimises an objective, in one process or in all of ``torchrun``'s.

    Args:
        optimizer: Makes the optimiser, given the parameters.
        schedule: Makes the learning-rate schedule, given the optimiser. It steps once an epoch.
        epochs: The most passes over the data.
        patience: Stop after this many epochs with no better validation loss. ``None`` never does.
        clip: The gradient's greatest norm, or ``None``.
        accumulate: Batches that each process takes for one step. Two processes with 1 give the
            result of one process with 2.
        variance_scaled: GPD's step. The optimiser sees a Gaussian mixture as its change since the
            start, with means in standard deviations. So SGD moves a mean by its gradient times
            its variance, and weight decay pulls towards the starting model.
        mixed_precision: On a GPU, autocast to bfloat16, or else to float16 with loss scaling.
    """

    optimizer: Callable[..., Optimizer] = partial(torch.optim.Adam, lr=1e-3)  # noqa: RUF009
    schedule: Callable[[Optimizer], LRScheduler] | None = None
    epochs: int = 10
    patience: int | None = 3
    clip: float | None = None
    accumulate: int = 1
    variance_scaled: bool = True
    mixed_precision: bool = True

    def __post_init__(self) -> None:
        check_count("epochs", self.epochs, least=0)
        check_count("accumulate", self.accumulate)
        if self.patience is not None:
            check_count("patience", self.patience)
        if self.clip is not None:
            check_number("clip", self.clip)
        if not callable(self.optimizer) or not (self.schedule is None or callable(self.schedule)):
            raise InputError(
                "optimizer and schedule must be factories, such as "
                "partial(torch.optim.SGD, lr=0.1), or a _target_ with _partial_: true."
            )

    def fit(
        self,
        module: nn.Module,
        batches: Batches[Item],
        objective: Callable[[Item], Tensor],
        run: TrainingRun | None = None,
        *,
        validation: Batches[Item] | None = None,
        criterion: Callable[[Item], Tensor] | None = None,
        stage: str = "gradient",
    ) -> Outcome:
        """Train ``module`` in place, and leave it in evaluation mode at its best epoch.

        Args:
            module: Its parameters that require gradients are trained.
            batches: This process's share, as ``run.data`` gives it. Their order is shuffled.
            objective: Gives a batch's losses, one for each utterance, frame or whatever else is
                to count equally. Their mean is minimised. Torch's generator is seeded for each
                batch, so what is drawn from it is drawn again after a resume.
            run: Gives the seed, takes the metrics and, within a ``run.step``, keeps a checkpoint
                from which the same call resumes.
            validation: This process's share of other batches. Without any, the last epoch is kept.
            criterion: Takes the place of ``objective`` in validation.
            stage: Names the metrics and the progress bar.
        """
        descent = _Descent(self, module, batches, objective, run, stage)
        held_out: Batches[Item] = [] if validation is None else validation
        devices = [descent.device] if descent.device.type == "cuda" else []
        try:
            with torch.random.fork_rng(devices):
                return descent.descend(partial(descent.validate, held_out, criterion or objective))
        finally:
            module.zero_grad()
            module.eval()


class _Descent(Generic[Item]):
    """The state of one ``fit``.

    Gradients are summed over the processes here, not by ``DistributedDataParallel``: an objective
    need not go through ``module.forward``, and a process may have no batch for a step.
    """

    def __init__(
        self,
        settings: GradientTrainer,
        module: nn.Module,
        batches: Batches[Item],
        objective: Callable[[Item], Tensor],
        run: TrainingRun | None,
        stage: str,
    ) -> None:
        self.settings, self.module, self.stage = settings, module, stage
        self.batches, self.objective = batches, objective
        self.seed, self.metrics = (0, Metrics(None)) if run is None else (run.seed, run.metrics)
        self.first_row = len(self.metrics.rows)
        self.path: Path | None = None
        if run is not None and run.checkpoint is not None:
            # One step may fit several times, and each fit starts at another row.
            self.path = run.checkpoint.with_name(f"{run.checkpoint.name}-{self.first_row}")

        _broadcast([*module.parameters(), *module.buffers()])
        self.variables = Variables(module, settings.variance_scaled)
        self.device = self.variables.tensors[0].device
        self.optimizer = settings.optimizer(self.variables.tensors)
        self.schedule = None if settings.schedule is None else settings.schedule(self.optimizer)
        self.half = _half_precision(self.device) if settings.mixed_precision else None
        self.scaler = torch.amp.GradScaler(self.device.type, enabled=self.half == torch.float16)

        counts = torch.zeros(processes.count(), device=self.device)
        counts[processes.rank()] = len(batches)
        self.steps = math.ceil(all_reduce(counts).max().item() / settings.accumulate)
        if not self.steps:
            raise InputError(f"There are no batches to train {stage} on.")

        self.history: list[float] = []  # Each finished epoch's deciding loss, from epoch 0.
        self.position, self.sums = 0, [0.0, 0.0]  # Steps into this epoch; their loss and items.
        self.best_epoch, self.best = 0, dict[str, Tensor]()
        self.saved_at, self.reached = time.monotonic(), False

    def descend(self, validate: Callable[[], float | None]) -> Outcome:
        if not self._resume():
            self._end_epoch(validate(), {})
        patience = self.settings.patience or math.inf
        while len(self.history) <= min(self.settings.epochs, self.best_epoch + patience):
            values = self._epoch()
            self._end_epoch(validate(), values)
        if self.best:
            self.module.load_state_dict(self.best)
        return Outcome(self.best_epoch, self.history[self.best_epoch])

    @torch.no_grad()
    def validate(self, batches: Batches[Item], criterion: Callable[[Item], Tensor]) -> float | None:
        self.module.eval()
        sums = torch.zeros(2, dtype=torch.float64, device=self.device)
        for index in track(range(len(batches)), "Validating") if len(batches) else ():
            self._seed(0, index)
            with self._autocast():
                losses = criterion(batches[index])
            sums[0] += losses.double().sum()
            sums[1] += losses.numel()
        total, count = all_reduce(sums).tolist()
        if not math.isfinite(total):
            raise self._failure(f"the validation loss is {total}")
        return total / count if count else None

    def _epoch(self) -> dict[str, float]:
        epoch, rate = len(self.history), float(self.optimizer.param_groups[0]["lr"])
        order = random.Random(f"{self.seed} {epoch}").sample(range(self.steps), self.steps)
        self.module.train()
        for group in track(order[self.position :], f"{self.stage}, epoch {epoch}"):
            self._step(group)
            self.position += 1
            if time.monotonic() - self.saved_at > _CHECKPOINT_SECONDS:
                self._save()
        (total, count), self.position, self.sums = self.sums, 0, [0.0, 0.0]
        if not count:
            raise InputError(f"Nothing in the data is usable for training {self.stage}.")
        if not all_reduce(torch.tensor(float(self.reached), device=self.device)):
            raise InputError(
                f"The objective of {self.stage} does not depend on the module's parameters. "
                "Compute it from the module that is being trained, with gradients on."
            )
        # As under DistributedDataParallel, process 0's running statistics are the model's.
        _broadcast(list(self.module.buffers()))
        return {"loss": total / count, "learning_rate": rate}

    def _step(self, group: int) -> None:
        results: list[tuple[float, float]] = []

        def closure() -> float:
            results.append(self._differentiate(group))
            return results[-1][0] / max(results[-1][1], 1)

        if self.scaler.is_enabled():
            closure()
            self.scaler.step(self.optimizer)
            self.scaler.update()
        else:
            self.optimizer.step(closure)
        self.variables.publish()
        self.sums = [old + new for old, new in zip(self.sums, results[0], strict=True)]

    def _differentiate(self, group: int) -> tuple[float, float]:
        """Set the gradient of one step's mean loss, and give the losses' sum and number."""
        self.variables.publish()  # An optimiser with a line search moves between calls.
        self.module.zero_grad()
        size, seen = self.settings.accumulate, []
        sums = torch.zeros(2, dtype=torch.float64, device=self.device)
        for index in range(group * size, min((group + 1) * size, len(self.batches))):
            self._seed(len(self.history), index)
            batch = self.batches[index]
            with self._autocast():
                losses = self.objective(batch)
            total = losses.sum(dtype=torch.promote_types(losses.dtype, torch.float32))
            if total.requires_grad:
                self.scaler.scale(total).backward()
            sums[0] += total.detach()
            sums[1] += losses.numel()
            seen.append((index, getattr(batch, "batch", batch), total.detach()))
        loss, count = all_reduce(sums).tolist()
        if not math.isfinite(loss):
            places = [_describe(index, batch) for index, batch, own in seen if not own.isfinite()]
            raise self._failure(f"the loss is {loss} on {'; '.join(places) or 'another process'}")
        self.reached = self.reached or any(p.grad is not None for p in self.module.parameters())
        self.variables.collect_gradients(1 / max(count, 1))
        if self.scaler.is_enabled():
            self.scaler.scale(sums)  # A process with no batch yet has not started its scaler.
            self.scaler.unscale_(self.optimizer)
        elif name := self.variables.broken_gradient():
            raise self._failure(f"the loss is finite, but the gradient of {name} is not")
        if self.settings.clip is not None:
            nn.utils.clip_grad_norm_(self.variables.tensors, self.settings.clip)
        return loss, count

    def _end_epoch(self, validation: float | None, values: dict[str, float]) -> None:
        epoch = len(self.history)
        if broken := self._broken_parameters():
            raise self._failure(f"a step ruined {broken[0]}")
        self.history.append(values.get("loss", math.inf) if validation is None else validation)
        if validation is None:
            self.best_epoch = epoch
        else:
            values = values | {"validation": validation}
            if epoch == 0 or validation < self.history[self.best_epoch]:
                state = self.module.state_dict()
                self.best_epoch, self.best = epoch, {k: v.clone() for k, v in state.items()}
        if values:
            self.metrics.log(self.stage, epoch=epoch, **values)
        if epoch:
            self._advance_schedule(self.history[-1])
        self._save()

    def _advance_schedule(self, loss: float) -> None:
        if isinstance(self.schedule, ReduceLROnPlateau):
            self.schedule.step(loss)
        elif self.schedule is not None:
            self.schedule.step()

    def _save(self) -> None:
        self.saved_at = time.monotonic()
        if self.path is None or processes.rank() != 0:
            return
        state = {name: getattr(self, name) for name in _PROGRESS}
        state |= {name: getattr(self, name).state_dict() for name in _STATEFUL}
        write_snapshot(self.path, state | {"rows": self.metrics.rows[self.first_row :]})

    def _resume(self) -> bool:
        state = read_snapshot(self.path) if self.path is not None and self.path.exists() else None
        processes.wait_for_all()  # All must have looked before process 0 writes.
        if state is None:
            return False
        # Schedules keep functions among their state, so they are replayed rather than stored.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            for loss in state["history"][1:]:
                self._advance_schedule(loss)
        for name in _PROGRESS:
            setattr(self, name, state[name])
        for name in _STATEFUL:
            getattr(self, name).load_state_dict(state[name])
        self.metrics.extend(state["rows"])
        self.reached = self.position > 0
        logger.info("Resuming %s after epoch %d.", self.stage, len(self.history) - 1)
        return True

    def _seed(self, epoch: int, index: int) -> None:
        """Seed by the batch's place among all processes' batches, whoever holds it."""
        place = index * processes.count() + processes.rank()
        seed = random.Random(f"{self.seed} {self.first_row} {epoch} {place}").getrandbits(63)
        torch.default_generator.manual_seed(seed)
        if self.device.type == "cuda":
            torch.cuda.default_generators[self.device.index].manual_seed(seed)

    def _autocast(self) -> torch.autocast:
        kind = "cpu" if self.half is None else self.device.type
        return torch.autocast(kind, self.half, enabled=self.half is not None)

    def _broken_parameters(self) -> list[str]:
        return [name for name, value in self.module.named_parameters() if value.isnan().any()]

    def _failure(self, what: str) -> TrainingError:
        cure = "Lower the learning rate, set clip, or check the data."
        if broken := self._broken_parameters():
            cure = f"There is NaN in {', '.join(broken)}. Lower the learning rate or set clip."
        return TrainingError(
            f"In epoch {len(self.history)} of {self.stage}, {what}. {cure} "
            "Training stopped, and saved no model."
        )


_PROGRESS = ("history", "position", "sums", "best_epoch", "best")
_STATEFUL = ("module", "variables", "optimizer", "scaler")


def _half_precision(device: torch.device) -> torch.dtype | None:
    if device.type != "cuda":
        return None
    native = torch.cuda.is_bf16_supported(including_emulation=False)
    return torch.bfloat16 if native else torch.float16


def _broadcast(tensors: list[Tensor]) -> None:
    for tensor in tensors if processes.count() > 1 else ():
        shared = tensor.detach().contiguous()
        distributed.broadcast(shared, 0)
        tensor.detach().copy_(shared)


def _describe(index: int, batch: Any) -> str:
    names = ", ".join(utterance.id for utterance in getattr(batch, "utterances", ()))
    return f"batch {index} ({names})" if names else f"batch {index}"
