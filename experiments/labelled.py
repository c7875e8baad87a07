"""Speech whose boundaries people have marked, and how far an aligner's lie from those."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from praatio import textgrid
from rapidfuzz.distance import Levenshtein

from adaptkit import Corpus, Utterance
from adaptkit.data import AudioFile, Interval
from adaptkit.text import fold

Tier = Mapping[str, Sequence[Interval]]

TIMIT_REGIONS = {"dev": ("dr1", "dr2"), "test": ("dr3", "dr4")}
_PAUSES = ("h#", "pau", "epi", "q")
_RELEASES = {"tcl": ("t", "ch"), "dcl": ("d", "jh")}
# After Lee and Hon, "Speaker-independent phone recognition using hidden Markov models".
_FOLDED = {"ax": "ah", "ax-h": "ah", "axr": "er", "ix": "ih", "ux": "uw", "hv": "hh"}
_FOLDED |= {"el": "l", "em": "m", "en": "n", "nx": "n", "eng": "ng"}


class Labelled(NamedTuple):
    speech: Corpus
    words: Tier
    phones: Tier


def timit(root: str, split: str) -> Labelled:
    """Two regions of the sample of TIMIT that NLTK distributes, with CMUdict's phones."""
    speech, words, phones = [], {}, {}
    for path in sorted(
        p for name in TIMIT_REGIONS[split] for p in Path(root).glob(f"{name}*/*.wrd")
    ):
        name, audio = f"{path.parent.name}-{path.stem}", AudioFile(path.with_suffix(".wav"))
        words[name], phones[name] = _rows(path), _folded(_rows(path.with_suffix(".phn")))
        speech.append(Utterance(name, audio, path.parent.name, tuple(w.label for w in words[name])))
    return Labelled(Corpus(speech), words, phones)


def _rows(path: Path) -> list[Interval]:
    rows = map(str.split, path.read_text().splitlines())
    return [Interval(label, int(a) / 16000, int(b) / 16000) for a, b, label in rows]


def _folded(marks: Sequence[Interval]) -> list[Interval]:
    """A stop starts at its closure. Pauses and glottal stops are left out."""
    phones: list[Interval] = []
    for before, mark in zip(["", *(mark.label for mark in marks)], marks, strict=False):
        start, label = mark.start_seconds, mark.label.removesuffix("cl")
        if before.endswith("cl") and mark.label in _RELEASES.get(before, before[0]):
            start = phones.pop().start_seconds
        if label not in _PAUSES:
            phones.append(Interval(_FOLDED.get(label, label), start, mark.end_seconds))
    return phones


def voxangeles(root: str | Path) -> Labelled:
    """From a folder of TextGrids for each language, which counts as the speaker."""
    speech, words, phones = [], {}, {}
    for path in sorted(Path(root).glob("*/*.TextGrid")):
        tiers = textgrid.openTextgrid(path, False, "silence").tiers
        words[path.stem], phones[path.stem] = (
            [Interval(label, start, end) for start, end, label in tier.entries]
            for tier in tiers[:2]
        )
        if phones[path.stem] and (audio := path.with_suffix(".wav")).exists():
            speech.append(Utterance(path.stem, AudioFile(audio), path.parent.name, (path.stem,)))
    return Labelled(Corpus(speech), words, phones)


def matched(found: Tier, reference: Tier) -> Iterator[tuple[Interval, Interval]]:
    """The pairs that have the same label, where the two strings are aligned by edit distance."""
    for name in sorted(found.keys() & reference.keys()):
        own, other = found[name], reference[name]
        labels = ([fold(each.label) for each in tier] for tier in (own, other))
        for a, b, size in Levenshtein.opcodes(*labels).as_matching_blocks():
            yield from zip(own[a : a + size], other[b : b + size], strict=True)


def distances(found: Tier, reference: Tier, ends: bool) -> dict[str, float]:
    """Of the starts, and perhaps the ends: the mean in milliseconds, and shares in percent."""
    pairs = list(matched(found, reference))
    errors = [own.start_seconds - other.start_seconds for own, other in pairs]
    errors += [own.end_seconds - other.end_seconds for own, other in pairs if ends]
    sizes = 1000 * np.abs(errors)
    figures = {"mean_ms": sizes.mean()}
    figures |= {f"within_{ms}_ms": 100 * (sizes <= ms + 1e-6).mean() for ms in (10, 20, 50)}
    figures["matched"] = 100 * len(pairs) / sum(len(reference.get(name, ())) for name in found)
    return {name: round(float(value), 1) for name, value in figures.items()}
