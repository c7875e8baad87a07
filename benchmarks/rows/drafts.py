"""``draft=`` beside faster-whisper, and what refining adds to ``adaptkit align``."""

import tempfile
from bisect import bisect
from collections.abc import Iterator
from itertools import accumulate
from pathlib import Path

import numpy as np

from adaptkit import Corpus, read_corpus
from adaptkit.data import an4, speechocean, write_manifest
from benchmarks import librispeech
from benchmarks.harness import Bench, Cost, Result, Unavailable, row
from benchmarks.programs import COMMAND, measured
from benchmarks.rows.long_audio import write_joined
from benchmarks.whisper_peer import ours, scored, theirs

_CLIPS, _TALK_SECONDS, _TURNS = {"LibriSpeech": 50, "speechocean762": 100}, 3600, 8


def _corpora(bench: Bench) -> dict[str, Corpus]:
    if bench.speechocean is None:
        raise Unavailable("it needs --speechocean, the folder of speechocean762")
    learners = speechocean(bench.speechocean).test
    return {"LibriSpeech": librispeech.task(bench).test, "speechocean762": learners}


def _race(work: str, speech: Corpus, target: float) -> Result:
    (peer, their_cost), (own, cost) = theirs(speech), ours(speech)
    scores = [scored(speech, texts) for texts in (own, peer)]
    errors = [f"WER {score.wer:.1f}% of {score.words} words" for score in scores]
    return Result(
        f"{work}, {errors[0]}", cost, f"faster-whisper, {errors[1]}", their_cost, target, "time"
    )


@row
def draft_clips(bench: Bench) -> Iterator[Result]:
    """adaptkit recognize draft= on many short files, beside faster-whisper."""
    for name, speech in _corpora(bench).items():
        count = _CLIPS[name]
        yield _race(f"{count} files of {name}", speech[:: len(speech) // count][:count], 1.0)


@row
def draft_talk(bench: Bench) -> Iterator[Result]:
    """adaptkit recognize draft= on an hour in one file, beside faster-whisper."""
    books, learners = _corpora(bench).values()
    # Half an hour of each, in turns of a few minutes.
    books = books[: bisect([*accumulate(u.audio.seconds for u in books)], _TALK_SECONDS / 2)]
    turns = np.array_split(np.arange(len(books)), _TURNS)
    voices = [*learners.by_speaker().values()][::4]
    speech = [
        utterance
        for number, turn in enumerate(turns)
        for part in (books[turn[0] : turn[-1] + 1], *voices[number::_TURNS])
        for utterance in part
    ]
    with tempfile.TemporaryDirectory() as folder:
        write_joined(speech, _TALK_SECONDS, path := Path(folder, "talk.wav"))
        yield (result := _race("An hour of both corpora", read_corpus(path), 1.25))
        yield Result("Its memory", result.ours, "nothing", Cost(bytes=0), 3000, "megabytes")


@row
def refinement(bench: Bench) -> Iterator[Result]:
    """adaptkit align with the English model, beside the same with refine=false."""
    if bench.corpora is None or bench.tiny:
        raise Unavailable("it needs --corpora")
    costs, speech = [], an4(bench.corpora / "an4").train
    for refine in (True, False):
        with tempfile.TemporaryDirectory() as folder:
            write_manifest(speech, data := Path(folder, "speech.csv"))
            settings = "model=english", f"data={data}", f"out={folder}/grids", f"refine={refine}"
            costs.append(
                measured(COMMAND, "align", *settings, "skip_unknown=true", ADAPTKIT_CACHE=folder)
            )
    yield Result(
        f"Aligning {speech.seconds / 60:.0f} minutes",
        costs[0],
        "refine=false",
        costs[1],
        1.5,
        "time",
    )
