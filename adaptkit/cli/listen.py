"""``adaptkit listen``."""

import json
import logging
import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from io import BufferedReader
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np

from adaptkit.cli import interrupts
from adaptkit.cli.console import show
from adaptkit.cli.loading import ModelSettings, SearchSettings, WordSettings, one_profile
from adaptkit.cli.profile_folder import ProfileFolder
from adaptkit.data.formats.timed_text import word_rows
from adaptkit.data.sound import live
from adaptkit.errors import InputError
from adaptkit.recognition import Heard

if TYPE_CHECKING:
    from adaptkit.adaptation import Adaptation

logger = logging.getLogger(__name__)


def listen(
    model: ModelSettings,
    words: WordSettings,
    search: SearchSettings,
    data: Path | None,
    rate: int,
    profiles: Path | None,
    speaker: str | None,
    out: Path | None,
    pause: float | None,
    method: "Adaptation | None" = None,
) -> dict[str, float]:
    if out is not None and method is None:
        raise InputError("out= is where an adapted profile goes, so give a method too.")
    target = method and (out or profiles)
    folder = ProfileFolder(target, profiles) if target else None
    name, profile = one_profile(profiles, speaker, may_be_new=method is not None)
    with ExitStack() as stack:
        rate, pieces = _source(data, rate, stack)
        recognizer = search.apply(words.recognizer(model.open(), Path("guesses.txt")))
        recognizer = recognizer.expecting(words.read_words())
        stream = method and method.stream(recognizer, profile or name)
        listener = recognizer.listen(rate, pause, name)
        listener.recognizer = stream.recognizer if stream else recognizer.adapted(profile)
        listener.prepare()
        count, saved = 0, profile.frames if profile else 0

        def save() -> None:
            nonlocal saved
            if stream and folder and (latest := stream.profile).frames:
                folder.save({name: latest}, unchanged=[name] * (latest.frames == saved))
                saved = latest.frames

        def handle(results: Iterable[Heard]) -> None:
            nonlocal count
            for heard in results:
                _print(heard)
                count += heard.final * len(heard.words)
                if stream and heard.utterance and heard.words and stream.learn(heard.utterance):
                    listener.recognizer = stream.recognizer
                    save()

        # One step at a time, so that an update serves the very next sentence.
        step = max(round(listener.step_seconds * rate), 1)
        for piece in _until_interrupted(pieces):
            for first in range(0, len(piece), step):
                handle(listener.feed(piece[first : first + step]))
        handle(listener.finish())
        save()
    if stream:
        logger.info("%s", stream.profile)
        if folder and saved:
            logger.info("The profile is in %s.", folder.folder)
    if not count:
        logger.warning("The sound has ended, and no word was heard in it.")
    return {"words": count}


def _source(data: Path | None, rate: int, stack: ExitStack) -> live.Source:
    if data is None:
        return live.from_microphone()
    if str(data) == "-":
        if sys.stdin.isatty():
            raise InputError("data=- reads samples from a pipe, and the input is a terminal.")
        return live.from_pipe(cast(BufferedReader, sys.stdin.buffer), rate)
    if data.is_fifo():
        return live.from_pipe(stack.enter_context(data.open("rb")), rate)
    return live.from_file(data)


def _until_interrupted(pieces: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
    """Ctrl-C or SIGTERM ends the sound. One that comes during the work waits until it is done."""
    try:
        for piece in pieces:
            with interrupts.deferred():
                yield piece
    except KeyboardInterrupt:
        return


def _print(heard: Heard) -> None:
    if not sys.stdout.isatty():
        row = {"text": heard.text, "final": heard.final}
        times = {"start": heard.start_seconds, "end": heard.end_seconds}
        words = {"words": word_rows(heard.word_intervals)} if heard.final else {}
        show(json.dumps(row | times | {"heard": heard.heard_seconds} | words))
    elif heard.final:
        print(f"\r\033[K{heard.text}", end="\n" if heard.words else "", flush=True)
    else:
        tail = heard.text[1 - shutil.get_terminal_size().columns :]
        print(f"\r\033[K\033[2m{tail}\033[0m", end="", flush=True)
