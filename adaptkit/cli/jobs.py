"""Running a command under Hydra, once or as a sweep."""

import argparse
import importlib
import logging
import math
import os
import re
import sys
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from adaptkit.cli import console, interrupts, outputs, overrides, settings, sweeps, usage
from adaptkit.errors import AdaptkitError
from adaptkit.files import noting_reads

_MISTAKES = (AdaptkitError, HydraException, OmegaConfBaseException, OSError)


def launch(command: str, words: Sequence[str]) -> None:
    """Exit with 1 and a short message at a user's mistake. Only a bug gives a traceback."""
    os.environ["HYDRA_FULL_ERROR"] = "1"
    with _exit_at_mistakes():
        words = overrides.for_hydra(overrides.completed(command, words))
        with _hydra_arguments([*words, f"--config-name={command}"]):
            hydra.main("pkg://adaptkit.conf", version_base="1.3")(_job)()


@contextmanager
def _hydra_arguments(words: Sequence[str]) -> Iterator[None]:
    """Let Hydra build its parser, and have that read ``words``."""
    given, sys.argv = sys.argv, ["adaptkit", *words]
    # One of Hydra's help texts is a lazy object, which Python 3.14's check of them refuses.
    parser: Any = argparse.ArgumentParser
    parser._check_help = lambda self, action: None
    try:
        yield
    finally:
        sys.argv = given
        del parser._check_help  # Uncovers the inherited method.


@contextmanager
def _exit_at_mistakes() -> Iterator[None]:
    try:
        yield
    except _MISTAKES as error:
        console.complain(_explained(error))
        sys.exit(1)
    except KeyboardInterrupt as stop:
        sys.exit(143 if isinstance(stop, interrupts.Terminated) else 130)


def _job(config: DictConfig) -> float:
    """Give a sweeper the command's first figure."""
    job = HydraConfig.get()
    if job.mode != RunMode.MULTIRUN:
        with _exit_at_mistakes(), console.reporting():
            _execute(config)
        return 0.0
    folder, figures, failure = Path(job.runtime.output_dir), {}, None
    log = folder / "job.log"
    try:
        with console.reporting(logging.FileHandler(log, "w", encoding="utf-8")):
            sweeps.separate_output(config, job)
            figures = _execute(config)
    except Exception as error:
        mistake = isinstance(error, _MISTAKES)
        failure = _explained(error) if mistake else f"{type(error).__name__}: {error}"
        details = failure if mistake else traceback.format_exc()
        console.complain(f"job {job.job.num}: {details}")
        with log.open("a", encoding="utf-8") as file:
            print(f"error: {details}", file=file)
    sweeps.record(folder, job, figures, failure)
    return math.inf if failure else next(iter(figures.values()), 0.0)


def _execute(config: DictConfig) -> dict[str, float]:
    job = HydraConfig.get()
    # Last on the path, so that a file here can be a _target_ but cannot hide a library.
    if job.runtime.cwd not in sys.path:
        sys.path.append(job.runtime.cwd)
    command = str(job.job.config_name)
    function = getattr(importlib.import_module(f"adaptkit.cli.{command}"), command)
    arguments = settings.arguments(config, function, job.overrides.task)
    outputs.check_output(command, settings.flattened(arguments))
    with noting_reads(), interrupts.terminable():
        return function(**arguments)


def _explained(error: BaseException) -> str:
    if isinstance(error, AdaptkitError):
        return str(error)
    if isinstance(error, OSError) and not isinstance(error, HydraException):
        return f"{error.filename}: {error.strerror}." if error.filename else str(error)
    first = str(error).strip().partition("\n")[0]
    if isinstance(error, OverrideParseException):
        return f"{error.override} cannot be parsed. Put the value in quotes: key=\"'value'\"."
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.rpartition("/")
        known = error.options or (usage.choices(group) if group == "method" else ())
        return f"There is no {group} {name!r}. Choose from {', '.join(known)}."
    if unknown := re.match(r"Could not override '([^']+)'", first):
        return f"There is no setting {unknown[1]}. See --help, and --cfg job for the full list."
    if first.startswith("Ambiguous value"):
        return f"{first} is a list of values. Add -m to sweep over them."
    return first
