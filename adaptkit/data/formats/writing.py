"""Writing manifests and alignments."""

import csv
import io
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import soundfile

from adaptkit.data.corpus import Corpus, Interval, Utterance
from adaptkit.data.formats.manifests import FORMULA
from adaptkit.data.sound.audio import AudioFile
from adaptkit.errors import InputError
from adaptkit.files import atomic_file, safe_name
from adaptkit.progress import track

_COLUMNS = ("id", "audio", "text", "speaker", "start", "end", "channel")


def write_manifest(corpus: Corpus, path: str | Path) -> None:
    """Write a CSV manifest (TSV if ``path`` ends in ``.tsv``) that ``read_corpus`` reads back.

    Audio that is not a plain file, such as speech with added noise, is saved in ``NAME_audio/``
    beside the manifest. It is saved as floating point, so that nothing is clipped.
    """
    path = Path(path).resolve()
    rows = [_row(utterance, path) for utterance in track(corpus, "Writing the manifest")]
    used = {"id", "audio", "speaker"}.union(*rows)
    write_table(path, [key for key in _COLUMNS if key in used], rows)


def write_table(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, str]]) -> None:
    """CSV, or TSV by the suffix, in which no spreadsheet takes a cell for a formula."""
    with atomic_file(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        delimiter = "\t" if path.suffix.lower() == ".tsv" else ","
        writer = csv.DictWriter(file, columns, delimiter=delimiter, lineterminator="\n")
        writer.writeheader()
        for row in rows:
            writer.writerow({k: f"'{v}" if FORMULA.match(v) else v for k, v in row.items()})


def _row(utterance: Utterance, manifest: Path) -> dict[str, str]:
    audio = utterance.audio
    row = {"id": utterance.id, "speaker": utterance.speaker}
    if utterance.words is not None:
        row["text"] = " ".join(utterance.words)
    if isinstance(audio, AudioFile) and audio.channel in (None, 0, 1):
        file = audio.path.parent.resolve() / audio.path.name
        times = {"start": audio.start, "end": audio.end}
        row |= {key: repr(float(time)) for key, time in times.items() if time is not None}
        row |= {} if audio.channel is None else {"channel": "B" if audio.channel else "A"}
    else:
        file = manifest.parent / f"{manifest.stem}_audio" / f"{safe_name(utterance.id)}.wav"
        wav = io.BytesIO()  # libsndfile would not say why a write has failed.
        soundfile.write(wav, audio.read(), audio.sample_rate, subtype="FLOAT", format="WAV")
        with atomic_file(file) as temporary:
            temporary.write_bytes(wav.getbuffer())
    # A relative path survives a move of the project, but not if it climbs all the way to the root.
    near = file.parts[:2] == manifest.parts[:2]
    row["audio"] = Path(os.path.relpath(file, manifest.parent) if near else file).as_posix()
    return row


def write_textgrid(
    path: str | Path, seconds: float, tiers: Mapping[str, Sequence[Interval]]
) -> None:
    """Write a Praat TextGrid that lasts ``seconds``, with an interval tier for each name.

    Intervals are put in order and clipped to the recording, and gaps become blank intervals.
    """
    from praatio import textgrid

    grid = textgrid.Textgrid(0.0, seconds)
    for name, intervals in tiers.items():
        entries: list[tuple[float, float, str]] = []
        for interval in sorted(intervals, key=lambda interval: interval.start_seconds):
            # Rounding closes the slivers that frame arithmetic leaves between neighbours.
            start = max(round(float(interval.start_seconds), 6), 0.0)
            end = min(round(float(interval.end_seconds), 6), seconds)
            if end <= start or (entries and start < entries[-1][1]):
                raise InputError(
                    f"{path}: '{interval.label}' on the tier '{name}', from "
                    f"{interval.start_seconds} s to {interval.end_seconds} s, overlaps its "
                    f"neighbour or takes up none of the recording's {seconds} s."
                )
            entries.append((start, end, interval.label))
        grid.addTier(textgrid.IntervalTier(name, entries, 0.0, seconds))
    with atomic_file(path) as temporary:
        grid.save(str(temporary), format="long_textgrid", includeBlankSpaces=True)


def write_ctm(path: str | Path, alignments: Mapping[str, Sequence[Interval]]) -> None:
    """Write lines of ``id 1 start duration label [confidence]``, timed from each utterance's start.

    White space separates the fields, so any inside an id or a label is written as ``%20``.
    The lines are sorted as sclite needs them: by id, byte for byte, and then by time.
    """
    with atomic_file(path) as temporary, temporary.open("w", encoding="utf-8") as file:
        for name in sorted(alignments, key=_ctm_field):
            for interval in sorted(alignments[name], key=lambda interval: interval.start_seconds):
                start, end = round(interval.start_seconds, 3), round(interval.end_seconds, 3)
                fields = [name, "1", f"{start:.3f}", f"{end - start:.3f}", interval.label]
                if interval.confidence is not None:
                    fields.append(f"{interval.confidence:.3f}")
                if interval.label:
                    print(*map(_ctm_field, fields), file=file)


def _ctm_field(text: str) -> str:
    """A line that started with two semicolons would be a comment."""
    return re.sub("^;(?=;)", "%3B", re.sub(r"\s", "%20", text))
