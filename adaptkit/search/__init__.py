"""Batched, differentiable semi-Markov search over weighted graphs. Knows nothing of speech."""

from adaptkit.search.functions import log_partition, nbest, viterbi
from adaptkit.search.graph import Graph
from adaptkit.search.paths import Paths

__all__ = ["Graph", "Paths", "log_partition", "nbest", "viterbi"]
