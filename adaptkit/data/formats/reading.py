"""Reading a corpus, whichever form it is in."""

import logging
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path

from adaptkit.data.corpus import Corpus, Utterance
from adaptkit.data.formats import layouts, librispeech, listed_folders
from adaptkit.data.formats.alternatives import Reading, first_reading, parse_alternatives
from adaptkit.data.formats.audio_checks import checked_audio
from adaptkit.data.formats.channels import settle_channels
from adaptkit.data.formats.entries import (
    AUDIO_SUFFIXES,
    DEFAULT_SPEAKER,
    Entry,
    clean_name,
    is_file,
    numbered_lines,
    some,
    with_ids,
)
from adaptkit.data.formats.lhotse import is_lhotse, read_lhotse
from adaptkit.data.formats.manifests import json_records, read_json, read_table
from adaptkit.data.formats.stm import read_stm
from adaptkit.data.formats.subtitles import read_subtitles
from adaptkit.data.formats.textgrids import read_textgrid
from adaptkit.data.formats.trn import read_trn
from adaptkit.data.formats.whisper_json import read_whisper_json
from adaptkit.errors import InputError, MissingTranscriptError
from adaptkit.files import expand_home, read_text
from adaptkit.text import fold, split_words

logger = logging.getLogger(__name__)


