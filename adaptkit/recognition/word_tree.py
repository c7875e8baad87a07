"""A language model's words, laid out for the pruned pass. A large layout is cached."""

from typing import NamedTuple, Self

import numpy as np

from adaptkit.caching import Arrays, cached_arrays
from adaptkit.data.sound.audio import digest
from adaptkit.devices import release_freed_memory
from adaptkit.language import Lexicon, NGram, Units
from adaptkit.language.graphs.prefix_tree import compile_tree
from adaptkit.search.tree.chains import Chains, chains_of, junction_nodes
from adaptkit.search.tree.grafting import grafted, with_root_arcs
from adaptkit.search.tree.look_ahead import Ranked, rank_arcs, ranked_from

# Raise this whenever the same words would get other arrays.
_VERSION = 1
_FEW_WORDS = 10_000


class WordTree(NamedTuple):
    """Attributes:
    entries: ``(exits,)`` bool, those that begin a word.
    roots: The node of each junction that another tree can be joined at, or -1.
    """

    chains: Chains
    ranked: Ranked
    entries: np.ndarray
    roots: np.ndarray

    @classmethod
    def of(cls, ngram: NGram, lexicon: Lexicon, units: Units) -> Self:
        def make() -> Arrays:
            chains, entries, roots = _laid_out(ngram.vocabulary, lexicon, units)
            ranked = rank_arcs(ngram.automaton, chains.labels)
            arrays = chains._asdict() | {"entries": entries, "roots": roots}
            arrays |= {"offsets": ranked.offsets, "ranked": ranked.arcs}
            return {name: np.atleast_1d(value) for name, value in arrays.items()}

        if len(ngram.vocabulary) < _FEW_WORDS:
            arrays = make()
        else:
            facts = ngram.digest, lexicon.digest(ngram.vocabulary), units.to_dict()
            arrays = cached_arrays("trees", digest(_VERSION, *facts), make)
        start, end, levels, *rest = (arrays[name] for name in Chains._fields)
        chains = Chains(start.item(), end.item(), levels.item(), *rest)
        ranked = ranked_from(ngram.automaton, arrays["offsets"], arrays["ranked"])
        return cls(chains, ranked, arrays["entries"], arrays["roots"])

    def with_words(self, ngram: NGram, first: int, lexicon: Lexicon, units: Units) -> Self:
        """For a model that ``NGram.with_words`` has given the labels from ``first`` on."""
        scion, entries, roots = _laid_out(ngram.vocabulary[first:], lexicon, units)
        scion.labels[:] += first
        scion.exits["label"] += first * (scion.exits["label"] >= 0)
        joints = np.stack([self.roots, roots])
        chains = grafted(self.chains, scion, joints[:, (joints >= 0).all(0)], entries)
        ranked = with_root_arcs(
            self.ranked, ngram.automaton, chains.labels, len(self.chains.labels)
        )
        entries = np.concatenate([self.entries, entries])[chains.arcs]
        return type(self)(chains, ranked, entries, self.roots + scion.start * (self.roots >= 0))


def _laid_out(
    words: tuple[str | None, ...], lexicon: Lexicon, units: Units
) -> tuple[Chains, np.ndarray, np.ndarray]:
    # A copy of the units takes its memory of so many contexts with it when it goes.
    graph, entries, shared = compile_tree(words, lexicon, Units(**units.to_dict()))
    release_freed_memory()
    chains = chains_of(graph)
    return chains, entries[chains.arcs], junction_nodes(graph, chains, shared)
