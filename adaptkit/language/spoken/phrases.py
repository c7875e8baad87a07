"""The words of a grammar that are said as other words, such as numerals."""

from collections.abc import Iterator
from functools import cache

from adaptkit.language.grammars.grammar import Grammar
from adaptkit.language.lexicons.lexicon import Lexicon, Reading
from adaptkit.language.spoken.reading_aloud import RULES, Reader


def with_phrases_of(grammar: Grammar, lexicon: Lexicon) -> Lexicon:
    """The lexicon with an entry for each of them, or itself if there are none."""
    words, reader = grammar.words, Reader(lexicon)
    cased = not "".join(words).isupper()
    odd = {
        word
        for word in words
        if not lexicon.find(word)
        or (cased and (word.isupper() or (word.istitle() and word[-1] == ".")))
    }
    found: dict[str, dict[Reading, None]] = {}
    for word, before, after in _occurrences(grammar, odd):
        found.setdefault(word, {}).update(
            dict.fromkeys(reader.readings(word, before, after, cased))
        )
    phrases = {
        word: list(readings)
        for word, readings in found.items()
        if readings and list(readings) != [(lexicon.find(word),)]
    }
    return lexicon.with_phrases(phrases) if phrases else lexicon


def _occurrences(grammar: Grammar, odd: set[str]) -> Iterator[tuple[str, str, str]]:
    """Each odd word alone, and each pair of neighbours that has one, once for each kind of pair."""

    @cache
    def kind(word: str) -> tuple[str, ...]:
        return tuple(filter(None, (rules.kind(word) for rules in RULES)))

    yield from ((word, "", "") for word in sorted(odd))
    seen = set[tuple[object, object]]()
    for first in (word for word in grammar.words if word in odd or kind(word)) if odd else ():
        for second in grammar.followers(first):
            if first in odd and kind(second) and (first, kind(second)) not in seen:
                seen.add((first, kind(second)))
                yield first, "", second
            if (
                (first in odd or second in odd)
                and kind(first)
                and (kind(first), second) not in seen
            ):
                seen.add((kind(first), second))
                yield second, first, ""
