"""Training metrics, as CSV and for TensorBoard."""

import csv
import importlib.util
import logging
import shutil
from pathlib import Path
from typing import Any

from adaptkit.files import atomic_file

logger = logging.getLogger(__name__)

Row = dict[str, Any]
TABLE, EVENTS = "metrics.csv", "tensorboard"


class Metrics:
    """Rows of ``stage``, ``step`` and numbers, mirrored in ``folder`` if there is one."""

    def __init__(self, folder: Path | None) -> None:
        self.rows: list[Row] = []
        self._folder, self._writer = folder, None
        if folder is not None and importlib.util.find_spec("tensorboard"):
            from torch.utils.tensorboard import SummaryWriter

            # A resumed run replays its rows, so the old events would count twice.
            shutil.rmtree(folder / EVENTS, ignore_errors=True)
            self._writer = SummaryWriter(folder / EVENTS)

    def log(self, stage: str, **values: float) -> None:
        """Add a row. Steps count up by themselves within a stage."""
        step = 1 + sum(row["stage"] == stage for row in self.rows)
        numbers = {name: float(value) for name, value in values.items()}
        logger.debug("%s %d: %s", stage, step, numbers)
        self.extend([{"stage": stage, "step": step, **numbers}])

    def extend(self, rows: list[Row]) -> None:
        self.rows += rows
        if self._folder is None:
            return
        names = dict.fromkeys(["stage", "step", *(name for row in self.rows for name in row)])
        with atomic_file(self._folder / TABLE) as path, path.open("w", newline="") as file:
            writer = csv.DictWriter(file, list(names))
            writer.writeheader()
            writer.writerows(self.rows)
        if self._writer is not None:
            for row in rows:
                for name in row.keys() - {"stage", "step"}:
                    self._writer.add_scalar(f"{row['stage']}/{name}", row[name], row["step"])

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close()


def read_metrics(folder: Path) -> list[Row]:
    """The rows that training left in a model's folder."""
    with (folder / TABLE).open(newline="") as file:
        return [
            {name: text if name == "stage" else float(text) for name, text in row.items() if text}
            for row in csv.DictReader(file)
        ]
