"""From a user's text to a pruned ARPA file, and a measure of how well it predicts."""

import logging
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from adaptkit.checks import check_count, check_number
from adaptkit.data import Utterance
from adaptkit.data.formats.sentences import read_sentences
from adaptkit.errors import InputError
from adaptkit.files import expand_home, files_read, noting_reads, refuse_overwriting
from adaptkit.language.lexicons.lexicon import Lexicon
from adaptkit.language.ngrams import kneser_ney, pruning
from adaptkit.language.ngrams.arpa_writing import write_arpa
from adaptkit.language.ngrams.kneser_ney import BEGIN, END, Ngrams
from adaptkit.language.ngrams.ngram import NGram
from adaptkit.language.ngrams.ngram_tables import NGramTable, build_automaton
from adaptkit.language.ngrams.vocabulary import MARKERS, UNKNOWN, tokenize

logger = logging.getLogger(__name__)

MAX_ORDER = 10
_HOLD_OUT_ONE_IN = 10


@dataclass(frozen=True)
class ArpaSummary:
    """What ``estimate_arpa`` wrote, and how well a model made that way predicts new text.

    Attributes:
        sentences: In the whole text.
        words: The same.
        ngrams: How many of each order the file has.
        perplexity: Over the known words and the ends of the held-out sentences. ``None`` if the
            text is one sentence.
        held_out_words: How many words those sentences have.
        unknown_words: How many of them were unknown, and so not scored.
    """

    sentences: int
    words: int
    ngrams: tuple[int, ...]
    perplexity: float | None = None
    held_out_words: int = 0
    unknown_words: int = 0


def estimate_arpa(
    data: str | Path | Iterable[str | Utterance],
    out: str | Path,
    order: int = 3,
    *,
    prune: float = 1e-7,
    lexicon: Lexicon | None = None,
    encoding: str | None = None,
) -> ArpaSummary:
    """Write a pruned modified Kneser-Ney model of all of a text.

    Perplexity is that of every tenth sentence, under a model made in the same way from the rest.

    Args:
        data: A text file with a sentence or paragraph on each line, the path of any corpus, a
            ``Corpus``, or a list of sentences.
        out: The ARPA file, gzipped if its name ends in ``.gz``.
        order: The longest n-gram.
        prune: Drop the n-grams that each change perplexity by a smaller share than this.
        lexicon: Fixes the vocabulary. By default that is the text's.
        encoding: The code page of a text file that is not Unicode.
    """
    if check_count("order", order) > MAX_ORDER:
        raise InputError(f"order must be at most {MAX_ORDER}, not {order}. 3 or 4 suits most text.")
    check_number("prune", prune, zero=True)
    out = expand_home(out)
    tokens, words = tokenize(_sentences(data, out, encoding), lexicon)
    if not (tokens > UNKNOWN).any():
        name = data if isinstance(data, str | Path) else "The text"
        if lexicon is not None and len(tokens):
            raise InputError(f"{name} holds no word of the lexicon. Give one of its language.")
        raise InputError(f"{name} holds no words. Give text, with a sentence on each line.")
    sentences = int((tokens == BEGIN).sum())
    if sentences > 1:
        held_out = _held_out_figures(tokens, len(words), order, prune, lexicon is not None)
    else:
        logger.warning("The text is one line, so none is held out. Put a sentence on each line.")
    model = _model(tokens, len(words), order, prune)
    write_arpa(out, model, words)
    sizes = sentences, len(tokens) - 2 * sentences, tuple(map(len, model))
    return ArpaSummary(*sizes, *held_out) if sentences > 1 else ArpaSummary(*sizes)


def estimate_ngram(
    sentences: Iterable[Sequence[str]], vocabulary: Sequence[str], order: int
) -> NGram:
    """An unpruned model in memory. The vocabulary has all the sentences' words, and any more."""
    numbers = {word: number for number, word in enumerate(vocabulary, END + 1)}
    tokens = kneser_ney.join(map(numbers.__getitem__, words) for words in sentences)
    model = [n for n in kneser_ney.estimate(tokens, order, END + 1 + len(numbers)) if len(n)]
    tables = [
        NGramTable(
            kneser_ney.spell(model[:size]),
            ngrams.log_probabilities.astype(np.float32),
            ngrams.back_offs.astype(np.float32),
        )
        for size, ngrams in enumerate(model, 1)
    ]
    return NGram([None, None, *vocabulary], build_automaton(tables, BEGIN, END))


def _sentences(
    data: str | Path | Iterable[str | Utterance], out: Path, encoding: str | None
) -> list[str]:
    if isinstance(data, str | Path):
        with noting_reads():
            sentences = read_sentences(data, encoding)
            refuse_overwriting([out], files_read())
        return sentences
    return [item if isinstance(item, str) else " ".join(item.words or ()) for item in data]


def _model(tokens: np.ndarray, size: int, order: int, prune: float) -> list[Ngrams]:
    model = pruning.prune(kneser_ney.estimate(tokens, order, size), prune)
    return [ngrams for ngrams in model if len(ngrams)]


def _held_out_figures(
    tokens: np.ndarray, size: int, order: int, prune: float, fixed_vocabulary: bool
) -> tuple[float, int, int]:
    """The perplexity, the number of held-out words, and the number of unknown ones among them."""
    numbers = np.cumsum(tokens == BEGIN, dtype=np.int32)
    held = numbers % min(_HOLD_OUT_ONE_IN, numbers[-1]) == 0
    if not fixed_vocabulary:
        known = np.bincount(tokens[~held], minlength=size) > 0
        known[: len(MARKERS)] = True
        tokens = np.where(known, known.cumsum() - 1, UNKNOWN).astype(np.int32)[tokens]
        size = int(known.sum())
    test = tokens[held]
    scores = kneser_ney.score(_model(tokens[~held], size, order, prune), test)
    perplexity = math.exp(-scores[(test != BEGIN) & (test != UNKNOWN)].mean())
    return perplexity, int((test > END).sum()), int((test == UNKNOWN).sum())
