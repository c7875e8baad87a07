"""The folder that ``align`` writes: TextGrids, CTM files and the table of verdicts."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path

from adaptkit.cli import interrupts
from adaptkit.cli.backups import is_edited, replacing
from adaptkit.data import AudioFile, Corpus, Interval, write_ctm, write_textgrid
from adaptkit.data.formats import textgrids
from adaptkit.data.formats.writing import write_table
from adaptkit.files import refuse_overwriting, safe_names
from adaptkit.recognition import Alignment

logger = logging.getLogger(__name__)

TABLE, WORDS, PHONES = "verdicts.csv", "words.ctm", "phones.ctm"
_COLUMNS = (
    "id",
    "verdict",
    "score",
    "speaker",
    "reason",
    "untranscribed",
    "unspoken",
    "odd",
    "textgrid",
    "unread",
)
_TIERS = ("words", "phones", "written")


def textgrid_paths(corpus: Corpus, out: Path) -> dict[str, Path]:
    """The utterances that came from one TextGrid go back into one."""
    names = safe_names(dict.fromkeys(u.recording or u.id for u in corpus))
    paths = {u.id: out / f"{names[u.recording or u.id]}.TextGrid" for u in corpus}
    # One beside its recording is part of the data, even where a .lab file was read instead.
    recordings = {u.audio.path for u in corpus if isinstance(u.audio, AudioFile)}
    beside = filter(None, map(textgrids.beside, recordings))
    refuse_overwriting(paths.values(), filter(is_edited, beside))
    return paths


def write_folder(
    out: Path,
    rows: Sequence[Mapping[str, str]],
    grids: Mapping[str, Path],
    corpus: Corpus,
    found: Mapping[str, Alignment],
) -> None:
    """Wherever this is stopped, the table says which TextGrids are those of this run."""
    written: set[Path] = set()

    def state(name: str) -> str:
        if grids[name] in written:
            return "current" if name in found else "none"
        return "older" if grids[name].exists() else "none"

    def write_verdicts(states: Mapping[str, str]) -> None:
        ordered = sorted(rows, key=lambda row: float(row["score"]))
        with replacing(out / TABLE) as path:
            write_table(path, _COLUMNS, ({**row, "textgrid": states[row["id"]]} for row in ordered))

    write_verdicts({name: "pending" if name in found else state(name) for name in grids})
    try:
        for name, tier in ((WORDS, "word_intervals"), (PHONES, "unit_intervals")) if found else ():
            with replacing(out / name) as path:
                write_ctm(path, {key: getattr(a.hypothesis, tier) for key, a in found.items()})
        for path, (seconds, tiers) in _tiers(grids, corpus, found).items():
            with interrupts.deferred(), replacing(path):
                write_textgrid(path, seconds, tiers)
                written.add(path)
    finally:
        write_verdicts(states := {name: state(name) for name in grids})
    if older := [name for name in states if states[name] == "older"]:
        logger.warning("%s still holds an older TextGrid for %s.", out, ", ".join(older))


def _tiers(
    paths: Mapping[str, Path], corpus: Corpus, found: Mapping[str, Alignment]
) -> dict[Path, tuple[float, dict[str, list[Interval]]]]:
    """Each TextGrid's length and tiers, with every speaker's written text last."""
    grids: dict[Path, tuple[float, dict[str, list[Interval]]]] = {}
    for utterance in corpus.filter(lambda utterance: utterance.id in found):
        audio, alignment, prefix, start = utterance.audio, found[utterance.id], "", 0.0
        seconds = audio.seconds
        if utterance.recording and isinstance(audio, AudioFile):
            prefix, start = f"{utterance.speaker} - ", audio.start or 0.0
            seconds = audio.file_seconds
        # A last frame may reach a little past the interval, and so into the speaker's next.
        end = (getattr(audio, "end", None) if prefix else None) or seconds
        tiers = grids.setdefault(paths[utterance.id], (seconds, {}))[1]
        own = alignment.word_intervals, alignment.hypothesis.unit_intervals
        for name, items in zip(_TIERS, (*own, alignment.written_intervals), strict=True):
            tiers.setdefault(prefix + name, []).extend(
                Interval(i.label, start + i.start_seconds, min(start + i.end_seconds, end))
                for i in items
            )
    return {
        path: (seconds, dict(sorted(tiers.items(), key=lambda tier: tier[0].endswith(_TIERS[-1]))))
        for path, (seconds, tiers) in grids.items()
    }
