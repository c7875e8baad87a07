"""From sentences to the integer tokens that n-grams are counted over."""

import logging
import re
from array import array
from collections.abc import Iterable
from itertools import chain

import numpy as np

from adaptkit.data.formats.entries import some
from adaptkit.language.lexicons.lexicon import Lexicon
from adaptkit.language.ngrams.kneser_ney import BEGIN, END
from adaptkit.language.spoken.reading_aloud import Reader
from adaptkit.language.spoken.written import without_labels
from adaptkit.progress import track
from adaptkit.text import fold, split_words

logger = logging.getLogger(__name__)

MARKERS = ("<s>", "</s>", "<unk>")
UNKNOWN = MARKERS.index("<unk>")
_MARKED = re.compile(r"[:<>&{\n]")


class _Pieces(dict[str, tuple[int, ...]]):
    """The spellings in each piece of text between spaces, so that each piece is split once."""

    def __init__(self, lexicon: Lexicon | None) -> None:
        self._is_entry = None if lexicon is None else lexicon.has_entry
        self.spellings = {marker: token for token, marker in enumerate(MARKERS)}

    def __missing__(self, piece: str) -> tuple[int, ...]:
        known, words = self.spellings, split_words(piece, self._is_entry)
        self[piece] = tuple(known.setdefault(word, len(known)) for word in words)
        return self[piece]


def _spoken_part(sentence: str) -> str:
    """Less its markup, time stamps and speakers' labels. Tags and parentheses stay."""
    return without_labels(sentence) if _MARKED.search(sentence) else sentence


def tokenize(
    sentences: Iterable[str], lexicon: Lexicon | None, extra: Iterable[str] = ()
) -> tuple[np.ndarray, list[str]]:
    """The sentences that have words, as one text, and the word of each token.

    Without a lexicon, spellings that fold alike merge into the commonest. With one, the words
    are the lexicon's and those that are read as its words, and any other becomes ``<unk>``.
    The ``extra`` words are there in any case.
    """
    pieces, text, wordless = _Pieces(lexicon), array("i"), 0
    for sentence in track(sentences, "Splitting words"):
        if said := list(
            chain.from_iterable(map(pieces.__getitem__, _spoken_part(sentence).split()))
        ):
            text.extend([BEGIN, *said, END])
        else:
            wordless += 1
    if wordless:
        logger.info("Leaving out %d line(s) with no words.", wordless)
    tokens = np.array(text, np.int32)
    counts = np.bincount(tokens, minlength=len(pieces.spellings)).tolist()
    commonest_first = sorted(pieces.spellings, key=lambda s: (-counts[pieces.spellings[s]], s))
    merged = {marker: marker for marker in MARKERS}
    word_of: dict[str, str | None] = {}
    reader = lexicon and Reader(lexicon)
    for spelling in commonest_first:
        if lexicon is None or fold(spelling) in MARKERS:
            word_of[spelling] = merged.setdefault(fold(spelling), spelling)
        else:
            read = not (entry := lexicon.find(spelling)) and reader and reader.readings(spelling)
            word_of[spelling] = merged.setdefault(fold(spelling), spelling) if read else entry
    if lacking := [spelling for spelling, word in word_of.items() if word is None]:
        logger.warning(
            "The lexicon lacks %d word(s), which occur %d time(s) and count as <unk>: %s. "
            "To keep them, add them to the lexicon, or give none.",
            len(set(map(fold, lacking))),
            sum(counts[pieces.spellings[spelling]] for spelling in lacking),
            some(lacking, 10),
        )
    # A lexicon may list <s> or <sil>, which no transcript can hold.
    more = [word for word in extra if fold(word) not in merged]
    listed = [word for word in lexicon or more if split_words(word) and fold(word) not in MARKERS]
    words = [*MARKERS, *sorted({*listed, *filter(None, word_of.values())} - set(MARKERS))]
    token_of = {word: token for token, word in enumerate(words)}
    renumbered = [token_of[word_of[spelling] or "<unk>"] for spelling in pieces.spellings]
    return np.array(renumbered, np.int32)[tokens], words
