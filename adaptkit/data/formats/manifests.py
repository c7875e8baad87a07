"""Manifests with one record for each utterance: CSV, TSV and JSON Lines."""

import csv
import io
import json
import logging
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from adaptkit.data.formats.channels import parse_channels
from adaptkit.data.formats.entries import (
    AUDIO_SUFFIXES,
    Entry,
    is_file,
    locate,
    parse_seconds,
    some,
)
from adaptkit.errors import InputError
from adaptkit.text import fold

logger = logging.getLogger(__name__)

# Where a file has several names of one field, the earliest here wins.
_NAMES = {
    "audio": "audio audio_filepath audio_path audio_file wav wav_path wav_filename path file_path "
    "filepath file file_name filename",
    "text": "text transcript transcription sentence words normalized_text raw_text",
    "speaker": "speaker speaker_id spk spk_id client_id",
    "id": "id utterance_id utt_id",
    "start": "start start_time start_seconds begin offset",
    "end": "end end_time end_seconds stop",
    "duration": "duration",
    "channel": "channel channel_id channel_index channel_selector chan audio_channel",
    "channels": "channels",
}
_SELECTS = re.compile(
    r"(.*_)?(start|begin|end|stop|offset|onset|chan|channels?|track|side)(_.*)?|duration_.+|from|to"
)
_DELIMITERS = ",;\t|"
_MAX_TITLE_LINES = 50
# No text has this character, so a cell that takes it in has run on to the end of the file.
_END = "\x01"
_MAX_CELL_CHARACTERS = 1 << 24
_AUDIO_NAME = re.compile("|".join(re.escape(s) + r"\b" for s in AUDIO_SUFFIXES), re.IGNORECASE)

# A spreadsheet would run such a cell. Writing puts an apostrophe before it; reading removes one.
FORMULA = re.compile(r"'*[=+\-@]")


def _plain(heading: str) -> str:
    heading = re.sub(r"[(\[](s|sec|seconds)[)\]]", "", fold(heading))
    return "_".join(re.findall(r"[^\W_]+", heading))


def _fields(headings: Iterable[str]) -> dict[str, int]:
    """The position of each known field among the headings."""
    plain = [_plain(heading) for heading in headings]
    return {
        field: plain.index(name)
        for field, names in _NAMES.items()
        for name in reversed(names.split())
        if name in plain
    }


def is_header(line: str) -> bool:
    """Whether a line heads a table of transcripts."""
    fields = _fields(re.split(f"[{_DELIMITERS}]", line[:10_000]))
    return "text" in fields and ("audio" in fields or "id" in fields)


def has_audio_column(line: str) -> bool:
    """Whether a line heads a table of recordings."""
    return "audio" in _fields(re.split(f"[{_DELIMITERS}]", line[:10_000]))


def read_table(path: Path, text: str) -> list[Entry]:
    """Parse delimited text, finding its header and its delimiter."""
    csv.field_size_limit(max(csv.field_size_limit(), _MAX_CELL_CHARACTERS))
    lines = text.split("\n", _MAX_TITLE_LINES)
    skipped, delimiter, header = _find_header(path, lines[:_MAX_TITLE_LINES])
    fields = _fields(header)
    _check_header(header, fields, f"{path}, line {skipped + 1}")
    body = "\n".join(lines[skipped + 1 :])

    def parse(quoted: bool) -> list[tuple[str, list[str]]]:
        return list(_rows(path, body, skipped + 1, delimiter, "audio" in fields, quoted))

    try:
        rows = parse(quoted=True)
    except InputError:
        if delimiter != "\t":
            raise
        rows = None
    # Many programs write TSV with no quoting, so that a quotation mark is only text.
    if delimiter == "\t" and (rows is None or any(len(row) != len(header) for _, row in rows)):
        plain = parse(quoted=False)
        rows = plain if rows is None or all(len(row) == len(header) for _, row in plain) else rows
    width = max(index for index, heading in enumerate(header) if heading.strip()) + 1
    records = []
    for origin, row in rows or ():
        is_comment = width > 1 and row[0].startswith("#") and not any(map(_AUDIO_NAME.search, row))
        if is_comment or row[:width] == [heading.strip() for heading in header[:width]]:
            continue
        if any(row[width:]):
            raise InputError(
                f"{origin}: the row has more cells than the header's {width}. "
                f"Put double quotes around a value that holds {delimiter!r}."
            )
        cells = [cell[1:] if cell[:1] == "'" and FORMULA.match(cell) else cell for cell in row]
        cells += [""] * width
        records.append((origin, {field: cells[index] for field, index in fields.items()}))
    _check_decimal_marks(records)
    return _entries(records, path.parent)


