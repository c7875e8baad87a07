"""What a row is, and the tools that it measures with.

To add a row, write a generator that takes a :class:`Bench` and yields each :class:`Result`,
decorate it with :func:`row`, and import its module in ``benchmarks/rows/__init__.py``.
"""

import ctypes
import gc
import math
import re
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import torch

Work = Callable[[], Any]
Size = TypeVar("Size")

_ROUNDS = 5
_TURN_SECONDS = 0.06
# Work that takes this long is timed only twice.
_LONG_SECONDS = 0.5


class Unavailable(Exception):
    """A row cannot run here. The message says what it lacks."""


class Disagreement(Exception):
    """The contenders gave different answers, so their times mean nothing."""


@dataclass(frozen=True)
class Cost:
    """The best time of a piece of work, and the most memory that it added. NaN is unknown."""

    seconds: float = math.nan
    bytes: float = math.nan


@dataclass(frozen=True)
class Result:
    """One line of the report.

    Attributes:
        work: What adaptkit did.
        beside: What that is compared with.
        kind: ``faster`` is their time over ours, and should reach the target. ``time`` and
            ``memory`` are ours over theirs, ``megabytes`` is our memory less theirs, and
            ``seconds`` is ours alone: these should stay under it.
    """

    work: str
    ours: Cost
    beside: str = ""
    theirs: Cost = Cost()
    target: float | None = None
    kind: str = "faster"

    @property
    def figure(self) -> float:
        if self.kind == "seconds":
            return self.ours.seconds
        if self.kind == "megabytes":
            return (self.ours.bytes - self.theirs.bytes) / 1e6
        if self.kind == "memory":
            return self.ours.bytes / self.theirs.bytes if self.theirs.bytes else math.nan
        ratio = self.ours.seconds / self.theirs.seconds
        return 1 / ratio if self.kind == "faster" else ratio

    @property
    def met(self) -> bool | None:
        if self.target is None or math.isnan(self.figure):
            return None
        return self.figure >= self.target if self.kind == "faster" else self.figure <= self.target


@dataclass(frozen=True)
class Bench:
    """The conditions of a run.

    Attributes:
        device: For adaptkit, and for the peers that are written in torch.
        corpora: The folder that holds ``an4/`` and ``lm/``.
        tiny: Check the answers on very small work, and measure nothing.
        clock: Wall time by default.
        librispeech: The folder that holds ``train-clean-5/``.
        model: A model of that speech, to use instead of training one.
        speechocean: The folder of speechocean762.
    """

    device: torch.device
    corpora: Path | None = None
    tiny: bool = False
    clock: Callable[[], float] = time.perf_counter
    librispeech: Path | None = None
    model: Path | None = None
    speechocean: Path | None = None

    def size(self, full: Size, tiny: Size) -> Size:
        return tiny if self.tiny else full

    def race(self, *contenders: Work) -> list[Cost]:
        """Each one's cost. They take turns, so that a busy spell on the machine hits them all."""
        if self.tiny:
            for work in contenders:
                work()
            return [Cost()] * len(contenders)
        best = [math.inf] * len(contenders)
        for turn in range(_ROUNDS):
            for number, work in enumerate(contenders):
                spent = 0.0
                while spent < _TURN_SECONDS and (turn < 2 or best[number] < _LONG_SECONDS):
                    seconds = self.time(work)
                    best[number], spent = min(best[number], seconds), spent + seconds
        return [Cost(t, self._memory(work)) for t, work in zip(best, contenders, strict=True)]

    def fastest(self, settings: Mapping[str, Work]) -> str:
        """The name of the quickest way to do one job."""
        return min(settings, key=lambda name: min(self.time(settings[name]) for _ in range(2)))

    def time(self, work: Work) -> float:
        self._wait()
        start = self.clock()
        work()
        self._wait()
        return self.clock() - start

    def _wait(self) -> None:
        if self.device.type != "cpu":
            torch.accelerator.synchronize(self.device)

    def _memory(self, work: Work) -> float:
        """The rise in resident memory, which only Linux tells, plus that in the GPU's."""
        from adaptkit.search.cpu import arena

        arena.trim(kept=0)  # The workspace that is kept from call to call must count too.
        gc.collect()
        try:
            ctypes.CDLL("libc.so.6").malloc_trim(0)
            Path("/proc/self/clear_refs").write_text("5")  # The peak starts again from here.
        except OSError:
            return math.nan
        before = peak_resident_bytes()
        if self.device.type == "cuda":
            torch.cuda.reset_peak_memory_stats(self.device)
            before += torch.cuda.memory_allocated(self.device)
        work()
        peak = peak_resident_bytes()
        if self.device.type == "cuda":
            peak += torch.cuda.max_memory_allocated(self.device)
        return max(peak - before, 0)


def peak_resident_bytes() -> float:
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return 1024 * int(found[1]) if found else math.nan


def agree(what: str, ours: Any, theirs: Any, tolerance: float = 1e-4) -> None:
    """Insist that two answers are the same, to a share of the larger of 1 and their size."""
    ours, theirs = (torch.as_tensor(answer).detach().cpu().double() for answer in (ours, theirs))
    if ours.shape != theirs.shape or not torch.allclose(ours, theirs, tolerance, tolerance):
        raise Disagreement(f"{what} differ")


Row = Callable[[Bench], Iterator[Result]]
ROWS: dict[str, Row] = {}


def row(function: Row) -> Row:
    """Register a row under its function's name. Its docstring is its help."""
    ROWS[function.__name__] = function
    return function
