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
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor, distributed, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from adaptkit import processes
from adaptkit.checks import check_count, check_number
from adaptkit.errors import InputError, TrainingError
from adaptkit.models.statistics import all_reduce
from adaptkit.progress import track
from adaptkit.training.descent.gradient_step import Batches, NotFinite, Objective, Stepper
from adaptkit.training.descent.snapshots import read_snapshot, write_snapshot
from adaptkit.training.descent.variables import Variables
from adaptkit.training.metrics import Metrics
from adaptkit.training.run import TrainingRun

logger = logging.getLogger(__name__)

Item = TypeVar("Item")

# An epoch that takes longer than this is also checkpointed on the way.
_CHECKPOINT_SECONDS = 600.0
# How many batches are announced before they are needed.
_AHEAD = 2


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
        objective: Objective[Item],
        run: TrainingRun | None = None,
        *,
        validation: Batches[Item] | None = None,
        criterion: Objective[Item] | None = None,
        stage: str = "gradient",
        seed: int = 0,
    ) -> Outcome:
        """Train ``module`` in place, and leave it in evaluation mode at its best epoch.

        Args:
            module: Its parameters that require gradients are trained.
            batches: This process's share, as ``run.data`` gives it. Their order is shuffled.
            objective: Gives a batch's losses, one for each utterance, frame or whatever else is
                to count equally; or ``MaskedLosses``. Their mean is minimised. Torch's generator
                is seeded for each batch, so what is drawn from it is drawn again after a resume.
            run: Gives the seed, takes the metrics and, within a ``run.step``, keeps a checkpoint
                from which the same call resumes.
            validation: This process's share of other batches. Without any, the last epoch is kept.
            criterion: Takes the place of ``objective`` in validation.
            stage: Names the metrics and the progress bar.
            seed: Serves where there is no ``run``.
        """
        descent = _Descent(self, module, batches, objective, run, stage, seed)
        held_out: Batches[Item] = [] if validation is None else validation
        devices = [descent.device] if descent.device.type == "cuda" else []
        try:
            with torch.random.fork_rng(devices):
                return descent.descend(partial(descent.validate, held_out, criterion or objective))
        finally:
            module.zero_grad()
            module.eval()


class _Descent(Generic[Item]):
    """The state of one ``fit``."""

    def __init__(
        self,
        settings: GradientTrainer,
        module: nn.Module,
        batches: Batches[Item],
        objective: Objective[Item],
        run: TrainingRun | None,
        stage: str,
        seed: int,
    ) -> None:
        self.settings, self.module, self.stage = settings, module, stage
        self.size = len(batches)
        self.seed, self.metrics = (seed, Metrics(None)) if run is None else (run.seed, run.metrics)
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
        half = _half_precision(self.device) if settings.mixed_precision else None
        place = f"{self.seed} {self.first_row}"
        self.stepper = Stepper(module, self.variables, batches, objective, half, place)

        counts = torch.zeros(processes.count(), device=self.device)
        counts[processes.rank()] = len(batches)
        self.steps = math.ceil(all_reduce(counts).max().item() / settings.accumulate)
        if not self.steps:
            raise InputError(f"There are no batches to train {stage} on.")

        self.history: list[float] = []  # Each finished epoch's deciding loss, from epoch 0.
        self.position, self.sums = 0, [0.0, 0.0]  # Steps into this epoch; their loss and items.
        self.best_epoch, self.best = 0, dict[str, Tensor]()
        self.saved_at = time.monotonic()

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
    def validate(self, batches: Batches[Item], criterion: Objective[Item]) -> float | None:
        self.module.eval()
        sums = torch.zeros(2, dtype=torch.float64, device=self.device)
        for index in track(range(len(batches)), "Validating") if len(batches) else ():
            self.stepper.seed(0, index)
            self.stepper.total(criterion, batches[index], sums)
        total, count = all_reduce(sums).tolist()
        if not math.isfinite(total):
            raise self._failure(f"the validation loss is {total}")
        return total / count if count else None

    def _epoch(self) -> dict[str, float]:
        epoch, rate = len(self.history), float(self.optimizer.param_groups[0]["lr"])
        order = random.Random(f"{self.seed} {epoch}").sample(range(self.steps), self.steps)
        self.module.train()
        size = self.settings.accumulate
        groups = [range(self.size)[step * size : (step + 1) * size] for step in order]
        for step in track(range(self.position, self.steps), f"{self.stage}, epoch {epoch}"):
            coming = [index for group in groups[step + 1 : step + 1 + _AHEAD] for index in group]
            self._step(groups[step], coming[:_AHEAD])
            self.position += 1
            if time.monotonic() - self.saved_at > _CHECKPOINT_SECONDS:
                self._save()
        (total, count), self.position, self.sums = self.sums, 0, [0.0, 0.0]
        if not count:
            raise InputError(f"Nothing in the data is usable for training {self.stage}.")
        if not all_reduce(torch.tensor(float(self.stepper.reached), device=self.device)):
            raise InputError(
                f"The objective of {self.stage} does not depend on the module's parameters. "
                "Compute it from the module that is being trained, with gradients on."
            )
        # As under DistributedDataParallel, process 0's running statistics are the model's.
        _broadcast(list(self.module.buffers()))
        return {"loss": total / count, "learning_rate": rate}

    def _step(self, indices: range, coming: list[int]) -> None:
        results: list[tuple[float, float]] = []

        def closure() -> float:
            results.append(self.stepper.differentiate(len(self.history), indices, coming))
            if self.settings.clip is not None:
                nn.utils.clip_grad_norm_(self.variables.tensors, self.settings.clip)
            return results[-1][0] / max(results[-1][1], 1)

        try:
            self.optimizer.step(closure)
        except NotFinite as error:
            raise self._failure(str(error)) from None
        self.variables.publish()
        self.sums = [old + new for old, new in zip(self.sums, results[0], strict=True)]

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
        self.stepper.reached = self.position > 0
        logger.info("Resuming %s after epoch %d.", self.stage, len(self.history) - 1)
        return True

    def _broken_parameters(self) -> list[str]:
        return [name for name, value in self.module.named_parameters() if value.isnan().any()]

    def _failure(self, what: str) -> TrainingError:
        cure = "Lower the learning rate, set clip, or check the data."
        if self.stepper.half == torch.float16:
            cure = "Lower the learning rate, check the data, or set mixed_precision=false."
        if broken := self._broken_parameters():
            cure = f"There is NaN in {', '.join(broken)}. Lower the learning rate or set clip."
        return TrainingError(
            f"In epoch {len(self.history)} of {self.stage}, {what}. {cure} "
            "Training stopped, and saved no model."
        )


_PROGRESS = ("history", "position", "sums", "best_epoch", "best")
_STATEFUL = ("module", "variables", "optimizer", "stepper")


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
