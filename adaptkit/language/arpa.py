"""ARPA back-off language models, up to trigrams."""

import logging
import math
import re
from collections import Counter

from adaptkit.errors import InputError
from adaptkit.language.grammar import MAX_ARCS, Arc, Grammar, trimmed

logger = logging.getLogger(__name__)

Words = tuple[str, ...]

_BEGIN, _END, _UNKNOWN = "<s>", "</s>", "<unk>"
_MAX_ORDER = 3
_LOG_ZERO = -99
_COUNT = re.compile(r"ngram\s*(\d{1,9})\s*=\s*(\d{1,18})", re.I)
_SECTION = re.compile(r"\\\s*(\d{1,9})\s*-\s*grams\s*:", re.I)
# A preamble may quote the marker, but does not go on with a real count.
DATA_MARKER = re.compile(r"^[^\S\n]*\\data\\(?=\s*ngram\s*\d+\s*=\s*\d)", re.I | re.M)


def parse_arpa(text: str, origin: str) -> Grammar:
    """Turn the text of an ARPA file into an acceptor with a node for each useful history.

    Backing off is an arc without a word, so it is open even where the longer n-gram exists.
    """
    probabilities, back_offs = _read_tables(text, origin)
    if (_END,) not in probabilities:
        logger.warning("%s has no </s>, so a sentence may end after any word.", origin)
        probabilities[_END,] = 0.0
    # Pruning can leave a trigram without its first two words, and nothing would lead to it.
    for prefix in dict.fromkeys(ngram[:2] for ngram in probabilities if len(ngram) == 3):
        probabilities.setdefault(prefix, back_offs.get(prefix[:1], 0.0) + probabilities[prefix[1:]])
    histories = dict.fromkeys([(), *(ngram[:-1] for ngram in probabilities)])
    nodes = {history: node for node, history in enumerate(histories)}

    def settle(history: Words) -> tuple[int, float]:
        """Back off at once from a history that nothing continues."""
        weight = 0.0
        while history not in nodes:
            weight += back_offs.get(history, 0.0)
            history = history[1:]
        return nodes[history], weight

    arcs, finals = [], {}
    for ngram, weight in probabilities.items():
        source, word = nodes[ngram[:-1]], ngram[-1]
        if word == _END:
            finals[source] = weight
        elif word not in (_BEGIN, _UNKNOWN):
            target, back_off = settle(ngram)
            arcs.append(Arc(source, target, word, weight + back_off))
    for history, source in nodes.items():
        if history:
            target, back_off = settle(history[1:])
            arcs.append(Arc(source, target, None, back_offs.get(history, 0.0) + back_off))
    start, back_off = settle((_BEGIN,))
    if back_off:
        arcs.append(Arc(len(nodes), start, None, back_off))
        start = len(nodes)
    return trimmed(start, arcs, finals, origin)


def _read_tables(text: str, origin: str) -> tuple[dict[Words, float], dict[Words, float]]:
    """Read the natural-log probabilities and back-off weights of all n-grams."""
    marker = DATA_MARKER.search(text)
    if marker is None:
        raise InputError(f"{origin} has no \\data\\ line followed by 'ngram 1=COUNT'.")
    declared: dict[int, int] = {}
    probabilities: dict[Words, float] = {}
    back_offs: dict[Words, float] = {}
    order = 0
    first_line = text.count("\n", 0, marker.end()) + 1
    for number, line in enumerate(text[marker.end() :].split("\n"), first_line):
        line, place = line.strip(), f"{origin}, line {number}"
        if not line or line.startswith("#"):
            continue
        if line.lower() == "\\end\\":
            break
        if section := _SECTION.fullmatch(line):
            order = int(section[1])
            if order not in declared:
                raise InputError(f"{place}: the header has no 'ngram {order}=COUNT'. Add it.")
        elif order == 0:
            _declare(line, declared, place)
        else:
            ngram, probability, back_off = _read_entry(line, order, place)
            if ngram in probabilities:
                raise InputError(f"{place}: {' '.join(ngram)!r} is listed twice. Remove one.")
            for word in ngram if order > 1 else ():
                if (word,) not in probabilities:
                    raise InputError(f"{place}: {word!r} is not among the 1-grams. Add it there.")
            probabilities[ngram] = probability
            if back_off and order < max(declared):
                back_offs[ngram] = back_off
    else:
        raise InputError(f"{origin} stops before its \\end\\ line: is the file cut short?")
    found = Counter(map(len, probabilities))
    for order, count in declared.items():
        if found[order] != count:
            raise InputError(
                f"{origin} promises {count} {order}-grams but lists {found[order]}. "
                f"If none is missing, write 'ngram {order}={found[order]}' in its header."
            )
    return probabilities, back_offs


def _declare(line: str, declared: dict[int, int], place: str) -> None:
    count = _COUNT.fullmatch(line)
    if count is None:
        raise InputError(f"{place}: expected 'ngram N=COUNT' or '\\1-grams:', not {line[:60]!r}.")
    order, size = int(count[1]), int(count[2])
    if order > _MAX_ORDER and size:
        raise InputError(
            f"{place}: {order}-grams are not supported. Build the model with order 3 or less."
        )
    declared[order] = size
    if sum(declared.values()) > MAX_ARCS:
        raise InputError(f"{place}: the model has over {MAX_ARCS:,} n-grams. Prune it.")


def _read_entry(line: str, order: int, place: str) -> tuple[Words, float, float]:
    fields = line.split()
    try:
        probability, back_off = map(float, [fields[0], *(fields[order + 1 :] or ["0"])])
    except ValueError:
        probability = back_off = math.nan
    # Rounding makes some toolkits print a certain event slightly above zero.
    if len(fields) <= order or not (probability < 1e-3 and back_off < -_LOG_ZERO + 1):
        raise InputError(
            f"{place}: expected a log10 probability such as -1.5, {order} word{'s' * (order > 1)} "
            f"and perhaps a back-off weight, not {line[:60]!r}."
        )
    ngram = tuple(
        word.lower() if word.lower() in (_BEGIN, _END, _UNKNOWN) else word
        for word in fields[1 : order + 1]
    )
    return ngram, _natural_log(probability), _natural_log(back_off)


def _natural_log(log10: float) -> float:
    return log10 * math.log(10) if log10 > _LOG_ZERO else -math.inf
