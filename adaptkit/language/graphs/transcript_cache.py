"""The graphs of any number of transcripts, each compiled once, in bounded memory."""

import pickle
import tempfile
import weakref
import zlib
from collections.abc import Callable
from functools import lru_cache
from typing import IO

import numpy as np
import torch

from adaptkit.language.graphs.compiler import WordGraph
from adaptkit.search import Graph

Words = tuple[str, ...]

# The graphs of the first so many arcs stay in memory, where an arc takes about 80 bytes.
_KEPT_ARCS = 3_000_000
# A batch asks for its graphs several times.
_RECENT = 1024


class TranscriptCache:
    """Calls ``compile`` once for each transcript. What memory cannot hold goes to a private file.

    Training reads its transcripts in a cycle, so dropping the least recent would never hit.
    """

    def __init__(self, compile: Callable[[Words], WordGraph]) -> None:
        self._compile, self._arcs = compile, 0
        self._kept: dict[Words, WordGraph] = {}
        self._spill = _Spill()
        self._read = lru_cache(_RECENT)(self._spill.read)

    def __call__(self, words: Words) -> WordGraph:
        if words in self._kept:
            return self._kept[words]
        if words in self._spill.places:
            return self._read(words)
        graph = self._compile(words)
        self._arcs += graph.graph.num_arcs
        if self._arcs <= _KEPT_ARCS:
            self._kept[words] = graph
        else:
            self._spill.write(words, graph)
        return graph


class _Spill:
    def __init__(self) -> None:
        self.places: dict[Words, tuple[int, int]] = {}
        self._file: IO[bytes] | None = None

    def write(self, words: Words, each: WordGraph) -> None:
        if self._file is None:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        graph = each.graph
        numbers = graph.columns, graph.sources, graph.targets, graph.labels
        arrays = [part.numpy().astype(np.int32) for part in numbers]
        rest = graph.num_junctions, each.words, each.state_words, each.chains
        record = zlib.compress(pickle.dumps((*arrays, graph.weights.numpy(), *rest)), 1)
        self.places[words] = self._file.seek(0, 2), self._file.write(record)

    def read(self, words: Words) -> WordGraph:
        assert self._file is not None
        offset, size = self.places[words]
        self._file.seek(offset)
        record = pickle.loads(zlib.decompress(self._file.read(size)))
        columns, sources, targets, labels, weights, junctions, *rest = record
        graph = Graph(columns, sources, targets, torch.tensor(weights), labels, junctions)
        return WordGraph(graph, *rest)
