"""Adding to a lexicon: the user's extra entries, and guesses that are saved for correction."""

import hashlib
import logging
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import count
from pathlib import Path

from adaptkit.data.formats.entries import some
from adaptkit.errors import InputError
from adaptkit.files import atomic_file
from adaptkit.language.lexicons.guessing import Guesses, guess
from adaptkit.language.lexicons.lexicon import (
    LISTED_WORDS,
    Lexicon,
    gather_entries,
    read_entries,
    unknown_unit,
)
from adaptkit.text import fold

logger = logging.getLogger(__name__)

_SEAL = "# Guessed pronunciations. Correct them, and give this file as extra_lexicon. Checksum: "


def extend_lexicon(
    lexicon: Lexicon,
    extra: Path | None,
    *,
    needed: Collection[str],
    wanted: Iterable[str],
    save_as: Path | None,
    units: Collection[str] | None = None,
    encoding: str | None = None,
) -> Lexicon:
    """Put in a file's entries, then guess the words that are still unknown.

    Args:
        lexicon: It stays as it is.
        extra: Its entries replace those that the lexicon has for the same words.
        needed: Words to guess if the lexicon lacks them. One that cannot be is an error.
        wanted: More such words, for which that is only a warning.
        save_as: Where the guesses go, unless that would destroy the user's work.
        units: Those of a trained model, to which ``extra`` must keep.
        encoding: As in ``read_lexicon``.
    """
    given = Lexicon({})
    if extra is not None:
        given = _read_extra(extra, encoding, lexicon, units)
        before, lexicon = len(lexicon), lexicon.updated(given)
        added = len(lexicon) - before
        logger.info("%s adds %d word(s) and replaces %d.", extra, added, len(given) - added)
    guesses = guess(lexicon, [*needed, *wanted])
    if not guesses.entries and not guesses.refusals:
        return lexicon
    if guesses.entries:
        listing = [f"{word} ({' '.join(units)})" for word, (units,) in guesses.entries.items()]
        logger.info("Guessed %d word(s): %s.", len(listing), some(listing, LISTED_WORDS))
    if save_as is not None and (guesses.entries or len(guesses.refusals) > LISTED_WORDS):
        path = _save(_as_text(guesses, given), save_as, lexicon, extra)
        logger.info("The full list is in %s. Correct it, and give it as extra_lexicon.", path)
    if guesses.refusals:
        if set(map(fold, guesses.refusals)).intersection(map(fold, needed)):
            raise InputError(f"{guesses.explain()} skip_unknown=true leaves out their utterances.")
        logger.warning("%s", guesses.explain())
    return lexicon.updated(guesses.entries)


def _read_extra(
    path: Path, encoding: str | None, lexicon: Lexicon, units: Collection[str] | None
) -> Lexicon:
    known = set(lexicon.units if units is None else units)
    entries = read_entries(path, encoding, known)
    strange: dict[str, int] = {}
    for line, word, pronunciation in entries:
        for unit in pronunciation:
            if unit in known:
                continue
            if units is not None:
                raise unknown_unit(f"{path}, line {line}", word, unit, known)
            strange.setdefault(unit, line)
    if strange:
        logger.warning(
            "%s has units that the lexicon lacks, and each gets a model of its own: %s.",
            path,
            some([f"{unit!r} (line {line})" for unit, line in strange.items()], LISTED_WORDS),
        )
    return gather_entries(entries)


def _as_text(guesses: Guesses, given: Lexicon) -> str:
    """The extra entries come too, so that this one file can take the place of theirs."""

    def written(entries: Mapping[str, Sequence[Sequence[str]]]) -> list[str]:
        return [f"{word}\t{' '.join(units)}" for word in entries for units in entries[word]]

    lines = written(guesses.entries)
    lines += [f"# {word} needs an entry: {why}." for word, why in guesses.refusals.items()]
    if given:
        lines += ["# These were given as extra_lexicon.", *written(given)]
    return "".join(f"{line}\n" for line in lines)


def _save(text: str, first: Path, lexicon: Lexicon, extra: Path | None) -> Path:
    """Write to the first of ``NAME.txt``, ``NAME.2.txt``, ... that is neither edited nor in use."""
    for number in count(1):
        path = first if number == 1 else first.with_suffix(f".{number}{first.suffix}")
        if not path.exists():
            break
        held = path.read_bytes() if path.is_file() else b""
        if held == _sealed(held.partition(b"\n")[2]):
            words = re.findall(r"(?m)^(\S+)\t", held.decode())
            if not words or not all(map(lexicon.find, words)):
                break
        elif extra is None:
            logger.warning("%s has been edited, but is not used. Give it as extra_lexicon.", path)
    with atomic_file(path) as temporary:
        temporary.write_bytes(_sealed(text.encode()))
    return path


def _sealed(body: bytes) -> bytes:
    return f"{_SEAL}{hashlib.sha256(body).hexdigest()[:8]}\n".encode() + body
