"""The large-vocabulary search: a pruned pass through a graph and an automaton together."""

from adaptkit.search.tree.lattices import Lattice, Pruning, TreeSearch

__all__ = ["Lattice", "Pruning", "TreeSearch"]
