"""From a user's text to a pruned ARPA file, and a measure of how well it predicts."""

import logging
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from adaptkit.checks import check_count, check_number
from adaptkit.data import Utterance
from adaptkit.data.formats.sentences import read_sentences
from adaptkit.errors import InputError
from adaptkit.files import expand_home, files_read, noting_reads, refuse_overwriting
from adaptkit.language.grammars.grammar_files import read_tables
from adaptkit.language.lexicons.lexicon import Lexicon
from adaptkit.language.ngrams import kneser_ney, pruning
from adaptkit.language.ngrams.arpa_writing import as_tables, write_arpa
from adaptkit.language.ngrams.kneser_ney import BEGIN, END, Ngrams
from adaptkit.language.ngrams.mixing import BackOff, best_weight, mixed
from adaptkit.language.ngrams.ngram import NGram
from adaptkit.language.ngrams.ngram_tables import NGramTable, build_automaton
from adaptkit.language.ngrams.vocabulary import MARKERS, UNKNOWN, tokenize
from adaptkit.text import fold

logger = logging.getLogger(__name__)

MAX_ORDER = 10
_HOLD_OUT_ONE_IN = 10
# A text's weight is chosen on each of so many parts in turn, until so many words are scored.
_PARTS, _ENOUGH_WORDS = 5, 20_000
# A few lines predict each other far better than they do speech. So a text's weight is at most its
# share of the words, with the general model counted as so many.
_BASE_WORDS, _LEAST_WEIGHT = 2000, 1e-3
# A perplexity of fewer words, or that leaves out a greater share, says little.
_TELLING_WORDS, _TELLING_UNKNOWN = 200, 0.2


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
        weight: The text's share in a mixture.
        base_perplexity: That of the general model alone, over the held-out words that it knows.
            With one, ``perplexity`` is over the same words.
    """

    sentences: int
    words: int
    ngrams: tuple[int, ...]
    perplexity: float | None = None
    held_out_words: int = 0
    unknown_words: int = 0
    weight: float | None = None
    base_perplexity: float | None = None

    @property
    def is_telling(self) -> bool:
        """Whether enough held-out words were scored for the perplexity to mean something."""
        known = self.held_out_words - self.unknown_words
        return known >= max(_TELLING_WORDS, (1 - _TELLING_UNKNOWN) * self.held_out_words)


def estimate_arpa(
    data: str | Path | Iterable[str | Utterance],
    out: str | Path,
    order: int = 3,
    *,
    prune: float = 1e-7,
    lexicon: Lexicon | None = None,
    encoding: str | None = None,
    base: str | Path | None = None,
    extra_words: Iterable[str] = (),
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
        base: ``english``, or the file of a general model, to mix the text's into. The weight is
            chosen on held-out parts of the text.
        extra_words: Words that the model is to have, though the text may lack them.
    """
    if check_count("order", order) > MAX_ORDER:
        raise InputError(f"order must be at most {MAX_ORDER}, not {order}. 3 or 4 suits most text.")
    check_number("prune", prune, zero=True)
    out = expand_home(out)
    tokens, words = tokenize(_sentences(data, out, encoding), lexicon, extra_words)
    if not (tokens > UNKNOWN).any():
        name = data if isinstance(data, str | Path) else "The text"
        if lexicon is not None and len(tokens):
            raise InputError(f"{name} holds no word of the lexicon. Give one of its language.")
        raise InputError(f"{name} holds no words. Give text, with a sentence on each line.")
    sentences = int((tokens == BEGIN).sum())
    if base is not None:
        return _mixture(tokens, words, order, prune, *read_tables(base, encoding), out)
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
    return NGram([None, None, *vocabulary], build_automaton(as_tables(model), BEGIN, END))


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


def _mixture(
    tokens: np.ndarray,
    words: list[str],
    order: int,
    prune: float,
    known: list[str],
    tables: list[NGramTable],
    out: Path,
) -> ArpaSummary:
    """A word that the general model has keeps its spelling there."""
    numbers = {fold(word): number for number, word in reversed(list(enumerate(known)))}
    exact, new = (
        {word: n for n, word in enumerate(known)},
        [w for w in words if fold(w) not in numbers],
    )
    exact |= {word: number for number, word in enumerate(new, len(known))}
    labels = np.array([exact[w] if w in exact else numbers[fold(w)] for w in words], np.int32)
    base, sentences = BackOff(tables), int((tokens == BEGIN).sum())
    size = len(tokens) - 2 * sentences
    held, own, general = _held_out_scores(tokens, labels, order, base)
    scored = np.maximum(own, general) > -np.inf
    weight = best_weight(own[scored], general[scored])
    weight = max(min(weight, size / (size + _BASE_WORDS)), _LEAST_WEIGHT)
    model = as_tables(_model(tokens, len(words), order, prune))
    made = mixed(BackOff([t._replace(labels=labels[t.labels]) for t in model]), base, weight)
    write_arpa(out, made, [*known, *new])
    summary = ArpaSummary(sentences, size, tuple(len(t.labels) for t in made), weight=weight)
    if not (shared := general > -np.inf).any():
        return summary
    both = np.logaddexp(math.log(weight) + own[shared], math.log1p(-weight) + general[shared])
    return replace(
        summary,
        perplexity=math.exp(-both.mean()),
        held_out_words=int((held > END).sum()),
        unknown_words=int((~shared).sum()),
        base_perplexity=math.exp(-general[shared].mean()),
    )


def _held_out_scores(
    tokens: np.ndarray, labels: np.ndarray, order: int, base: BackOff
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Tokens, and their log probabilities under a model of the other parts and under ``base``."""
    numbers = np.cumsum(tokens == BEGIN) - 1
    parts, own = numbers * _PARTS // (numbers[-1] + 1), np.full(len(tokens), np.nan)
    for part in np.unique(parts) if numbers[-1] else ():
        rest, test = tokens[parts != part], tokens[parts == part]
        scores = kneser_ney.score(_model(rest, len(labels), order, 0), test)
        own[parts == part] = np.where(np.isin(test, rest), scores, -np.inf)
        if np.count_nonzero(~np.isnan(own)) >= _ENOUGH_WORDS:
            break
    held, size = ~np.isnan(own) & (tokens != BEGIN) & (tokens != UNKNOWN), len(base.tables)
    ngrams = sliding_window_view(np.pad(labels[tokens], (size - 1, 0)), size)[held]
    within = sliding_window_view(np.pad(numbers, (size - 1, 0), constant_values=-1), size)[held]
    return tokens[held], own[held], base(np.where(within == within[:, -1:], ngrams, -1))
