"""Words and their pronunciations."""

import hashlib
import logging
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import chain, islice, product
from pathlib import Path
from typing import Self

from adaptkit.caching import Arrays, as_array, as_texts, cached_arrays
from adaptkit.data import Corpus
from adaptkit.data.formats.entries import some
from adaptkit.data.sources.english import CMUDICT, english_file, names_english
from adaptkit.errors import InputError
from adaptkit.language.lexicons.lexicon_files import Entry, Pronunciation, read_entries
from adaptkit.text import fold, split_words

logger = logging.getLogger(__name__)

LISTED_WORDS = 20
"""A message names this many words, and counts the rest."""

Reading = tuple[str, ...]
"""The words that something written may be said as."""

_MOST_WAYS = 4  # Of pronouncing one reading.
_VARIANT = re.compile(r"(?<=.)\(\d+\)$")


class _Codes(dict[str, str]):
    """A character for each unit, from 1 up in the order in which they are met."""

    def __missing__(self, name: str) -> str:
        code = self[name] = chr(len(self) + 1)
        return code


class Lexicon(Mapping[str, tuple[Pronunciation, ...]]):
    """Maps each word to its pronunciations, each a tuple of unit names.

    Attributes:
        phrases: The readings of the entries that are said as other words, such as ``21``.
    """

    def __init__(self, entries: Mapping[str, Sequence[Sequence[str]]]) -> None:
        # A word's pronunciations are one string of codes, with NUL between them. For CMUdict,
        # tuples would take twice the memory.
        self._entries: dict[str, str] = {}
        self._codes = _Codes()
        self._file: tuple[Path, str | None] | None = None
        self.phrases: Mapping[str, tuple[Reading, ...]] = {}
        for word, variants in entries.items():
            self._entries[word] = self._encoded(word, variants)

    def _encoded(self, word: str, variants: Sequence[Sequence[str]]) -> str:
        code = self._codes.__getitem__
        kept = ["".join(map(code, u)) for u in variants or () if u and not isinstance(u, str)]
        if not kept or len(kept) < len(variants):
            raise InputError(
                f"The word {word!r} needs a list of pronunciations, each a non-empty list of "
                f"units such as [['N', 'OW']], not {variants!r}."
            )
        return "\0".join(dict.fromkeys(kept))

    @cached_property
    def _names(self) -> dict[str, str]:
        return {code: name for name, code in self._codes.items()}

    @classmethod
    def whole_words(cls, words: Iterable[str]) -> Self:
        """Make each word its own unit. Spellings that fold alike merge into the commonest."""
        counts = Counter(words)
        spellings: dict[str, str] = {}
        for word in sorted(counts, key=lambda word: (-counts[word], word)):
            spellings.setdefault(fold(word), word)
        return cls({word: [[word]] for word in sorted(spellings.values())})

    def __getitem__(self, word: str) -> tuple[Pronunciation, ...]:
        name = self._names.__getitem__
        return tuple([tuple(map(name, codes)) for codes in self._entries[word].split("\0")])

    def __contains__(self, word: object) -> bool:
        return word in self._entries

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __repr__(self) -> str:
        return f"Lexicon({len(self)} words, {len(self.units)} units)"

    def find(self, word: str) -> str | None:
        """Give the lexicon's spelling of a word, whatever its case or Unicode form, or ``None``."""
        if word in self._entries:
            return word
        key = fold(word)
        return self._spellings.get(key, key if key in self._entries else None)

    def has_all(self, words: Iterable[str]) -> bool:
        """Whether each is an entry just as it is."""
        return all(map(self._entries.__contains__, words))

    def has_entry(self, word: str) -> bool:
        """Whether a word is here with its very punctuation, in any case or Unicode form."""
        entry = self.find(word)
        return entry is not None and fold(entry) == fold(word)

    def check_units(self, words: Iterable[str | None], known: Collection[str]) -> None:
        """Refuse the first of these words that has a unit which a model lacks."""
        strange = self._codes.keys() - known
        for word in filter(None, words) if strange else ():
            for unit in strange.intersection(chain(*self.get(word, ()))):
                entries = (
                    read_entries(*self._file) if self._file and self._file[0].is_file() else ()
                )
                lines = (n for n, w, units in entries if unit in units and _plain(w) == word)
                origin = next((f"{self._file[0]}, line {n}" for n in lines if self._file), "")
                raise unknown_unit(origin or "In the lexicon", word, unit, known)

    def updated(self, entries: Mapping[str, Sequence[Sequence[str]]]) -> "Lexicon":
        """A lexicon with these entries too. They replace all that this one has for their words.

        A word that this lexicon has in another case keeps this lexicon's spelling.
        """
        result, claimed = self._copy(), set(entries)
        for word, variants in entries.items():
            entry = self.find(word)
            if entry is None or entry in claimed or fold(entry) != fold(word):
                entry = word
            claimed.add(entry)
            result._entries[entry] = result._encoded(word, variants)
        result.phrases = {k: v for k, v in self.phrases.items() if k not in claimed}
        return result._indexed_after(self, claimed)

    def with_phrases(self, phrases: Mapping[str, Sequence[Reading]]) -> "Lexicon":
        """A lexicon with an entry in just this spelling for each, which has at least one reading.

        Its pronunciations are those of its words run together. A graph lets it pause between them.
        """
        result = self._copy()
        result.phrases = {**self.phrases, **{k: tuple(v) for k, v in phrases.items()}}
        for written, readings in phrases.items():
            ways = (
                islice(product(*map(self.__getitem__, words)), _MOST_WAYS) for words in readings
            )
            joined = [tuple(chain(*way)) for way in chain(*ways)]
            result._entries[written] = result._encoded(written, joined)
        return result._indexed_after(self, phrases)

    def _copy(self) -> "Lexicon":
        result = self._blank()
        result._entries, result._codes = self._entries.copy(), _Codes(self._codes)
        result._file = self._file
        return result

    def _indexed_after(self, earlier: "Lexicon", words: Iterable[str]) -> Self:
        """A word that could be found before is found as it was, and at no further cost."""
        new = _by_folded_form([word for word in words if word not in earlier])
        self._spellings = earlier._spellings | {
            k: w for k, w in new.items() if k not in earlier._spellings and k not in earlier
        }
        return self

    def _blank(self) -> "Lexicon":
        return Lexicon({})

    @cached_property
    def _spellings(self) -> dict[str, str]:
        return _by_folded_form(self._entries)

    @cached_property
    def units(self) -> tuple[str, ...]:
        """Every unit that a pronunciation uses, sorted."""
        return tuple(
            sorted(self._names[code] for code in set("".join(self._entries.values())) - {"\0"})
        )

    def digest(self, words: Iterable[str | None] | None = None) -> str:
        """A hash of how it says these words. By default it is of all its entries."""
        chosen = self._entries if words is None else list(filter(None, words))
        said = [self._entries.get(word, "") for word in chosen]
        rest = repr([self._codes, sorted(self.phrases.items()), getattr(self, "alphabet", None)])
        text = "\uffff".join([*chosen, *said, rest])
        return hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()[:32]

    def to_dict(self) -> dict[str, list[list[str]]]:
        """The entries as JSON values, which the constructor takes back."""
        return {word: [list(units) for units in variants] for word, variants in self.items()}


