"""Finding the words of a text among its markup, labels, time stamps and stage directions."""

import html
import re
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

from adaptkit.text import MARKUP, split_words

# What is taken out leaves this in its place, so that every word stays where it was written.
_NOTHING = "\0"
_CLOCK = r"\d{1,3}:\d\d(?::\d\d)?(?:[.,]\d{1,3})?"
_STAMP = re.compile(
    rf"\[ ?{_CLOCK}(?: ?(?:-->|-|–) ?{_CLOCK})? ?\]|{_CLOCK} --> {_CLOCK}"
    rf"|(?<!\S)\(?\d\d:\d\d:\d\d(?:[.,]\d{{1,3}})?\)?(?!\S)|(?m:^>>+)"
)
_ENTITY = re.compile(r"&(?:[A-Za-z]{2,8}|#\d{1,7}|#[xX][\da-fA-F]{1,6});")
_BROKEN = re.compile(r"(?<=[^\W\d_][-\u2010\u00ad])[ \t]?\r?\n[ \t]{0,20}(?=[^\W\d_])")
_TAG = r"<[^<>\n]{1,80}>|\[[^\[\]\n]{1,80}\]|\{[^{}\n]{1,80}\}"
_PIECE = re.compile(rf"(?P<tag>{_TAG})|(?:(?!{_TAG})\S)+")
# A name and a colon where a line or a sentence starts, or a time that starts a line.
_LABEL = re.compile(
    rf"(?m)(?:^|(?<=[.?!] ))[-–\0 \t]{{0,40}}(?:\(?{_CLOCK}\)? )?"
    rf"(?P<name>(?:[\w.'#-]{{1,20}} ){{0,2}}[\w.'#-]{{1,20}})[\0 ]{{0,40}}:\0{{0,40}}(?!\S)"
    rf"|^{_CLOCK}(?!\S)"
)
_DIRECTION = re.compile(r"\([^()\n]{1,60}\)|\*[^*\n]{1,30}\*")
_DIRECTION_WORDS, _SOUND_WORDS = 5, 3


class Written(NamedTuple):
    """A word or a tag, where it stands.

    Attributes:
        word: Bare. A tag keeps its brackets.
        text: With its punctuation, and with no markup.
        start: Its place among the text's characters.
        kind: An ``aside`` is a word of a label or a short parenthesis, which may well be unspoken.
            A ``sound`` is a stage direction, which may well be unheard.
    """

    word: str
    text: str
    start: int
    kind: Literal["word", "aside", "tag", "sound"]


def scan(text: str, is_entry: Callable[[str], object] | None = None) -> list[Written]:
    """In order. A short parenthesis gives its words, and then itself as a sound.

    ``is_entry`` is as for ``split_words``.
    """
    text = _plain(text, is_entry)
    asides = {
        n for match in _LABEL.finditer(text) if _is_label(match) for n in range(*match.span())
    }
    sounds = {}
    for match in _DIRECTION.finditer(text):
        if 0 < len(words := split_words(match[0])) <= _DIRECTION_WORDS:
            asides.update(range(*match.span()))
            if len(words) <= _SOUND_WORDS:
                shown = match[0].replace(_NOTHING, "")
                sounds[match.end()] = Written(f"[{shown[1:-1]}]", shown, match.start(), "sound")
    found, marks, end = list[Written](), "", 0
    for match in _PIECE.finditer(text):
        piece = match[0].replace(_NOTHING, "")
        own = list((_tag if match["tag"] else _words)(piece, match.start(), is_entry))
        if own:
            own[0], marks = own[0]._replace(text=marks + own[0].text), ""
        elif (
            found and "\n" not in text[end : match.start()] and split_words(piece + " x") == ("x",)
        ):
            found[-1] = found[-1]._replace(text=f"{found[-1].text} {piece}".rstrip())
        elif piece and not match["tag"]:
            marks += f"{piece} "
        found += [
            w._replace(kind="aside") if w.kind == "word" and w.start in asides else w for w in own
        ]
        found += [sounds[n] for n in range(match.start() + 1, match.end() + 1) if n in sounds]
        end = match.end() if own else end
    return found


def without_labels(text: str) -> str:
    """Less its markup, its time stamps, and the label that it starts with."""
    text = _plain(text, None)
    start = label.end() if (label := _LABEL.match(text)) and _is_label(label) else 0
    return text[start:].replace(_NOTHING, "")


def _plain(text: str, is_entry: Callable[[str], object] | None) -> str:
    def blank(match: re.Match[str]) -> str:
        if is_entry and is_entry(match[0]):
            return match[0]
        return (" " if match[0].lower().startswith("<br") else _NOTHING) * len(match[0])

    def character(match: re.Match[str]) -> str:
        return html.unescape(match[0]).ljust(len(match[0]), _NOTHING)

    def joined(match: re.Match[str]) -> str:
        return match[0] if match.string[match.end()].isupper() else _NOTHING * len(match[0])

    text = _STAMP.sub(blank, MARKUP.sub(blank, text))
    return _BROKEN.sub(joined, _ENTITY.sub(character, text))


def _is_label(match: re.Match[str]) -> bool:
    return not any(word[0].islower() for word in (match["name"] or "").split())


def _tag(piece: str, start: int, is_entry: Callable[[str], object] | None) -> Iterator[Written]:
    """``<unk>`` stands for a word that was said. Other brackets describe the scene."""
    if split_words(piece):
        curly = piece[0] == "{" and not (is_entry and is_entry(piece))
        word = f"[{piece[1:-1]}]" if curly else piece
        yield Written(word, piece, start, "tag" if piece[0] == "<" else "sound")


def _words(piece: str, start: int, is_entry: Callable[[str], object] | None) -> Iterator[Written]:
    """Marks between two words go with the first."""
    words, places, place = split_words(piece, is_entry), [], 0
    for word in words:
        places.append(place := max(piece.find(word, place), place))
        place += len(word)
    edges = [0, *places[1:], len(piece)]
    for number, word in enumerate(words):
        text = piece[edges[number] : edges[number + 1]] or word
        yield Written(word, text, start + places[number], "word")
