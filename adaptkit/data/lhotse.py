"""Lhotse manifests: cuts, or recordings with supervisions."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from adaptkit.data.entries import Entry, locate, parse_seconds
from adaptkit.data.manifests import json_records
from adaptkit.errors import InputError
from adaptkit.files import read_text

Record = dict[str, Any]


def is_lhotse(record: Record) -> bool:
    """Whether a JSON object is a cut, a recording or a supervision."""
    if "audio" in record or "audio_filepath" in record:
        return False
    return any(key in record for key in ("supervisions", "tracks", "sources", "recording_id"))


def read_lhotse(path: Path, records: list[tuple[str, Record]], encoding: str | None) -> list[Entry]:
    """One entry for each supervision, or for each cut or recording where there is none."""

    def partner(this: str, other: str) -> list[tuple[str, Record]]:
        file = path.with_name(path.name.replace(this, other))
        exists = file != path and file.is_file()
        return json_records(file, read_text(file, encoding)) if exists else []

    # Lhotse takes paths from the working directory, which is usually above the manifest.
    folders = [path.parent, Path.cwd(), *path.absolute().parents]
    entries = []
    if "sources" in records[0][1]:
        recordings, supervisions = records, partner("recordings", "supervisions")
    elif "recording_id" in records[0][1]:
        recordings, supervisions = partner("supervisions", "recordings"), records
    else:
        for origin, cut in records:
            with _well_formed(origin):
                entries += _cut_entries(cut, origin, folders)
        return entries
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
    if "tracks" in cut or cut.get("type") == "PaddingCut":
        raise InputError(f"{origin}: mixed and padded cuts are not read. Save their audio first.")
    offset = parse_seconds(str(cut["start"]), origin) or 0.0
    items = cut["supervisions"] or [{"id": cut["id"], "start": 0, "duration": cut["duration"]}]
    return [
        _entry(
            {"channel": cut.get("channel")} | item, cut.get("recording"), offset, origin, folders
        )
        for item in items
    ]


def _entry(
    item: Record, recording: Record | None, offset: float, origin: str, folders: list[Path]
) -> Entry:
    path, channel = _source(recording, item.get("channel"), origin, folders)
    start = end = None
    if "start" in item:
        start = offset + (parse_seconds(str(item["start"]), origin) or 0.0)
        end = start + (parse_seconds(str(item["duration"]), origin) or 0.0)
    text = None if item.get("text") is None else str(item["text"])
    speaker = "" if item.get("speaker") is None else str(item["speaker"])
    return Entry(origin, path, text, speaker, str(item["id"]), start, end, channel)


def _source(
    recording: Record | None, channels: int | list[int] | None, origin: str, folders: list[Path]
) -> tuple[Path | None, int | None]:
    """The file that holds the first of the channels, and the one to take from it, if only one."""
    if recording is None:
        return None, None
    if any(step["name"] != "Resample" for step in recording.get("transforms") or ()):
        raise InputError(f"{origin}: transformed recordings are not read. Save their audio first.")
    wanted = [channels] if isinstance(channels, int) else channels or []
    sources = [s for s in recording["sources"] if not wanted or wanted[0] in s["channels"]]
    if not sources:
        raise InputError(f"{origin}: the recording has no channel {channels}.")
    source = sources[0]
    if source["type"] != "file":
        raise InputError(
            f"{origin}: the audio source is a {source['type']}, which is never run or fetched. "
            "Save the audio to a file, and list that."
        )
    one_of_many = len(wanted) == 1 and len(source["channels"]) > 1
    channel = source["channels"].index(wanted[0]) if one_of_many else None
    return locate(source["source"], folders), channel