def _find_header(path: Path, lines: list[str]) -> tuple[int, str, list[str]]:
    candidates = [
        (number, delimiter, next(csv.reader([line[:10_000]], delimiter=delimiter), []))
        for number, line in enumerate(lines)
        for delimiter in _DELIMITERS
    ]
    best = max(candidates, key=lambda candidate: len(_fields(candidate[2])))
    fields = _fields(best[2])
    if "audio" not in fields and not {"id", "text"} <= fields.keys():
        number = best[0] if fields else next(n for n, line in enumerate([*lines, "?"]) if line)
        raise InputError(
            f"{path}, line {number + 1}: found no header with an 'audio' column. "
            "Start the manifest with the line: audio,text,speaker"
        )
    return best


def _check_header(header: list[str], fields: dict[str, int], origin: str) -> None:
    plain = [_plain(heading) for heading in header]
    for index in fields.values():
        if plain.count(plain[index]) > 1:
            raise InputError(f"{origin}: two columns are called '{plain[index]}'. Rename one.")
    _warn_of_unused(header, origin)


def _warn_of_unused(headings: list[str], origin: str) -> None:
    used = _fields(headings).values()
    if unused := [
        heading
        for index, heading in enumerate(headings)
        if index not in used and _SELECTS.fullmatch(_plain(heading)) and "num" not in heading
    ]:
        logger.warning(
            "%s: ignoring %s. Times go in start and end, in seconds, and a channel in channel.",
            origin,
            some(unused),
        )


def _rows(
    path: Path, body: str, offset: int, delimiter: str, has_audio: bool, quoted: bool
) -> Iterator[tuple[str, list[str]]]:
    reader = csv.reader(
        io.StringIO(f"{body}\n{_END}"),
        delimiter=delimiter,
        skipinitialspace=True,
        quoting=csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE,
    )
    while True:
        origin = f"{path}, line {offset + reader.line_num + 1}"
        try:
            row = next(reader, None)
        except csv.Error as error:
            raise InputError(f"{origin}: {error}. Check the quotation marks.") from None
        if row is None or row == [_END]:
            return
        if row and row[-1].endswith(_END):
            row[-1] = row[-1].removesuffix(_END)
            if delimiter in row[-1]:
                raise InputError(f"{origin}: a quotation mark is never closed. Close or remove it.")
        # A transcript may run over lines, but one that names audio has swallowed other rows.
        for cell in row:
            rest = cell.partition("\n")[2]
            if delimiter in rest and (not has_audio or _AUDIO_NAME.search(rest)):
                raise InputError(f"{origin}: a quotation mark is never closed. Close or remove it.")
        if any(row := [cell.strip() for cell in row]):
            yield origin, row


def _check_decimal_marks(records: list[tuple[str, dict[str, str]]]) -> None:
    """Refuse ``1,234`` beside ``0.5``, where the comma may well group thousands."""
    times = [(o, record.get(field, "")) for o, record in records for field in ("start", "end")]
    marks = {found[1] for _, value in times if (found := re.search(r"([.,])\d*$", value))}
    for origin, value in times if len(marks) > 1 else ():
        if re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", value):
            raise InputError(
                f"{origin}: the time '{value}' is ambiguous, as the file has both points and "
                "commas in times. Use one decimal mark and no thousands separator."
            )


