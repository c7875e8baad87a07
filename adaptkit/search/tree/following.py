"""The pruned pass over emissions that are still arriving."""

import numpy as np

from adaptkit.search.cpu.simd import LANES
from adaptkit.search.tree.acoustic_look_ahead import WINDOW
from adaptkit.search.tree.chains import CHAIN
from adaptkit.search.tree.lattices import TreeSearch
from adaptkit.search.tree.space import Task


class Follower:
    """Takes up the search of one item where it left off, and tells the best labels so far.

    Args:
        search: Holds the graph and the automaton.
        task: Its ``emissions`` have room for the whole item, and the caller fills them in.
    """

    def __init__(self, search: TreeSearch, task: Task) -> None:
        self._search, self._task = search, task
        self._restart()

    def _restart(self) -> None:
        self._space, self._time = self._search.new_space(self._task), 0
        self._best_links = np.zeros(len(self._space.points), np.int32)

    def advance(self, settled: int, available: int) -> list[int]:
        """Search the ``settled`` frames, in whole windows. The rest only guide the pruning."""
        stop = min(settled, available - 1) // WINDOW * WINDOW
        while self._time < stop:
            space, known = self._space, int(self._space.progress[0]["links"])
            space.tokens["table"] = 0  # Another search may have emptied the thread's tables.
            task = self._task._replace(frames=available, first=self._time, stop=stop)
            if not self._search.run(task, space):
                self._restart()
                continue
            links = space.links[known : space.progress[0]["links"]]
            best = np.flatnonzero(links["score"] == space.points["score"][links["target"]])
            self._best_links[links["target"][best]], self._time = known + best, stop
        return self._labels()

    def _labels(self) -> list[int]:
        space, labels = self._space, []
        priorities = space.priorities[: CHAIN * LANES * space.progress[0]["blocks"]]
        point = (
            space.origins[priorities.argmax()] if priorities.max(initial=-np.inf) > -np.inf else 0
        )
        while point:
            link = space.links[self._best_links[point]]
            point = link["source"]
            labels.append(int(link["label"]))
        return [label for label in reversed(labels) if label >= 0]
