"""Manifests with one record for each utterance: CSV, TSV and JSON Lines."""

import csv
import io
import json
import logging
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from adaptkit.data.entries import AUDIO_SUFFIXES, Entry, locate, parse_seconds, some
from adaptkit.errors import InputError
from adaptkit.text import fold

logger = logging.getLogger(__name__)

# Where a file has several names of one field, the earliest here wins.
_NAMES = {
    "audio": "audio audio_filepath audio_path audio_file wav wav_path wav_filename path file_path "
    "filepath file file_name filename",
    "text": "text transcript transcription sentence words",
    "speaker": "speaker speaker_id spk spk_id client_id",
    "id": "id utterance_id utt_id",
    "start": "start start_time start_seconds begin offset",
    "end": "end end_time end_seconds stop",
    "duration": "duration",
}
_DELIMITERS = ",;\t|"
_MAX_TITLE_LINES = 50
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


def read_table(path: Path, text: str) -> list[Entry]:
    """Parse delimited text, finding its header and its delimiter."""
    csv.field_size_limit(max(csv.field_size_limit(), _MAX_CELL_CHARACTERS))
    lines = text.split("\n", _MAX_TITLE_LINES)
    skipped, delimiter, header = _find_header(path, lines[:_MAX_TITLE_LINES])
    fields = _fields(header)
    _check_header(header, fields, f"{path}, line {skipped + 1}")
    body = "\n".join(lines[skipped + 1 :])
    try:
        rows = list(_rows(path, body, skipped + 1, delimiter, "audio" in fields, quoted=True))
    except InputError:
        if delimiter != "\t":
            raise
        # Many programs write TSV with no quoting, so that a quotation mark is only text.
        rows = list(_rows(path, body, skipped + 1, delimiter, "audio" in fields, quoted=False))
    width = max(index for index, heading in enumerate(header) if heading.strip()) + 1
    records = []
    for origin, row in rows:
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
    return [_entry(record, path.parent, origin) for origin, record in records]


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
    unused = [
        heading
        for index, heading in enumerate(header)
        if index not in fields.values() and re.match(r"(start|begin|end|stop)(_|$)", plain[index])
    ]
    if unused:
        logger.warning(
            "%s: ignoring %s. Times go in start and end, in seconds.", origin, some(unused)
        )


def _rows(
    path: Path, body: str, offset: int, delimiter: str, has_audio: bool, quoted: bool
) -> Iterator[tuple[str, list[str]]]:
    reader = csv.reader(
        io.StringIO(body),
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
        if row is None:
            return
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


def _entry(record: Mapping[str, str], folder: Path, origin: str) -> Entry:
    for field in ("audio", "speaker"):
        if record.get(field) == "":
            raise InputError(f"{origin}: '{field}' is empty. Fill it in, or remove the row.")
    start, end = (parse_seconds(record.get(field, ""), origin) for field in ("start", "end"))
    # Without a start, a duration only describes the file, and is often rounded.
    if start is not None and end is None and record.get("duration"):
        end = start + (parse_seconds(record["duration"], origin) or 0.0)
    return Entry(
        origin,
        locate(record["audio"], [folder]) if "audio" in record else None,
        record.get("text"),
        record.get("speaker", ""),
        record.get("id", ""),
        start,
        end,
    )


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


def json_entry(path: Path, origin: str, record: dict[str, Any]) -> Entry:
    """An object whose keys are the columns of a CSV manifest."""
    values = list(record.values())
    cells = {}
    for field, index in _fields(record).items():
        value = values[index]
        if field == "audio" and isinstance(value, dict):
            value = value.get("path")
        if field == "text" and isinstance(value, list) and all(type(w) is str for w in value):
            value = " ".join(value)
        if isinstance(value, bool | list | dict):
            raise InputError(f"{origin}: '{field}' must be a string or a number.")
        if value is not None:
            cells[field] = str(value).encode(errors="replace").decode().strip()
    return _entry(cells, path.parent, origin)
