"""Corpora that are spread over several files: Kaldi, Sphinx, and folders of speakers."""

import logging
import os
import re
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path, PurePosixPath

from adaptkit.data.corpus import duplicate_id
from adaptkit.data.formats import librispeech, subtitles, textgrids, whisper_json
from adaptkit.data.formats.channels import parse_channels
from adaptkit.data.formats.commands import Decoding, parse_command, within
from adaptkit.data.formats.entries import (
    AUDIO_SUFFIXES,
    KALDI_OVERSHOOT,
    Entry,
    clean_name,
    is_file,
    locate,
    locate_audio,
    numbered_lines,
    parse_seconds,
    some,
)
from adaptkit.data.formats.trn import read_trn
from adaptkit.data.formats.whisper_json import read_whisper_json
from adaptkit.data.sound.audio import Channels
from adaptkit.errors import InputError
from adaptkit.files import read_text

logger = logging.getLogger(__name__)

KALDI_FILES = ("wav.scp", "text", "utt2spk", "segments")
UNREADABLE_SUFFIXES = (".raw", ".pcm")
_TRANSCRIPT_SUFFIXES = (".lab", ".txt", ".LAB", ".TXT")
# What other systems leave in a folder, besides names that start with a dot.
_HIDDEN = ("__MACOSX", "@eaDir", "$RECYCLE.BIN", "System Volume Information", "lost+found")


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
    sources = {key: _kaldi_source(*audio[key]) for key in audio} if need_audio else {}
    paths = {key: locate(source.name, folders) for key, source in sources.items()}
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
        entry = Entry(origin, paths.get(recording), words, speaker, key, start, end, channel)
        entry = replace(entry, overshoot=KALDI_OVERSHOOT)
        entries.append(within(entry, sources[recording]) if need_audio else entry)
    return entries


def _kaldi_source(origin: str, value: str) -> Decoding:
    if value.endswith("|") or value.startswith("|"):
        return parse_command(value.removesuffix("|"), origin)
    if value in ("", "-") or re.search(r"\.ark:\d+$", value):
        raise InputError(f"{origin}: expected an id and then the path of an audio file.")
    return Decoding(value.strip("\"'") if value[0] in "\"'" else value)


def _kaldi_segment(origin: str, value: str) -> tuple[str, float | None, float | None, Channels]:
    cells = value.split()
    if 3 <= len(cells) <= 4:
        start, end = parse_seconds(cells[1], origin), parse_seconds(cells[2], origin)
        with suppress(ValueError):
            channel = parse_channels("".join(cells[3:]))
            return clean_name(cells[0]), start, None if end == -1 else end, channel
    raise InputError(f"{origin}: expected an utterance, a recording, a start and an end.")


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
        waiting = transcripts.get(clean_name(str(name))) or transcripts.get(clean_name(name.name))
        text = waiting.popleft().text if waiting else None
        entries.append(Entry(origin, locate_audio(line, folders), text, name.parent.name))
    if strays := [entry for waiting in transcripts.values() for entry in waiting]:
        raise InputError(
            f"{strays[0].origin}: {fileids.name} has no line for "
            f"{some([entry.id for entry in strays])}. Add the file, or remove the transcript."
        )
    return entries


def read_audio_file(path: Path, speaker: str, encoding: str | None) -> list[Entry]:
    """An audio file, with the transcript or else the TextGrid of the same name beside it."""
    transcript = _transcript_beside(path)
    if transcript is None and (grid := textgrids.beside(path)):
        return textgrids.read_textgrid(grid, path, speaker, encoding)
    if transcript is None:
        drafts = filter(is_file, _beside(path, whisper_json.SUFFIXES))
        if (draft := next(drafts, None)) and (
            text := read_whisper_json(draft, encoding)
        ) is not None:
            return [Entry(str(draft), path, text, speaker)]
        return [Entry(str(path), path, None, speaker)]
    text = read_text(transcript, encoding)
    # HTK, Audacity and TIMIT put two times before each label, which must not become words.
    timed = [re.fullmatch(r"([\d.,]+)\s+([\d.,]+)\s+(.*)", s.strip()) for s in text.split("\n")]
    labels = [match for match in timed if match and re.search(r"[^\W\d]", match[3])]
    if labels and len(labels) == sum(bool(line.strip()) for line in text.split("\n")):
        first, last = labels[0][1], labels[-1][2]
        if len(last) >= 4 and (len(labels) > 1 or first == "0" or "\t" in text):
            logger.warning("%s: leaving out the two times that start each line.", transcript)
            text = " ".join(match[3] for match in labels)
    return [Entry(str(transcript), path, text, speaker)]


