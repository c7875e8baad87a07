"""``adaptkit listen``."""

import json
import logging
import shutil
import signal
import sys
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from io import BufferedReader
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np

from adaptkit.cli.console import show
from adaptkit.cli.loading import Additions, open_profiles, open_recognizer, set_search
from adaptkit.data.formats.entries import some
from adaptkit.data.formats.timed_text import word_rows
from adaptkit.data.sound import live
from adaptkit.errors import InputError
from adaptkit.files import check_writable
from adaptkit.models import Profile, save_profiles
from adaptkit.recognition import Heard

if TYPE_CHECKING:
    from adaptkit.adaptation import Adaptation

logger = logging.getLogger(__name__)


def listen(
    model: Path,
    data: Path | None,
    rate: int,
    grammar: Path | None,
    profiles: Path | None,
    speaker: str | None,
    out: Path | None,
    pause: float,
    reject: bool,
    vad: bool,
    beam: float | None,
    max_tokens: int | None,
    weights: Mapping[str, float | None],
    lexicon: Path | None,
    extra_lexicon: Path | None,
    guess_unknown: bool,
    encoding: str | None,
    allow: Sequence[str],
    device: str,
    method: "Adaptation | None" = None,
) -> dict[str, float]:
    if out is not None and method is None:
        raise InputError("out= is where an adapted profile goes, so give a method too.")
    folder = method and (out or profiles)
    if folder and (folder.is_file() or (folder / "model.json").exists()):
        raise InputError(f"{folder} is no folder of profiles. Give one as out= to save in.")
    if folder:
        check_writable(folder)
    name, profile = _chosen(profiles, speaker, may_be_new=method is not None)
    with ExitStack() as stack:
        rate, pieces = _source(data, rate, stack)
        additions = Additions(extra_lexicon, guess_unknown, Path("guesses.txt"))
        recognizer = open_recognizer(model, lexicon, grammar, encoding, allow, device, additions)
        set_search(recognizer, weights, beam, max_tokens, reject, vad)
        stream = method and method.stream(recognizer, profile or name)
        listener = recognizer.listen(rate, pause, name)
        listener.recognizer = stream.recognizer if stream else recognizer.adapted(profile)
        listener.prepare()
        words = 0

        def handle(results: Iterable[Heard]) -> None:
            nonlocal words
            for heard in results:
                _print(heard)
                words += heard.final * len(heard.words)
                if stream and heard.utterance and heard.words and stream.learn(heard.utterance):
                    listener.recognizer = stream.recognizer
                    if folder:
                        save_profiles({name: stream.profile}, folder)

        # One step at a time, so that an update serves the very next sentence.
        step = max(round(listener.step_seconds * rate), 1)
        for piece in _until_interrupted(pieces):
            for first in range(0, len(piece), step):
                handle(listener.feed(piece[first : first + step]))
        handle(listener.finish())
    if stream:
        logger.info("%s", latest := stream.profile)
        if folder and latest.frames:
            save_profiles({name: latest}, folder)
            logger.info("Saved the profile in %s.", folder)
    return {"words": words}


def _chosen(
    folder: Path | None, speaker: str | None, may_be_new: bool
) -> tuple[str, Profile | None]:
    empty = folder and not folder.is_file() and not any(folder.glob("*.safetensors"))
    known = {} if may_be_new and empty else open_profiles(folder) or {}
    if speaker is None and len(known) > 1:
        raise InputError(f"{folder} has profiles of {some(list(known))}. Say which with speaker=.")
    name = next(iter(known), "speaker") if speaker is None else speaker
    if known and name not in known and not may_be_new:
        raise InputError(f"{folder} has no profile of {name}, but of {some(list(known))}.")
    return name, known.get(name)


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
    """Ctrl-C ends the sound. One that comes during the work waits until the work is done."""
    try:
        for piece in pieces:
            with _deferring_interrupts():
                yield piece
    except KeyboardInterrupt:
        return


@contextmanager
def _deferring_interrupts() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    caught: list[int] = []
    previous = signal.signal(signal.SIGINT, lambda number, _: caught.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
    if caught:
        raise KeyboardInterrupt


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