def _entries(records: list[tuple[str, dict[str, str]]], folder: Path) -> list[Entry]:
    entries = [_entry(record, folder, origin) for origin, record in records]
    # A plain number under "channels" says how many there are.
    cells = [
        record.get("channel") or re.sub(r"^\d+$", "", record.get("channels", ""))
        for _, record in records
    ]
    known = {}
    for cell in set(cells):
        with suppress(ValueError):
            known[cell] = parse_channels(cell)
    if strange := [n for n, cell in enumerate(cells) if cell not in known]:
        what = f"{entries[strange[0]].origin}: '{cells[strange[0]][:40]}' is not a channel"
        if any(channel is not None for channel in known.values()):
            raise InputError(f"{what}. Give a number from 0, A or B, or left or right.")
        logger.warning("%s, so the column is ignored and all channels are averaged.", what)
        return entries
    return [
        replace(entry, channel=known[cell], numbered=any(map(str.isdigit, cell))) if cell else entry
        for entry, cell in zip(entries, cells, strict=True)
    ]


def _entry(record: Mapping[str, str], folder: Path, origin: str) -> Entry:
    for field in ("audio", "speaker"):
        if record.get(field) == "":
            raise InputError(f"{origin}: '{field}' is empty. Fill it in, or remove the row.")
    start, end = (parse_seconds(record.get(field, ""), origin) for field in ("start", "end"))
    duration, written = None, record.get("duration", "")
    if start is not None and end is None and written:
        end = start + length if (length := parse_seconds(written, origin)) else None
    elif end is None:
        with suppress(InputError):  # It may only describe the file, in any form.
            plain = re.fullmatch(r"[\d:]*[.,]?(\d*)", unicodedata.normalize("NFKC", written))
            duration = parse_seconds(written, origin) or 0.0, 10.0 ** -len(plain[1]) if plain else 0
    path = _audio(record["audio"], folder) if "audio" in record else None
    names = record.get("speaker", ""), record.get("id", "")
    return Entry(origin, path, record.get("text"), *names, start, end, duration=duration)


def _audio(name: str, folder: Path) -> Path:
    """Common Voice keeps its audio in ``clips``, and at first left out the suffix."""
    path = locate(name, [folder, folder / "clips"])
    return path if path.suffix or not is_file(clip := folder / "clips" / f"{name}.mp3") else clip


def json_records(path: Path, text: str) -> list[tuple[str, dict[str, Any]]]:
    """The objects of a JSON Lines file or of one JSON array, each after its origin."""
    decoder, between = json.JSONDecoder(strict=False), re.compile(r"[\s,\[\]]*")
    records = []
    position, counted, line = 0, 0, 1
    while (gap := between.match(text, position)) and gap.end() < len(text):
        line += text.count("\n", counted, counted := gap.end())
        origin = f"{path}, line {line}"
        try:
            record, position = decoder.raw_decode(text, counted)
        except (ValueError, RecursionError) as error:
            cause = getattr(error, "msg", "too large or too deeply nested")
            raise InputError(f"{origin}: this is not valid JSON ({cause}).") from None
        if not isinstance(record, dict):
            raise InputError(f'{origin}: expected an object such as {{"audio": "a.wav"}}.')
        records.append((origin, record))
    return records


def read_json(path: Path, records: list[tuple[str, dict[str, Any]]]) -> list[Entry]:
    """Objects whose keys are the columns of a CSV manifest."""
    _warn_of_unused(list({key: None for _, record in records for key in record}), str(path))
    return _entries([(origin, _cells(origin, record)) for origin, record in records], path.parent)


def _cells(origin: str, record: dict[str, Any]) -> dict[str, str]:
    values = list(record.values())
    cells = {}
    for field, index in _fields(record).items():
        value = values[index]
        if field == "audio" and isinstance(value, dict):
            value = value.get("path")
        if field == "text" and isinstance(value, list) and all(type(w) is str for w in value):
            value = " ".join(value)
        if isinstance(value, bool | list | dict) and not field.startswith("channel"):
            raise InputError(f"{origin}: '{field}' must be a string or a number.")
        if value is not None:
            cells[field] = str(value).encode(errors="replace").decode().strip()
    return cells
