"""Words as CTC spells them: letters with optional blanks between, and a delimiter between words.

Each labelling of the frames has one path, so sums over paths are CTC's own.
"""

from collections.abc import Iterable, Sequence
from itertools import pairwise, product

import numpy as np
import torch

from adaptkit.language.grammars.grammar import Arc
from adaptkit.language.graphs.builder import GraphBuilder
from adaptkit.language.lexicons.lexicon import Lexicon, Pronunciation
from adaptkit.language.units import BOUNDARY, SPELT_BY_SOUND, Units
from adaptkit.search import Graph

UNDELIMITED = "undelimited"
"""The left context after a word that no delimiter has followed. A path may end there, but no word
may start."""
_AFTER_WORD, _BEFORE_PAUSE = "after a word", "before a pause"


class CTCBuilder(GraphBuilder):
    def enter(self, source: int, node: int) -> None:
        super().enter(source, node)
        self.link(source, self.junction(node, _BEFORE_PAUSE, BOUNDARY))

    def add_word(
        self,
        word: int,
        spelling: Pronunciation,
        arcs: list[Arc],
        *usage: float,
        begins: bool = True,
    ) -> None:
        self.chains.append((len(self.columns), spelling))
        first, last = self._add_letters(word, spelling)
        for source, _, _, weight in arcs:
            self.link(
                self.junction(source, BOUNDARY, BOUNDARY), first, weight, word if begins else -1
            )
        self.link(last, self.junction(arcs[0].target, _AFTER_WORD, BOUNDARY))

    def _add_letters(self, word: int, spelling: Pronunciation) -> tuple[int, int]:
        blank, letters = self.units.ctc.blank, [self.units.ctc_column(unit) for unit in spelling]
        if spelling[0] in SPELT_BY_SOUND:
            letter, gap = self.add_chain([letters[0], blank], word)
            self.link(gap, letter)
            return letter, letter
        first, last = self.add_chain([c for letter in letters for c in (blank, letter)][1:], word)
        for place, (letter, following) in enumerate(pairwise(letters)):
            if letter != following:
                self.link(first + 2 * place, first + 2 * place + 2)
        return first, last

    def add_pause(self, node: int, word: int = -1) -> None:
        after, before, ready, ending = (
            self.junction(node, left, BOUNDARY)
            for left in (_AFTER_WORD, _BEFORE_PAUSE, BOUNDARY, UNDELIMITED)
        )
        ctc = self.units.ctc
        if ctc.delimiter is None:
            pause, _ = self.add_chain([ctc.pause], word)
            links = [(after, ready), (after, pause), (before, pause), (pause, ready)]
        else:
            early, late = self.add_chain([ctc.pause, ctc.delimiter, ctc.pause], word)
            mark = early + 1
            links = [(after, early), (after, mark), (after, ending), (early, ending), (late, mark)]
            links += [(before, mark), (before, late), (mark, ready), (late, ready)]
        for source, target in links:
            self.link(source, target)


def ctc_tree(
    vocabulary: Sequence[str | None], lexicon: Lexicon, units: Units
) -> tuple[Graph, np.ndarray]:
    """As ``compile_tree``. A word's label is on the arc that leaves its last letter."""
    ctc, root, after = units.ctc, -10, -11  # The junctions get their numbers at the end.
    columns, arcs = [ctc.pause], [(Graph.START, root, -1), (Graph.START, 0, -1), (0, root, -1)]
    arcs += [(root, Graph.END, -1)]
    if ctc.delimiter is None:
        arcs += [(after, root, -1), (after, 0, -1)]
    else:
        columns += [ctc.delimiter, ctc.pause]
        links = [(after, 2), (after, 1), (2, 1), (1, 0), (0, 1), (1, root), (Graph.START, 1)]
        arcs += [(*link, -1) for link in [*links, (after, Graph.END), (2, Graph.END)]]
    pauses, spelt = len(arcs), []
    for label, word in enumerate(vocabulary):
        spelt += [
            (spelling, label)
            for spelling in (() if word is None else _spellings(word, lexicon, ctc.delimiter))
        ]
    # The state of each letter so far, and of the blank after it once a longer word needs that.
    letters, blanks, previous = list[int](), dict[int, int](), tuple[str, ...]()
    for spelling, label in sorted(spelt):
        shared = 0
        while shared < len(previous) and previous[shared] == spelling[shared]:
            shared += 1
        del letters[shared:]
        for unit in spelling[shared:]:
            parent, column = (
                letters[-1] if letters else root,
                units.ctc_column(unit) if unit else ctc.delimiter or ctc.blank,
            )
            if letters and parent not in blanks:
                blanks[parent] = len(columns)
                columns.append(ctc.blank)
                arcs.append((parent, blanks[parent], -1))
            if letters:
                arcs.append((blanks[parent], len(columns), -1))
            if not letters or columns[parent] != column:
                arcs.append((parent, len(columns), -1))
            letters.append(len(columns))
            columns.append(column)
        if spelling[0] in SPELT_BY_SOUND:
            arcs += [(letters[0], len(columns), -1), (len(columns), letters[0], -1)]
            columns.append(ctc.blank)
        arcs.append((letters[-1], after, label))
        previous = spelling
    sources, targets, labels = np.array(arcs).T.copy()
    entries = (sources == root) & (np.arange(len(arcs)) >= pauses)
    for nodes in (sources, targets):
        nodes[nodes <= root] = len(columns) + root - nodes[nodes <= root]
    return Graph(np.array(columns), sources, targets, torch.zeros(len(arcs)), labels, 2), entries


def _spellings(word: str, lexicon: Lexicon, delimiter: int | None) -> Iterable[Pronunciation]:
    """The words of a phrase have an empty unit between them, which is the delimiter."""
    if delimiter is None or word not in lexicon.phrases:
        return lexicon[word]
    ways = (
        way for words in lexicon.phrases[word] for way in product(*map(lexicon.__getitem__, words))
    )
    return {tuple(unit for part in way for unit in ("", *part))[1:] for way in ways}
