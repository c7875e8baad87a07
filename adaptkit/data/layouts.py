"""Corpora that are spread over several files: Kaldi, Sphinx, and folders of speakers."""

import logging
import os
import re
from collections import deque
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from adaptkit.data import librispeech
from adaptkit.data.corpus import duplicate_id
from adaptkit.data.entries import (
    AUDIO_SUFFIXES,
    Entry,
    clean_name,
    is_file,
    locate,
    numbered_lines,
    parse_seconds,
    some,
)
from adaptkit.data.trn import read_trn
from adaptkit.errors import InputError
from adaptkit.files import read_text

logger = logging.getLogger(__name__)

KALDI_FILES = ("wav.scp", "text", "utt2spk", "segments")
UNREADABLE_SUFFIXES = (".m4a", ".aac", ".wma", ".amr", ".webm", ".mp4", ".3gp", ".raw", ".pcm")
_TRANSCRIPT_SUFFIXES = (".lab", ".txt", ".LAB", ".TXT")


def _kaldi_table(path: Path, encoding: str | None) -> dict[str, tuple[str, str]]:
    """The origin and the rest of the line, for each key. A missing file is an empty table."""
    table: dict[str, tuple[str, str]] = {}
    for origin, line in numbered_lines(path, encoding) if path.is_file() else ():
        key, *rest = line.split(maxsplit=1)
        key = clean_name(key)
        if key in table:
            raise duplicate_id(key, origin, table[key][0])
        table[key] = origin, "".join(rest)
    return table


def read_kaldi(folder: Path, encoding: str | None, need_audio: bool) -> list[Entry]:
    """Read ``wav.scp``, ``text``, ``utt2spk`` and ``segments``."""
    audio, text, speakers, segments = (_kaldi_table(folder / n, encoding) for n in KALDI_FILES)
    if need_audio and not audio:
        raise InputError(f"{folder / 'wav.scp'} is missing or empty. List the audio files in it.")
    # Kaldi takes paths from the recipe's folder, which is above the data folder.
    folders = [folder, Path.cwd(), *folder.absolute().parents]
    paths = {key: _kaldi_path(*audio[key], folders) for key in audio} if need_audio else {}
    listed = segments or audio or text
    if strays := [key for key in text if key not in listed]:
        raise InputError(
            f"{text[strays[0]][0]}: {'segments' if segments else 'wav.scp'} has no line for "
            f"{some(strays)}. Add the audio, or remove the transcript."
        )
    entries = []
    for key, (origin, value) in listed.items():
        recording, start, end, channel = key, None, None, None
        if segments:
            recording, start, end, channel = _kaldi_segment(origin, value)
        if need_audio and recording not in paths:
            raise InputError(f"{origin}: wav.scp has no recording '{recording}'. Add it.")
        speaker = speakers.get(key, ("", ""))[1]
        if speakers and not speaker:
            raise InputError(f"{origin}: utt2spk gives no speaker for '{key}'. Add one.")
        words = text[key][1] if key in text else None
        entries.append(
            Entry(origin, paths.get(recording), words, speaker, key, start, end, channel)
        )
    return entries


def _kaldi_path(origin: str, value: str, folders: list[Path]) -> Path:
    if value.endswith("|") or value.startswith("|"):
        raise InputError(
            f"{origin}: this is a command, and commands are never run. "
            "Convert the audio to WAV or FLAC, and list that file."
        )
    if value in ("", "-") or re.search(r"\.ark:\d+$", value):
        raise InputError(f"{origin}: expected an id and then the path of an audio file.")
    return locate(value.strip("\"'") if value[0] in "\"'" else value, folders)


def _kaldi_segment(origin: str, value: str) -> tuple[str, float | None, float | None, int | None]:
    cells = value.split()
    if len(cells) < 3 or not re.fullmatch(r"\d{0,3}", " ".join(cells[3:])):
        raise InputError(f"{origin}: expected an utterance, a recording, a start and an end.")
    start, end = parse_seconds(cells[1], origin), parse_seconds(cells[2], origin)
    channel = int(cells[3]) if cells[3:] else None
    return clean_name(cells[0]), start, None if end == -1 else end, channel


