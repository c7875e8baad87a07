"""Text without speech: the lines of a plain file, or the transcripts of a corpus."""

import re
from pathlib import Path

from adaptkit.data.formats import layouts, librispeech
from adaptkit.data.formats.entries import AUDIO_SUFFIXES
from adaptkit.data.formats.manifests import is_header
from adaptkit.data.formats.reading import read_transcripts
from adaptkit.data.formats.subtitles import BETWEEN_CUES, read_subtitles
from adaptkit.errors import InputError
from adaptkit.files import expand_home, read_text

_CORPUS_SUFFIXES = (
    *(".csv", ".tsv", ".json", ".jsonl", ".fileids", ".transcription", ".trn", ".hyp", ".ref"),
    *(".textgrid", ".match", ".stm", ".xlsx", ".xls", ".ods", ".numbers"),
    *AUDIO_SUFFIXES,
    *layouts.UNREADABLE_SUFFIXES,
)
# A word that is broken across two lines joins them.
_LINE_END = re.compile(r"(?<![^\W\d_]-)\n|\n(?![a-z])")
_TRN_ID = re.compile(r"\([^\s()]+\)\s*$")


def read_sentences(path: str | Path, encoding: str | None = None) -> list[str]:
    """The lines of a text file that are not blank, or any corpus's transcripts."""
    path = expand_home(path)
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix == ".arpa":
        raise InputError(f"{path} is a language model already. Give text, or a corpus.")
    if suffix in (".srt", ".vtt"):
        return list(filter(None, read_subtitles(path, encoding).split(BETWEEN_CUES)))
    named_as_corpus = path.name in layouts.KALDI_FILES or librispeech.is_listing(path)
    if not (path.is_dir() or suffix in _CORPUS_SUFFIXES or named_as_corpus):
        lines = [line for line in _LINE_END.split(read_text(path, encoding)) if line.strip()]
        # A manifest or a .trn file may be called .txt too. Its ids must not become words.
        listing = lines and (is_header(lines[0]) or all(map(_TRN_ID.search, lines)))
        if not (listing and path.is_file() and suffix in ("", ".txt")):
            return lines
    transcripts = read_transcripts(path, encoding)
    if not transcripts and path.is_dir():
        raise InputError(f"{path} holds no corpus. If it holds text files, join them into one.")
    return [transcripts.written.get(name) or " ".join(words) for name, words in transcripts.items()]
