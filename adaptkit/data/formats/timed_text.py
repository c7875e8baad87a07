"""Writing timed words as JSON Lines and as subtitles."""

import html
import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import accumulate, compress
from pathlib import Path

from adaptkit.data.corpus import Interval
from adaptkit.files import atomic_file

# A cue has at most two lines and lasts at most so long. A pause ends it, and so does the end of a
# sentence once it has been shown for the least time.
_LINE_LETTERS, _CUE_SECONDS, _PAUSE_SECONDS, _LEAST_SECONDS = 42, 6.0, 0.6, 1.0
_TITLE = re.compile(r"(Mr|Mrs|Ms|Dr|Prof|St)\.")
# SRT has no escapes, and its players read these as markup.
_SRT_PLAIN = str.maketrans("<>{}", "[]()")


def word_rows(words: Sequence[Interval]) -> list[dict[str, object]]:
    """For JSON: ``word``, ``start``, ``end``, and ``confidence`` if there is one."""
    return [
        {"word": each.label, "start": each.start_seconds, "end": each.end_seconds}
        | ({} if each.confidence is None else {"confidence": round(each.confidence, 3)})
        for each in words
    ]


def write_json_lines(
    path: str | Path,
    results: Mapping[str, Sequence[Interval]],
    gaps: Mapping[str, Sequence[Interval]] | None = None,
    unread: Mapping[str, Sequence[bool]] | None = None,
) -> None:
    """Write one object for each id, with ``id``, ``text``, ``words`` and any ``untranscribed``.

    ``unread`` marks the words that were matched with any sound.
    """
    with atomic_file(path) as temporary, temporary.open("w", encoding="utf-8") as file:
        for name, words in results.items():
            text, rows = " ".join(word.label for word in words), word_rows(words)
            for word in compress(rows, (unread or {}).get(name, ())):
                word["unread"] = True
            row: dict[str, object] = {"id": name, "text": text, "words": rows}
            if marked := (gaps or {}).get(name):
                row["untranscribed"] = [[gap.start_seconds, gap.end_seconds] for gap in marked]
            print(json.dumps(row, ensure_ascii=False), file=file)


def write_subtitles(path: str | Path, words: Sequence[Interval], web: bool) -> None:
    """Write one recording's words as SRT, or with ``web`` as WebVTT."""
    cues = [
        (cue[0].start_seconds, cue[-1].end_seconds, escaped(_wrapped([w.label for w in cue]), web))
        for cue in _cues(sorted(words, key=lambda word: word.start_seconds))
    ]
    with atomic_file(path) as temporary:
        temporary.write_text(cue_file(cues, web), encoding="utf-8")


def cue_file(cues: Iterable[tuple[float, float, str]], web: bool) -> str:
    """Of each cue's times and its text, which may have markup."""
    blocks = (
        f"{number}\n{clock(start, web)} --> {clock(end, web)}\n{text}\n\n"
        for number, (start, end, text) in enumerate(cues, 1)
    )
    return "WEBVTT\n\n" * web + "".join(blocks)


def escaped(text: str, web: bool) -> str:
    """So that no player takes it for markup."""
    return html.escape(text, quote=False) if web else text.translate(_SRT_PLAIN)


def _cues(words: Sequence[Interval]) -> Iterator[Sequence[Interval]]:
    first = 0
    while first < len(words):
        end, full = first + 1, False
        while end < len(words) and _pause(words, end) < _PAUSE_SECONDS:
            shown = words[end].start_seconds - words[first].start_seconds
            if shown >= _LEAST_SECONDS and _ends_sentence(words, end):
                break
            lines = _wrapped([word.label for word in words[first : end + 1]]).split("\n")
            seconds = words[end].end_seconds - words[first].start_seconds
            if full := max(map(len, lines)) > _LINE_LETTERS or seconds > _CUE_SECONDS:
                break
            end += 1
        if full:  # It goes back to the best break of its second half.
            end = max(range(end, (first + end) // 2, -1), key=lambda place: _break(words, place))
        yield words[first:end]
        first = end


def _ends_sentence(words: Sequence[Interval], place: int) -> bool:
    """A lexicon may have words such as ``a.``, and then has either all capitals or none."""
    last, following = words[place - 1].label, words[place].label
    closed = last.rstrip("\"'”’»)").endswith(tuple(".?!…。？！"))
    return closed and not (last.isupper() or following.islower() or _TITLE.fullmatch(last))


def _break(words: Sequence[Interval], place: int) -> tuple[bool, float]:
    return words[place - 1].label.endswith(tuple(",;:")), _pause(words, place)


def _pause(words: Sequence[Interval], place: int) -> float:
    return round(words[place].start_seconds - words[place - 1].end_seconds, 3)


def _wrapped(labels: Sequence[str]) -> str:
    """One line if that is enough, and otherwise two that are as even as may be."""
    *ends, total = accumulate(len(label) + 1 for label in labels)
    if total - 1 <= _LINE_LETTERS or not ends:
        return " ".join(labels)
    count = min(range(len(ends)), key=lambda n: abs(2 * ends[n] - total)) + 1
    return f"{' '.join(labels[:count])}\n{' '.join(labels[count:])}"


def clock(seconds: float, web: bool) -> str:
    whole, thousandths = divmod(round(1000 * seconds), 1000)
    time = f"{whole // 3600:02}:{whole // 60 % 60:02}:{whole % 60:02}"
    return f"{time}{'.' if web else ','}{thousandths:03}"