class Transcripts(dict[str, tuple[str, ...]]):
    """The words of each utterance id.

    Attributes:
        speakers: By id, where they are known.
        alternatives: All the readings of those that have several. The words are the first.
        written: The others' text, with its punctuation.
    """

    def __init__(
        self,
        words: Iterable[tuple[str, tuple[str, ...]]] = (),
        speakers: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__(words)
        self.speakers = dict(speakers or {})
        self.alternatives: dict[str, Reading] = {}
        self.written: dict[str, str] = {}


def read_corpus(
    path: str | Path,
    *,
    need_text: bool = True,
    encoding: str | None = None,
    speaker: str | None = None,
    failures: dict[str, str] | None = None,
) -> Corpus:
    """Read a corpus, and check the header of every audio file in it.

    Args:
        path: A CSV, TSV, JSON Lines or Lhotse manifest, an STM file, a Kaldi data folder, a
            Sphinx ``.fileids`` file, a folder of speakers, a folder of LibriSpeech, Common Voice,
            LJSpeech or Hugging Face, or one audio file, TextGrid, file of subtitles or JSON file of
            Whisper's.
        need_text: Whether an utterance without a transcript is an error.
        encoding: The code page of any text file that is not Unicode.
        speaker: Whose speech it all is, whatever the files say.
        failures: Give a dictionary to go on without the utterances whose files cannot be read.
            It gets the cause for each id. Compressed audio is then checked to its end.

    Raises:
        InputError: At the first mistake in the listing, or with every unusable audio file.
    """
    entries = _entries(expand_home(path), encoding, need_audio=True, need_text=need_text)
    if not entries:
        raise InputError(f"{path} holds no utterances. Give a manifest, or a folder of recordings.")
    if speaker is not None:
        entries = _spoken_by(entries, clean_name(speaker), path)
    words = _words(entries, need_text)
    _check_speakers(entries, path)
    corpus = Corpus(
        Utterance(e.id, audio, e.speaker or DEFAULT_SPEAKER, said, e.origin, e.text, e.recording)
        for e, audio, said in zip(entries, checked_audio(entries, failures), words, strict=True)
        if audio is not None
    )
    # A folder one level too high or too low gives other speakers than were meant.
    logger.info(
        "Read %d utterance(s), %.1f min, by %d speaker(s): %s.",
        len(corpus),
        corpus.seconds / 60,
        len(corpus.speakers),
        some(corpus.speakers),
    )
    return corpus


def read_transcripts(path: str | Path, encoding: str | None = None) -> Transcripts:
    """The words of each id, from a ``.trn`` file or any corpus. The audio need not exist."""
    path = expand_home(path)
    if _is_trn(path, encoding):
        entries = with_ids(read_trn(path, encoding))
    else:
        entries = _entries(path, encoding, need_audio=False, need_text=True)
    if problem := next((entry.problem for entry in entries if entry.problem), None):
        raise InputError(problem)
    _require_text(entries)
    transcripts = Transcripts((), {entry.id: entry.speaker for entry in entries if entry.speaker})
    for entry in entries:
        text = entry.text or ""
        if (reading := _alternatives(entry)) is None:
            transcripts[entry.id], transcripts.written[entry.id] = split_words(text), text
        else:
            transcripts[entry.id], transcripts.alternatives[entry.id] = (
                first_reading(reading),
                reading,
            )
    return transcripts


def _alternatives(entry: Entry) -> Reading | None:
    return parse_alternatives(entry.text or "", entry.origin) if entry.alternatives else None


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _is_trn(path: Path, encoding: str | None) -> bool:
    suffix = _suffix(path)
    if suffix == ".transcription":
        return not path.with_suffix(".fileids").is_file()
    if suffix in ("", ".txt") and path.is_file() and path.name not in layouts.KALDI_FILES:
        return all(line.endswith(")") for _, line in numbered_lines(path, encoding))
    return suffix in (".trn", ".hyp", ".ref", ".match")


def _entries(path: Path, encoding: str | None, need_audio: bool, need_text: bool) -> list[Entry]:
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    suffix = _suffix(path)
    if path.is_dir():
        entries = _folder_entries(path, encoding, need_audio, need_text)
    elif path.name in layouts.KALDI_FILES:
        entries = layouts.read_kaldi(path.parent, encoding, need_audio)
    elif suffix in (".fileids", ".transcription"):
        entries = layouts.read_sphinx(path.with_suffix(".fileids"), encoding)
    elif librispeech.is_listing(path):
        entries = layouts.read_chapter_file(path, path, encoding)
    elif (
        suffix in AUDIO_SUFFIXES and (listing := librispeech.listing_of(path)) and listing.exists()
    ):
        entries = layouts.read_chapter_file(path, listing, encoding)
    elif suffix in AUDIO_SUFFIXES + layouts.UNREADABLE_SUFFIXES:
        entries = layouts.read_audio_file(path, path.resolve().parent.name, encoding)
    elif suffix == ".textgrid":
        entries = read_textgrid(
            path, layouts.audio_beside(path), path.resolve().parent.name, encoding
        )
    elif suffix == ".json" and (text := read_whisper_json(path, encoding)) is not None:
        entries = [Entry(str(path), layouts.audio_beside(path), text, path.resolve().parent.name)]
    elif suffix in (".srt", ".vtt"):
        text = read_subtitles(path, encoding)
        entries = [Entry(str(path), layouts.audio_beside(path), text, path.resolve().parent.name)]
    elif suffix == ".stm":
        entries = read_stm(path, encoding)
    elif suffix in (".xlsx", ".xls", ".ods", ".numbers"):
        raise InputError(f"{path} is a spreadsheet. Save it as CSV (UTF-8).")
    else:
        entries = _manifest_entries(path, encoding, need_audio)
    for entry in entries if need_audio else ():
        if entry.path is None:
            raise InputError(
                f"{entry.origin}: no audio file is given. A manifest needs an 'audio' column, "
                "and Lhotse supervisions need their recordings manifest beside them."
            )
    entries = with_ids(entries)  # First, so that scoring gives the same ids without the audio.
    if need_text:
        entries = [layouts.with_subtitles(entry, encoding) for entry in entries]
        entries = _without_fillers(entries, path, scoring=not need_audio)
    if not need_audio:
        return entries
    readings = zip(entries, map(_alternatives, entries), strict=True)
    return settle_channels(
        [e if r is None else replace(e, text=" ".join(first_reading(r))) for e, r in readings]
    )


def _without_fillers(entries: list[Entry], path: Path, scoring: bool) -> list[Entry]:
    """They are recognised, so a reference needs them. No one can say what is to be learnt there."""
    annotated = [entry for entry in entries if not entry.filler]
    if not 0 < len(annotated) < len(entries):
        return entries
    fate = "count as silence" if scoring else "are left out"
    logger.warning(
        "%s: %d cut(s) have no supervision, and %s.", path, len(entries) - len(annotated), fate
    )
    return [replace(e, text="") if e.filler else e for e in entries] if scoring else annotated


def _manifest_entries(path: Path, encoding: str | None, need_audio: bool) -> list[Entry]:
    text = read_text(path, encoding)
    if not text.strip():
        return []
    if listed_folders.is_ljspeech(path, text[:10_000]):
        return listed_folders.read_ljspeech(path, encoding)
    if _suffix(path) not in (".json", ".jsonl") and not re.match(r'[\s\[]*\{\s*"', text):
        return read_table(path, text)
    records = json_records(path, text)
    if records and is_lhotse(records[0][1]):
        return read_lhotse(path, records, encoding, need_audio)
    return read_json(path, records)


def _folder_entries(
    folder: Path, encoding: str | None, need_audio: bool, need_text: bool
) -> list[Entry]:
    if (folder / "wav.scp").is_file() or all(is_file(folder / n) for n in ("text", "utt2spk")):
        return layouts.read_kaldi(folder, encoding, need_audio)
    for kind in ("cuts", "supervisions", "recordings"):
        manifests = sorted(f for f in folder.glob(f"*{kind}*.json*") if f.name[0] != ".")
        if len(manifests) > 1:
            raise InputError(f"{folder} holds several manifests. Name one of {some(manifests)}.")
        if manifests:
            return _manifest_entries(manifests[0], encoding, need_audio)
    files = layouts.walk(folder)
    entries = layouts.read_speaker_folders(folder, files, encoding)
    marks = [file for file in files if _suffix(file) == ".stm"]
    if marks and all(entry.text is None for entry in entries):
        listed = [entry for file in marks for entry in read_stm(file, encoding)]
        found = [replace(e, path=e.path and e.path.absolute()) for e in entries]
        return _with_unlisted(listed, found, marks, need_text)
    if all(entry.text is None for entry in entries) and (
        tables := listed_folders.find_tables(files, encoding)
    ):
        listed = [e for table in tables for e in _manifest_entries(table, encoding, need_audio)]
        return _with_unlisted(listed, entries, tables, need_text)
    patterns = ("*.csv", "*.tsv", "*.jsonl", "*.fileids", "etc/*.fileids")
    manifests = sorted(f for pattern in patterns for f in folder.glob(pattern) if f.name[0] != ".")
    if manifests and all(entry.text is None for entry in entries):
        logger.warning("Reading %s as a folder of speakers, and not %s.", folder, some(manifests))
    return entries


def _with_unlisted(
    listed: list[Entry], found: list[Entry], tables: list[Path], need_text: bool
) -> list[Entry]:
    """A folder's tables, with its folders for the speakers that they lack."""
    speakers, paths = {e.path: e.speaker for e in found}, {e.path for e in listed}
    listed = [e if e.speaker else replace(e, speaker=speakers.get(e.path, "")) for e in listed]
    if unlisted := [entry for entry in found if entry.path not in paths]:
        logger.warning(
            "%s has no line for %s, so %s.",
            some(tables),
            some([entry.path for entry in unlisted]),
            "they are left out" if need_text else "their folders name their speakers",
        )
    return listed if need_text else listed + unlisted


def _require_text(entries: list[Entry]) -> None:
    if lacking := [entry for entry in entries if entry.text is None]:
        raise MissingTranscriptError(
            f"{lacking[0].origin}: there is no transcript for {some([e.id for e in lacking])}. "
            "Give one in a 'text' column, in a transcript file, or in a .lab, .txt, .srt, .vtt or "
            ".TextGrid file beside the audio."
        )


def _words(entries: list[Entry], need_text: bool) -> list[tuple[str, ...] | None]:
    words = [None if entry.text is None else split_words(entry.text) for entry in entries]
    if not need_text:
        # A blank cell here more likely means "not transcribed" than "nothing was said".
        return [said or None for said in words]
    _require_text(entries)
    if not any(words) and not any(entry.problem for entry in entries):
        raise InputError(
            f"{entries[0].origin}: this transcript is empty, as are all. Fill them in."
        )
    pairs = zip(entries, words, strict=True)
    if empty := [entry.origin for entry, said in pairs if not (said or entry.problem)]:
        logger.warning("An empty transcript is taken to mean silence: %s.", some(empty))
    return words


def _spoken_by(entries: list[Entry], speaker: str, path: str | Path) -> list[Entry]:
    if not speaker:
        raise InputError("speaker= needs a name after it.")
    if len(named := list(dict.fromkeys(entry.speaker for entry in entries))) > 1:
        logger.warning("%s has the speakers %s, who all count as %s.", path, some(named), speaker)
    return [replace(entry, speaker=speaker) for entry in entries]


def _check_speakers(entries: list[Entry], path: str | Path) -> None:
    if unnamed := sum(not entry.speaker for entry in entries):
        logger.warning(
            "%s names no speaker for %d utterance(s), so they count as one speaker.", path, unnamed
        )
    spellings: dict[str, str] = {}
    for speaker in dict.fromkeys(entry.speaker for entry in entries):
        if (first := spellings.setdefault(fold(speaker), speaker)) != speaker:
            logger.warning("%s: '%s' and '%s' count as two speakers.", path, first, speaker)