def with_subtitles(entry: Entry, encoding: str | None) -> Entry:
    """A whole recording that has no transcript takes any subtitles of its name."""
    if entry.text is not None or not entry.path or entry.origin != str(entry.path):
        return entry
    if (path := next(filter(is_file, _beside(entry.path, subtitles.SUFFIXES)), None)) is None:
        return entry
    try:
        return replace(entry, origin=str(path), text=subtitles.read_subtitles(path, encoding))
    except InputError as error:
        return replace(entry, origin=str(path), text="", problem=str(error))


def _transcript_beside(audio: Path) -> Path | None:
    return next(filter(is_file, _beside(audio, _TRANSCRIPT_SUFFIXES)), None)


def _beside(audio: Path, suffixes: Sequence[str]) -> Iterator[Path]:
    return (audio.with_name(stem + end) for stem in (audio.stem, audio.name) for end in suffixes)


def audio_beside(path: Path) -> Path:
    """The recording that a file of this name describes. It may not exist."""
    names = (path.with_suffix(form) for s in AUDIO_SUFFIXES for form in (s, s.upper()))
    whole = [path.with_suffix("")] * (Path(path.stem).suffix.lower() in AUDIO_SUFFIXES)
    found = next(filter(is_file, [*whole, *names]), None)
    if found is None and re.fullmatch(r"\.[a-z]{2,3}(-\w{2,4})?", Path(path.stem).suffix):
        found = audio_beside(path.with_suffix(""))  # Subtitles name their language: talk.en.srt.
    return found if found and is_file(found) else path.with_suffix(".wav")


def read_speaker_folders(root: Path, files: list[Path], encoding: str | None) -> list[Entry]:
    """Every audio file of ``walk(root)``. The first folder on the way to it names its speaker.

    LibriSpeech's chapters, at any depth, bring their own transcripts and speakers.
    """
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
        speaker = folder_speaker(root, file)
        try:
            entries += read_audio_file(file, speaker, encoding)
        except InputError as error:
            origin = str(_transcript_beside(file) or textgrids.beside(file) or file)
            entries.append(Entry(origin, file, "", speaker, problem=str(error)))
    used = {re.sub(r", line \d+$", "", entry.origin) for entry in entries}
    suffixes = _TRANSCRIPT_SUFFIXES + textgrids.SUFFIXES
    unused = [f for f in files if f.suffix in suffixes and str(f) not in used]
    if entries and unused:
        logger.warning("Not used as the transcript of any audio file: %s.", some(unused))
    return entries


def folder_speaker(root: Path, file: Path) -> str:
    """The first folder on the way from ``root``."""
    return (*file.relative_to(root).parts[:-1], root.resolve().name)[0]


def read_chapter_file(path: Path, listing: Path, encoding: str | None) -> list[Entry]:
    """All of a LibriSpeech chapter if ``path`` is its listing, or else that one recording."""
    if path == listing:
        audio = [file for file in path.parent.iterdir() if file.suffix.lower() in AUDIO_SUFFIXES]
        chapter = sorted(file for file in audio if librispeech.listing_of(file) == listing)
        return librispeech.read_chapters([listing], chapter, encoding)
    entries = librispeech.read_chapters([listing], [path], encoding)
    return [entry for entry in entries if entry.path == path]


def walk(root: Path) -> list[Path]:
    """The files below a folder that are not hidden."""
    return sorted(_walk(root), key=_natural_order)


def _walk(root: Path) -> Iterator[Path]:
    def refuse(error: OSError) -> None:
        raise InputError(f"{error.filename} cannot be read: {error.strerror}.")

    seen = set()
    for folder, children, names in os.walk(root, onerror=refuse, followlinks=True):
        if (real := Path(folder).resolve()) in seen:  # Links may form a loop.
            children.clear()
            continue
        seen.add(real)
        children[:] = sorted(c for c in children if not c.startswith(".") and c not in _HIDDEN)
        yield from (Path(folder, name) for name in names if not name.startswith("."))


def _natural_order(path: Path) -> tuple[list[str], Path]:
    """Put take 2 before take 10, since on-line adaptation follows the order."""
    return [re.sub(r"\d+", lambda digits: digits[0].zfill(20), part) for part in path.parts], path
