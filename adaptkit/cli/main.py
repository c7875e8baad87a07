"""The ``adaptkit`` command. Help is answered before anything slow is imported."""

import atexit
import gc
import os
import sys
from collections.abc import Sequence

from adaptkit import __version__
from adaptkit.cli import usage


def main(arguments: Sequence[str] | None = None) -> None:
    command, *words = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if command in ("-h", "--help", "help"):
        print(usage.of(words[0]) if words and words[0] in usage.COMMANDS else usage.overview())
    elif command == "--version":
        print(f"adaptkit {__version__}")
    elif command not in usage.COMMANDS:
        sys.exit(f"error: there is no command {command!r}. Use {', '.join(usage.COMMANDS)}.")
    elif {"-h", "--help"} & set(words):
        print(usage.of(command))
    else:
        # Torch then asks for huge pages, and large tensors cost far fewer page faults.
        os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
        # oneDNN keeps convolutions for each length of input. Its 1,024 would take gigabytes.
        os.environ.setdefault("ONEDNN_PRIMITIVE_CACHE_CAPACITY", "64")
        if arguments is None:  # The process is ours.
            _collect_garbage_seldom()
        from adaptkit.cli.jobs import launch

        launch(command, words)


def _collect_garbage_seldom() -> None:
    """Searching the libraries' million objects for cycles would take much of a short command."""
    gc.set_threshold(100_000)
    atexit.register(_skip_last_collection)


def _skip_last_collection() -> None:
    if "triton" not in sys.modules:  # It would report each of its objects as a leak.
        gc.freeze()
