"""Lhotse manifests: cuts, or recordings with supervisions."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from adaptkit.data.formats.channels import as_channels
from adaptkit.data.formats.commands import Decoding, parse_command, within
from adaptkit.data.formats.entries import Entry, locate, parse_seconds
from adaptkit.data.formats.manifests import json_records
from adaptkit.errors import InputError
from adaptkit.files import read_text

logger = logging.getLogger(__name__)

Record = dict[str, Any]


def is_lhotse(record: Record) -> bool:
    """Whether a JSON object is a cut, a recording or a supervision."""
    if "audio" in record or "audio_filepath" in record:
        return False
    return any(key in record for key in ("supervisions", "tracks", "sources", "recording_id"))


def read_lhotse(
    path: Path, records: list[tuple[str, Record]], encoding: str | None, need_audio: bool
) -> list[Entry]:
    """One entry for each supervision, or for each cut or recording where there is none."""

    def partner(this: str, other: str) -> list[tuple[str, Record]]:
        file = path.with_name(path.name.replace(this, other))
        exists = file != path and file.is_file()
        return json_records(file, read_text(file, encoding)) if exists else []

    # Lhotse takes paths from the working directory, which is usually above the manifest.
    folders = [path.parent, Path.cwd(), *path.absolute().parents] if need_audio else []
    entries = []
    if "sources" in records[0][1]:
        recordings, supervisions = records, partner("recordings", "supervisions")
    elif "recording_id" in records[0][1]:
        recordings, supervisions = partner("supervisions", "recordings"), records
    else:
        for origin, cut in records:
            with _well_formed(origin):
                entries += _cut_entries(cut, origin, folders)
        return _without_repeats(entries)
    by_id = {str(recording.get("id")): recording for _, recording in recordings}
    for origin, item in supervisions or recordings:
        with _well_formed(origin):
            name = str(item["recording_id" if supervisions else "id"])
            if by_id and name not in by_id:
                raise InputError(f"{origin}: the recordings manifest has no '{name}'. Add it.")
            entries.append(_entry(item, by_id.get(name), 0.0, origin, folders))
    return entries


@contextmanager
def _well_formed(origin: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (LookupError, TypeError, AttributeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{origin}: this is not a valid Lhotse record ({cause}).") from None


def _cut_entries(cut: Record, origin: str, folders: list[Path]) -> list[Entry]:
    """With no ``folders`` to look in, the audio is not wanted."""
    if "tracks" in cut or cut.get("type") == "PaddingCut":
        if folders:
            raise InputError(
                f"{origin}: mixed and padded cuts are not read. Save their audio first."
            )
        parts = (track["cut"] for track in cut.get("tracks", ()))
        return [
            e for part in parts if part.get("supervisions") for e in _cut_entries(part, origin, [])
        ]
    offset, entries = parse_seconds(str(cut["start"]), origin) or 0.0, []
    for item in cut["supervisions"] or [{"id": cut["id"], "start": 0, "duration": cut["duration"]}]:
        # A cut holds only its own channels, whichever its supervisions are also true of.
        held, supervised = _listed(cut.get("channel")), _listed(item.get("channel"))
        part = item | {"channel": [n for n in supervised if n in held] or held or supervised}
        entry = _entry(part, cut.get("recording"), offset, origin, folders)
        entries.append(replace(entry, filler=not cut["supervisions"]))
    return entries


def _without_repeats(entries: list[Entry]) -> list[Entry]:
    """A supervision that crosses from one window into the next is listed in both."""
    kept: list[Entry] = []
    places: dict[object, int] = {}
    for entry in entries:
        key = entry.id, entry.path, entry.text, entry.speaker, entry.channel
        if key in places:
            first = kept[places[key]]
            starts, ends = (first.start or 0, entry.start or 0), (first.end or 0, entry.end or 0)
            if max(starts) <= min(ends) + 1e-3 and first.origin != entry.origin:
                kept[places[key]] = replace(first, start=min(starts), end=max(ends))
                continue
        places[key] = len(kept)
        kept.append(entry)
    return kept


def _listed(channels: int | list[int] | None) -> list[int]:
    return [channels] if isinstance(channels, int) else list(channels or ())


def _entry(
    item: Record, recording: Record | None, offset: float, origin: str, folders: list[Path]
) -> Entry:
    start = end = None
    if "start" in item:
        start = offset + (parse_seconds(str(item["start"]), origin) or 0.0)
        end = start + (parse_seconds(str(item["duration"]), origin) or 0.0)
    text = None if item.get("text") is None else str(item["text"])
    speaker = "" if item.get("speaker") is None else str(item["speaker"])
    entry = Entry(origin, None, text, speaker, str(item["id"]), start, end)
    if recording is None or not folders:
        return entry
    return _with_audio(entry, recording, _listed(item.get("channel")), folders)


def _with_audio(entry: Entry, recording: Record, wanted: list[int], folders: list[Path]) -> Entry:
    """From the file that holds the first of the ``wanted`` channels."""
    origin = entry.origin
    if any(step["name"] != "Resample" for step in recording.get("transforms") or ()):
        raise InputError(f"{origin}: transformed recordings are not read. Save their audio first.")
    wanted = wanted or [n for source in recording["sources"] for n in source["channels"]]
    source = next((s for s in recording["sources"] if wanted[0] in s["channels"]), None)
    if source is None:
        raise InputError(f"{origin}: the recording has no channel {wanted[0]}.")
    if source["type"] not in ("file", "command"):
        raise InputError(
            f"{origin}: the audio source is a {source['type']}, which is never run or fetched. "
            "Save the audio to a file, and list that."
        )
    name, held = source["source"], source["channels"]
    decoding = Decoding(name) if source["type"] == "file" else parse_command(name, origin)
    if others := [n for n in wanted if n not in held]:
        logger.warning(
            "%s: leaving out the channels %s, which are not in %s.", origin, others, name
        )
    places = [held.index(n) for n in wanted if n in held]
    channel = as_channels(places) if len(set(places)) < len(held) else None
    return within(replace(entry, path=locate(decoding.name, folders), channel=channel), decoding)