def _by_folded_form(entries: Iterable[str]) -> dict[str, str]:
    """Each entry by its folded form, where that is not itself the answer."""
    # Sorted, so that the answer survives a format that reorders the entries.
    words = sorted(entries)
    spellings: dict[str, str] = {}
    for word in words:
        spellings.setdefault(word if (key := fold(word)) == word else key, word)
    # Transcripts lose their punctuation, and their "A" must still find the entry "A.".
    for word in words:
        if not word.isalnum() and len(stripped := split_words(word)) == 1:
            spellings.setdefault(fold(stripped[0]), word)
    return {key: word for key, word in spellings.items() if key != word}


def read_lexicon(path: str | Path, encoding: str | None = None) -> Lexicon:
    """Read lines of ``WORD UNIT UNIT ...``, as CMUdict, Sphinx, Kaldi, MFA and HTK write them.

    A further pronunciation repeats the word, with or without ``(2)``. Probability columns are
    ignored with a warning. Unless a file has the name, ``english`` is CMUdict, and ``letters``
    is an empty :class:`Letters`, whose alphabet :func:`adaptkit.train` takes from the transcripts.
    """
    if str(path) == "letters" and not Path(path).is_file():
        from adaptkit.language.lexicons.letters import Letters

        return Letters()
    if names_english(path):
        return english_lexicon()
    lexicon = gather_entries(read_entries(path, encoding))
    lexicon._file = Path(path), encoding
    return lexicon


