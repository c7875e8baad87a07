"""The JSON that Whisper, faster-whisper, WhisperX, whisper.cpp and Transformers write."""

import json
import re
from pathlib import Path
from typing import Any

from adaptkit.errors import InputError
from adaptkit.files import read_text

SUFFIXES = (".json", ".JSON")
_LISTS = ("segments", "transcription", "chunks")
_TIMES, _AUDIO = {"start", "offsets", "timestamp"}, re.compile(r"audio|path|file|wav|recording")


def read_whisper_json(path: Path, encoding: str | None) -> str | None:
    """The text, or ``None`` if the file is JSON of another kind. Its loose times are not used."""
    text = read_text(path, encoding)
    try:
        whole = json.loads(text, strict=False)
    except (ValueError, RecursionError) as error:
        if not re.match(r'\s*\{\s*"(text|segments)"', text) or "\n{" in text.strip():
            return None
        line, cause = getattr(error, "lineno", 1), getattr(error, "msg", "too deeply nested")
        raise InputError(f"{path}, line {line}: this is not valid JSON ({cause}).") from None
    if isinstance(whole, dict):
        lists = [whole[key] for key in _LISTS if isinstance(whole.get(key), list)]
        if not lists and whole.keys() == {"text"} and isinstance(whole["text"], str):
            return whole["text"].strip()
        if not lists:
            return None
        whole = lists[0]
    elif not (isinstance(whole, list) and whole and all(map(_is_segment, whole))):
        return None
    for number, segment in enumerate(whole, 1):
        if not (isinstance(segment, dict) and isinstance(segment.get("text"), str)):
            raise InputError(f'{path}: segment {number} has no "text".')
    return "\n".join(segment["text"].strip() for segment in whole)


def _is_segment(record: Any) -> bool:
    """A manifest's records have times too, but also name their audio."""
    timed = isinstance(record, dict) and "text" in record and bool(_TIMES & record.keys())
    return timed and not any(_AUDIO.search(key.lower()) for key in record)
