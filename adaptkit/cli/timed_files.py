"""The subtitles and the JSON Lines that ``recognize`` and ``align`` write."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from adaptkit.cli.backups import replacing
from adaptkit.data import Corpus, Interval, Utterance
from adaptkit.data.formats import subtitles
from adaptkit.data.formats.timed_text import write_json_lines, write_subtitles
from adaptkit.files import atomic_file, safe_names
from adaptkit.recognition import Alignment
from adaptkit.recognition.cue_times import cue_times


def is_stream(out: Path) -> bool:
    """Nothing can be written beside a pipe or a device, such as /dev/stdout."""
    return out.parent == Path("/dev") or (out.exists() and not out.is_file())


def guesses_beside(out: Path) -> Path:
    return Path("guesses.txt") if is_stream(out) else out.with_suffix(".guesses.txt")


def subtitle_paths(out: Path, corpus: Corpus) -> dict[str, Path]:
    """By id. The segments of a recording share a file, which is named after the first."""
    firsts: dict[object, str] = {}
    owners = {u.id: firsts.setdefault(getattr(u.audio, "path", u.id), u.id) for u in corpus}
    if len(firsts) == 1 or is_stream(out):
        return dict.fromkeys(owners, out)
    names = safe_names(firsts.values())
    return {key: out.with_suffix(f".{names[first]}{out.suffix}") for key, first in owners.items()}


def write_recordings(
    paths: Mapping[str, Path], corpus: Corpus, words: Mapping[str, Sequence[Interval]], web: bool
) -> None:
    """Subtitles of these words, timed from the start of each recording."""
    recordings: dict[tuple[Path, object], list[Interval]] = {}
    for utterance in corpus:
        name, audio = utterance.id, utterance.audio
        start = getattr(audio, "start", 0) or 0.0
        recordings.setdefault((paths[name], getattr(audio, "path", name)), []).extend(
            Interval(word.label, start + word.start_seconds, start + word.end_seconds)
            for word in words[name]
        )
    for (path, _), own in recordings.items():
        with replacing(path):
            write_subtitles(path, own, web)


def subtitles_of(utterance: Utterance) -> Path | None:
    """The file that its transcript is from, if that is one."""
    return Path(utterance.origin) if utterance.origin.endswith(subtitles.SUFFIXES) else None


def write_alignments(
    paths: Mapping[str, Path], corpus: Corpus, found: Mapping[str, Alignment], encoding: str | None
) -> None:
    """In the transcripts' own spelling. Subtitles that were given keep their cues."""
    corpus, out = corpus.filter(lambda u: u.id in found), paths[next(iter(found))]
    words, web = {k: a.written_intervals for k, a in found.items()}, out.suffix.lower() == ".vtt"
    if out.suffix.lower() == ".jsonl":
        with replacing(out):
            gaps = {name: alignment.gaps for name, alignment in found.items()}
            unread = {k: [t.is_unread for t in a.tokens] for k, a in found.items()}
            write_json_lines(out, words, gaps, unread)
        return
    write_recordings(paths, corpus.filter(lambda u: not subtitles_of(u)), words, web)
    for utterance in corpus:
        if source := subtitles_of(utterance):
            cues, path = subtitles.read_cues(source, encoding), paths[utterance.id]
            times = cue_times(cues, utterance.written, found[utterance.id])
            content = subtitles.retimed(source, encoding, times, web)
            with replacing(path), atomic_file(path) as temporary:
                temporary.write_bytes(content)
