"""The English model on live audio, and on hours in one file."""

import tempfile
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import cycle
from pathlib import Path

import numpy as np
import soundfile

import adaptkit
from adaptkit import AcousticModel, Recognizer
from adaptkit.data import Corpus, Utterance
from adaptkit.recognition import Heard
from benchmarks import librispeech
from benchmarks.harness import Bench, Cost, Result, Unavailable, row
from benchmarks.programs import COMMAND, measured
from benchmarks.sphinx import Sphinx

_RATE, _PIECE, _SPEAKER_SECONDS, _GAP_SECONDS = 16_000, 1_600, 240, 0.5


@row
def silence(bench: Bench) -> Iterator[Result]:
    """The English model listening to faint hiss."""
    listener = Recognizer(AcousticModel.load("english", bench.device)).listen(_RATE)
    seconds = bench.size(300, 2)
    hiss = 1e-3 * np.random.default_rng(0).standard_normal((10 * seconds, _PIECE), np.float32)
    listener.prepare()
    cost = Cost(bench.time(lambda: list(map(listener.feed, hiss))))
    yield Result("Listening to silence", cost, "the audio's length", Cost(seconds), 100)


@row
def live(bench: Bench) -> Iterator[Result]:
    """The English model with the large trigram on live audio, beside the same speech as files."""
    arpa, speakers = librispeech.trigram(bench, "large"), librispeech.task(bench).test.by_speaker()
    recognizer = Recognizer(
        AcousticModel.load("english", bench.device), adaptkit.read_grammar(arpa)
    )
    streams = {name: _first(own, _SPEAKER_SECONDS) for name, own in speakers.items()}
    sounds = {name: np.concatenate(list(map(with_gap, own))) for name, own in streams.items()}
    speech, seconds = sum(streams.values(), Corpus()), sum(map(len, sounds.values())) / _RATE
    recognizer.listen().prepare()
    finals: dict[str, list[Heard]] = {}

    def listen() -> None:
        for name, samples in sounds.items():
            listener = recognizer.listen(_RATE)
            pieces = (samples[first : first + _PIECE] for first in range(0, len(samples), _PIECE))
            results = [each for piece in pieces for each in listener.feed(piece)]
            finals[name] = [
                each for each in results + listener.finish() if each.final and each.words
            ]

    cost, files = Cost(bench.time(listen)), recognizer.recognize(speech)
    said = {name: [word for each in own for word in each.words] for name, own in streams.items()}
    as_files = {name: [w for each in own for w in files[each.id]] for name, own in streams.items()}
    as_heard = {name: [word for each in own for word in each.words] for name, own in finals.items()}
    wer, file_wer = (adaptkit.score(said, words).wer for words in (as_heard, as_files))
    work = f"Listening, WER {wer:.1f}% ({file_wer:.1f}% as files)"
    yield Result(work, cost, "the audio's length", Cost(seconds), 10)
    sample = speech[::8]
    peer = bench.time(partial(Sphinx(arpa).decode, sample)) * seconds / sample.seconds
    yield Result(work, cost, "PocketSphinx, from an eighth of the files", Cost(peer))
    every = [each for own in finals.values() for each in own]
    delays = [each.heard_seconds - each.word_intervals[-1].end_seconds for each in every]
    for label, share in ("Median", 50), ("95th percentile", 95), ("Longest", 100):
        work = f"{label} audio from the last word to the final result, of {len(delays)}"
        yield Result(work, Cost(float(np.percentile(delays, share))), target=0.7, kind="seconds")


@row
def long_files(bench: Bench) -> Iterator[Result]:
    """Aligning three hours and recognising one, each in one file, beside a tenth of that."""
    arpa, task = librispeech.trigram(bench, "large"), librispeech.task(bench)
    if not Path("/proc/self/status").exists():
        raise Unavailable("only Linux tells a process's peak memory")
    spell = AcousticModel.load("english").lexicon.find
    speech = (task.test + task.train).filter(lambda each: all(map(spell, each.words)))
    jobs = {"align": (3, ["out={}/grids"]), "recognize": (1, ["out={}/a.ctm", f"grammar={arpa}"])}
    for command, (hours, extra) in jobs.items():
        costs = []
        for seconds in (3600 * hours, 360 * hours):
            with tempfile.TemporaryDirectory() as folder:
                write_joined(speech, seconds, Path(folder, "talk.wav"))
                settings = ["model=english", f"data={folder}/talk.wav", f"device={bench.device}"]
                settings += [setting.replace("{}", folder) for setting in extra]
                costs.append(measured(COMMAND, command, *settings))
        work = f"adaptkit {command}, {hours} h in one file"
        yield Result(work, costs[0], "a tenth of it", costs[1], 11, "time")
        yield Result(work, costs[0], "a tenth of it", costs[1], 1.5, "memory")


def _first(speech: Corpus, seconds: float) -> Corpus:
    return speech[: int(np.cumsum([each.audio.seconds for each in speech]).searchsorted(seconds))]


def with_gap(utterance: Utterance) -> np.ndarray:
    """The corpus is cut inside its pauses, so each file's quietest tenth of a second is added."""
    samples = utterance.load(_RATE).numpy()
    tenths = samples[: len(samples) // _PIECE * _PIECE].reshape(-1, _PIECE)
    return np.concatenate(
        [samples, np.resize(tenths[tenths.std(1).argmin()], int(_GAP_SECONDS * _RATE))]
    )


def write_joined(speech: Sequence[Utterance], seconds: float, path: Path) -> None:
    lines = []
    with soundfile.SoundFile(path, "w", _RATE, 1) as file:
        for utterance in cycle(speech):
            file.write(utterance.load(_RATE).numpy())
            lines.append(" ".join(utterance.words))
            if file.frames >= seconds * _RATE:
                break
    path.with_suffix(".txt").write_text("\n".join(lines))