def read_sphinx(fileids: Path, encoding: str | None) -> list[Entry]:
    """Read ``NAME.fileids`` and ``NAME.transcription``. A file's folder names its speaker."""
    transcription = fileids.with_suffix(".transcription")
    # Speakers may share a file name. Their transcripts then follow the order of the files.
    transcripts: dict[str, deque[Entry]] = {}
    for entry in read_trn(transcription, encoding) if transcription.is_file() else ():
        transcripts.setdefault(clean_name(entry.id), deque()).append(entry)
    here = fileids.absolute().parent
    folders = [here.parent / "wav", here / "wav", here, here.parent]
    entries = []
    for origin, line in numbered_lines(fileids, encoding):
        name = PurePosixPath(line.replace("\\", "/"))
        candidates = (locate(line + suffix, folders) for suffix in (*AUDIO_SUFFIXES, ".WAV", ""))
        path = next(filter(is_file, candidates), folders[0] / f"{name}.wav")
        waiting = transcripts.get(clean_name(str(name))) or transcripts.get(clean_name(name.name))
        text = waiting.popleft().text if waiting else None
        entries.append(Entry(origin, path, text, name.parent.name))
    if strays := [entry for waiting in transcripts.values() for entry in waiting]:
        raise InputError(
            f"{strays[0].origin}: {fileids.name} has no line for "
            f"{some([entry.id for entry in strays])}. Add the file, or remove the transcript."
        )
    return entries


def read_audio_file(path: Path, speaker: str, encoding: str | None) -> Entry:
    """An audio file, with the transcript of the same name beside it if there is one."""
    names = (stem + suffix for stem in (path.stem, path.name) for suffix in _TRANSCRIPT_SUFFIXES)
    transcript = next(filter(is_file, map(path.with_name, names)), None)
    if transcript is None:
        return Entry(str(path), path, None, speaker)
    text = read_text(transcript, encoding)
    # HTK, Audacity and TIMIT put two times before each label, which must not become words.
    timed = [re.fullmatch(r"([\d.,]+)\s+([\d.,]+)\s+(.*)", s.strip()) for s in text.split("\n")]
    labels = [match for match in timed if match and re.search(r"[^\W\d]", match[3])]
    if labels and len(labels) == sum(bool(line.strip()) for line in text.split("\n")):
        first, last = labels[0][1], labels[-1][2]
        if len(last) >= 4 and (len(labels) > 1 or first == "0" or "\t" in text):
            logger.warning("%s: leaving out the two times that start each line.", transcript)
            text = " ".join(match[3] for match in labels)
    return Entry(str(transcript), path, text, speaker)


def read_speaker_folders(root: Path, encoding: str | None) -> list[Entry]:
    """Every audio file below ``root``. The first folder on the way to it names its speaker.

    LibriSpeech's chapters, at any depth, bring their own transcripts and speakers.
    """
    files = sorted(_walk(root), key=_natural_order)
    audio = [file for file in files if file.suffix.lower() in AUDIO_SUFFIXES]
    if unreadable := [file for file in files if file.suffix.lower() in UNREADABLE_SUFFIXES]:
        logger.warning("Leaving out %s. Convert such files to WAV or FLAC.", some(unreadable))
    if broken := [file for file in files if not file.suffix and not file.exists()]:
        logger.warning("Leaving out %s: the link leads nowhere.", some(broken))
    entries = []
    if listings := list(filter(librispeech.is_listing, files)):
        entries = librispeech.read_chapters(listings, audio, encoding)
        taken = {*listings, *(entry.path for entry in entries)}
        audio = [file for file in audio if file not in taken]
        files = [f for f in files if f not in taken and f.name not in librispeech.NOTES]
    for file in audio:
        folders = file.relative_to(root).parts[:-1]
        entries.append(read_audio_file(file, (*folders, root.resolve().name)[0], encoding))
    used = {entry.origin for entry in entries}
    unused = [f for f in files if f.suffix in _TRANSCRIPT_SUFFIXES and str(f) not in used]
    if entries and unused:
        logger.warning("Not used as the transcript of any audio file: %s.", some(unused))
    return entries


def read_chapter_file(path: Path, listing: Path, encoding: str | None) -> list[Entry]:
    """All of a LibriSpeech chapter if ``path`` is its listing, or else that one recording."""
    if path == listing:
        audio = [file for file in path.parent.iterdir() if file.suffix.lower() in AUDIO_SUFFIXES]
        own = sorted(file for file in audio if librispeech.listing_of(file) == listing)
        return librispeech.read_chapters([listing], own, encoding)
    entries = librispeech.read_chapters([listing], [path], encoding)
    return [entry for entry in entries if entry.path == path]


def _walk(root: Path) -> Iterator[Path]:
    def refuse(error: OSError) -> None:
        raise InputError(f"{error.filename} cannot be read: {error.strerror}.")

    seen = set()
    for folder, children, names in os.walk(root, onerror=refuse, followlinks=True):
        if (real := Path(folder).resolve()) in seen:  # Links may form a loop.
            children.clear()
            continue
        seen.add(real)
        children[:] = sorted(c for c in children if not c.startswith(".") and c != "__MACOSX")
        yield from (Path(folder, name) for name in names if not name.startswith("."))


def _natural_order(path: Path) -> tuple[list[str], Path]:
    """Put take 2 before take 10, since on-line adaptation follows the order."""
    return [re.sub(r"\d+", lambda digits: digits[0].zfill(20), part) for part in path.parts], path