def unknown_unit(origin: str, word: str, unit: str, known: Iterable[str]) -> InputError:
    return InputError(
        f"{origin}: the model has no unit {unit!r}, which {word!r} uses. "
        f"Write it with the model's units: {some(sorted(known), 100)}."
    )


def english_lexicon() -> Lexicon:
    """CMUdict from the ``english`` extra, and the one word of its language model that it lacks."""
    path = english_file(CMUDICT)

    def read() -> Arrays:
        extra = Entry(0, "ngo's", ("EH", "N", "JH", "IY", "OW", "Z"))
        made = gather_entries([*read_entries(path, None), extra])
        parts = (
            made._entries,
            made._entries.values(),
            made._codes,
            made._spellings,
            made._spellings.values(),
        )
        return {str(number): as_array(list(part)) for number, part in enumerate(parts)}

    key = hashlib.sha256(path.read_bytes()).hexdigest()[:32]
    words, said, units, keys, spellings = map(
        as_texts, cached_arrays("lexicons", key, read).values()
    )
    lexicon = Lexicon({})
    lexicon._entries = dict(zip(words, said, strict=True))
    lexicon._codes.update((unit, chr(code)) for code, unit in enumerate(units, 1))
    lexicon._spellings = dict(zip(keys, spellings, strict=True))
    return lexicon


def gather_entries(entries: Iterable[Entry]) -> Lexicon:
    """Bring each word's pronunciations together, whether or not they are numbered."""
    variants: dict[str, tuple[Pronunciation, ...]] = {}
    for _, word, units in entries:
        word = _plain(word)
        variants[word] = (*variants.get(word, ()), units)
    return Lexicon(variants)


def _plain(word: str) -> str:
    return _VARIANT.sub("", word) if word[-1] == ")" else word


def check_vocabulary(corpus: Corpus, lexicon: Lexicon, skip: bool = False) -> Corpus:
    """Make sure that the lexicon has every word of the transcripts.

    In the result, a word that is an entry with its punctuation, such as ``'em``, has that back.

    Args:
        corpus: Utterances without a transcript pass.
        lexicon: Searched with :meth:`Lexicon.find`.
        skip: Leave out the utterances with unknown words, with a warning, instead of failing.
    """
    missing: dict[str, list[str]] = {}
    spelled = [utterance.spelled(lexicon.has_entry) for utterance in corpus]
    corpus = corpus if spelled == list(corpus) else Corpus(spelled)
    for utterance in corpus:
        for word in dict.fromkeys(utterance.words or ()):
            if lexicon.find(word) is None:
                missing.setdefault(word, []).append(utterance.id)
    if not missing:
        return corpus
    affected = {name for names in missing.values() for name in names}
    commonest = sorted(missing, key=lambda word: (-len(missing[word]), word))
    listing = "; ".join(f"{w} (in {some(missing[w], 2)})" for w in commonest[:LISTED_WORDS])
    if len(missing) > LISTED_WORDS:
        listing += f"; and {len(missing) - LISTED_WORDS} more"
    problem = f"The lexicon lacks {len(missing)} word{'s' * (len(missing) > 1)}: {listing}."
    cure = "Have them guessed with guess_unknown=true, or add them with extra_lexicon=FILE"
    python = "In Python, add them with model.lexicon = model.lexicon.updated({WORD: [UNITS]})"
    if len(affected) == len(corpus):
        raise InputError(f"{problem}\nThat leaves no usable utterance. {cure}. {python}.")
    if not skip:
        raise InputError(
            f"{problem}\n{cure}, or leave out {len(affected)} of {len(corpus)} utterances with "
            f"skip_unknown=true. {python}, or take Aligner.usable(utterances, skip=True)."
        )
    logger.warning("Skipping %d of %d utterances. %s", len(affected), len(corpus), problem)
    return corpus.filter(lambda utterance: utterance.id not in affected)
