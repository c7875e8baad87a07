"""The small public corpora: AN4 and the Free Spoken Digit Dataset."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from adaptkit.data.augmentation.noise import active_power
from adaptkit.data.corpus import Corpus, Interval, Task, Utterance
from adaptkit.data.formats.entries import some
from adaptkit.data.formats.reading import read_corpus
from adaptkit.data.sound.audio import Audio, AudioFile, digest, resample, seeded
from adaptkit.data.sources.download import Archive, corpus_folder
from adaptkit.data.sources.synthesis import DIGITS
from adaptkit.errors import InputError
from adaptkit.files import read_text

FSDD_SPEAKERS = ("george", "jackson", "lucas", "nicolas", "theo", "yweweler")
_FSDD_TAKES = 50
_FSDD_RATE = 8000
_LEVELED_RMS = 0.03


def _an4_files(root: Path) -> Iterator[str]:
    yield from ("etc/an4.dic", "etc/an4.lm")
    for part in ("etc/an4_train", "etc/an4_test"):
        yield from (f"{part}.fileids", f"{part}.transcription")
        yield from (f"wav/{name}.wav" for name in read_text(root / f"{part}.fileids").split())


def _fsdd_files(root: Path) -> Iterator[str]:
    for digit, speaker, take in itertools.product(range(10), FSDD_SPEAKERS, range(_FSDD_TAKES)):
        yield f"recordings/{digit}_{speaker}_{take}.wav"


AN4 = Archive(
    "an4",
    "https://github.com/cmusphinx/an4/archive/b567d132f43304e70a2b2eca6077f22255311812.zip",
    "192d77809994b4e5f08c73ef5431a430ce560a0064b614f4fa09444822e0e9f9",
    _an4_files,
)
FSDD = Archive(
    "fsdd",
    "https://github.com/Jakobovski/free-spoken-digit-dataset/archive/"
    "26eb9aaf76e81b692f806f9140c2d2777410d7a1.zip",
    "954ea1cf5c26624532853cc6ef905de1efeb89365398c0ce58fe829927db0667",
    _fsdd_files,
)


def an4(root: str | Path | None = None) -> Task:
    """CMU's AN4, with its own division, dictionary and unigram.

    The test speakers have no speech to spare, so ``adapt`` is ``None``.

    Args:
        root: The folder that holds ``etc/`` and ``wav/``. By default it is downloaded once.
    """
    etc = corpus_folder(AN4, root, "etc/an4_train.fileids") / "etc"
    train, test = (read_corpus(etc / f"an4_{part}.fileids") for part in ("train", "test"))
    return Task("an4", train, None, test, etc / "an4.dic", etc / "an4.lm")


def fsdd(
    root: str | Path | None = None,
    test_speaker: str = "george",
    adapt_takes: int = 5,
    seed: int = 0,
    *,
    leveled: bool = False,
) -> Task:
    """Strings of isolated FSDD digits, with one speaker left out of training.

    Training strings have two to five digits. The test speaker's first ``adapt_takes`` takes of
    each digit make five-digit strings to adapt on, and the rest make three-digit test strings.

    Args:
        root: The folder that holds ``recordings/``. By default it is downloaded once.
        adapt_takes: From 0 to 49. With 0, ``adapt`` is ``None``.
        leveled: As in :func:`fsdd_strings`.
    """
    if test_speaker not in FSDD_SPEAKERS:
        raise InputError(
            f"FSDD has no speaker '{test_speaker}'. Choose from {some(FSDD_SPEAKERS, 6)}."
        )
    if not 0 <= adapt_takes < _FSDD_TAKES:
        raise InputError(f"adapt_takes must be from 0 to {_FSDD_TAKES - 1}, not {adapt_takes}.")
    others = [speaker for speaker in FSDD_SPEAKERS if speaker != test_speaker]
    takes = range(_FSDD_TAKES)
    strings = partial(fsdd_strings, root, leveled=leveled)
    train = strings(others, takes, (2, 3, 4, 5), seed, name="train")
    test = strings(test_speaker, takes[adapt_takes:], 3, seed, name="test")
    adapt = None
    if adapt_takes:
        adapt = strings(test_speaker, takes[:adapt_takes], 5, seed, name="adapt")
    return Task("fsdd", train, adapt, test)


def fsdd_strings(
    root: str | Path | None,
    speakers: str | Iterable[str],
    takes: Iterable[int],
    length: int | Sequence[int],
    seed: int = 0,
    count: int | None = None,
    *,
    pause_seconds: tuple[float, float] = (0.03, 0.15),
    background_seconds: float | tuple[float, float] = (0.1, 0.3),
    floor_db: float = -40.0,
    name: str | None = None,
    leveled: bool = False,
) -> Corpus:
    """Join each speaker's isolated digits into strings, in random order.

    The audio of each utterance gives the true boundaries as ``word_intervals``.

    Args:
        takes: Which takes of each digit to use, from 0 to 49.
        length: Digits in a string, or several lengths to draw from.
        count: Strings for each speaker. By default every recording is used once, so the last
            string may be short. If more are needed, all are shuffled and used again.
        pause_seconds: The range of the pause between digits.
        background_seconds: The background before and after the digits, or a range for it.
        floor_db: White noise over the whole string, relative to the power of its digits.
        name: The middle of the ids, ``SPEAKER-NAME-NUMBER``. By default it differs between calls
            that differ in takes, length or seed, so that their corpora can be added.
        leveled: Bring every digit to the same power first. As recorded, one speaker's differ so
            widely that noise which is set for a whole string buries the quiet ones.
    """
    folder = corpus_folder(FSDD, root, "recordings") / "recordings"
    takes, lengths = [int(take) for take in takes], np.atleast_1d(length).tolist()
    if not takes or min(lengths, default=0) < 1:
        raise InputError("Digit strings need at least one take, and a length of at least 1.")
    name = name or digest(takes, lengths, int(seed))[:6]
    margin = np.broadcast_to(background_seconds, 2)
    utterances = []
    for speaker in [speakers] if isinstance(speakers, str) else speakers:
        digits = [
            (word, AudioFile(folder / f"{digit}_{speaker}_{take}.wav"))
            for digit, word in enumerate(DIGITS)
            for take in takes
        ]
        if missing := [audio.path.name for _, audio in digits if not audio.path.is_file()]:
            raise InputError(f"{folder} lacks {some(missing)}. Check the speakers and the takes.")
        generator = seeded("fsdd", speaker, takes, int(seed))
        rounds = range(1) if count is None else itertools.count()
        deck = _shuffled(len(digits), rounds, generator)
        for number in itertools.islice(itertools.count(), count):
            chosen = [digits[i] for i in itertools.islice(deck, int(generator.choice(lengths)))]
            if not chosen:
                break
            pauses = generator.uniform(*pause_seconds, len(chosen) + 1)
            pauses[[0, -1]] = generator.uniform(margin[0], margin[1], 2)
            words, parts = zip(*chosen, strict=True)
            gaps = tuple(round(pause * _FSDD_RATE) for pause in pauses.tolist())
            noise_seed = int(generator.integers(1 << 62))
            audio = _Joined(words, parts, gaps, float(floor_db), noise_seed, leveled)
            utterances.append(Utterance(f"{speaker}-{name}-{number:04d}", audio, speaker, words))
    return Corpus(utterances)


def _shuffled(size: int, rounds: Iterable[int], generator: np.random.Generator) -> Iterator[int]:
    for _ in rounds:
        yield from generator.permutation(size).tolist()


@lru_cache(maxsize=10 * len(FSDD_SPEAKERS) * _FSDD_TAKES)
def _digit(audio: AudioFile, key: str) -> np.ndarray:
    """A recording, kept until its ``key`` changes."""
    samples = resample(audio.read(), audio.sample_rate, _FSDD_RATE)
    return samples - samples.mean()  # An offset would click at each join.


@dataclass(frozen=True)
class _Joined(Audio):
    """Recordings in a row, with a gap of so many samples before each and after the last."""

    words: tuple[str, ...]
    parts: tuple[AudioFile, ...]
    gaps: tuple[int, ...]
    floor_db: float
    seed: int
    leveled: bool = False

    def read(self) -> np.ndarray:
        parts = [_digit(part, part.key) for part in self.parts]
        if self.leveled:
            parts = [_LEVELED_RMS / math.sqrt(active_power(p, _FSDD_RATE)) * p for p in parts]
        spoken = sum(map(len, parts))
        power = sum(float(part @ part) for part in parts) / spoken
        generator = np.random.default_rng(self.seed)
        samples = generator.standard_normal(spoken + sum(self.gaps), dtype=np.float32)
        samples *= math.sqrt(power * 10 ** (self.floor_db / 10))
        end = 0
        for gap, part in zip(self.gaps, parts, strict=False):
            end += gap + len(part)
            samples[end - len(part) : end] += part
        return samples

    @property
    def word_intervals(self) -> tuple[Interval, ...]:
        """Where each recording lies in the string."""
        intervals, end = [], 0.0
        for word, part, gap in zip(self.words, self.parts, self.gaps, strict=False):
            start = end + gap / _FSDD_RATE
            intervals.append(Interval(word, start, end := start + part.seconds))
        return tuple(intervals)

    @property
    def sample_rate(self) -> int:
        return _FSDD_RATE

    @property
    def seconds(self) -> float:
        return sum(part.seconds for part in self.parts) + sum(self.gaps) / _FSDD_RATE

    @property
    def key(self) -> str:
        key = digest([part.key for part in self.parts], self.gaps, self.floor_db, self.seed)
        return digest(key, "leveled") if self.leveled else key
