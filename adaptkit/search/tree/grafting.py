"""Adding labels to a search that is ready, at the cost of copying its arrays."""

import numpy as np

from adaptkit.search.automaton import Automaton
from adaptkit.search.cpu.simd import LANES
from adaptkit.search.tree.chains import Chains
from adaptkit.search.tree.look_ahead import Ranked


def grafted(stock: Chains, scion: Chains, joints: np.ndarray, taken: np.ndarray) -> Chains:
    """One graph, in which some junctions of ``scion`` are those of ``stock``.

    Its ``arcs`` count the stock's exits and then the scion's, and so do its ranks.

    Args:
        stock, scion: The scion is entered only from the joints.
        joints: ``(2, J)``, each shared junction's node in the stock, and in the scion.
        taken: ``(exits,)`` bool, those of the scion's exits from the joints that the stock gains.
    """
    # The order is: both chains, the stock's start and junctions, the scion's, and the stock's end.
    parts = [(stock, 0, stock.start), (scion, 0, scion.start), (stock, stock.start, stock.end)]
    parts += [(scion, scion.start, scion.end + 1), (stock, stock.end, stock.end + 1)]
    old, new = (np.empty(len(each.nodes), np.int32) for each in (stock, scion))
    nodes = np.concatenate([each.nodes[first:end] for each, first, end in parts])
    count = 0
    for each, first, end in parts:
        (old if each is stock else new)[first:end] = np.arange(count, count := count + end - first)
    for name in "low", "high":
        nodes[name][new] += len(stock.labels) * (scion.nodes["high"] > 0)
    nodes["first_exit"][new] += len(stock.exits)
    new[joints[1]] = old[joints[0]]

    own = len(stock.exits)
    exits = np.concatenate([stock.exits, scion.exits])
    exits["target"] = np.concatenate([old[stock.exits["target"]], new[scion.exits["target"]]])
    for name in "low", "high":
        exits[name][own:] += len(stock.labels) * (scion.exits["high"] > 0)

    # A node's exits lie side by side, so those of a joint move to the end.
    order = [np.arange(len(exits))]
    count = len(exits)
    for here, there in joints.T.tolist():
        if (more := (ways := _exits_of(scion, there))[taken[ways]]).size:
            order.append(np.concatenate([_exits_of(stock, here), own + more]))
            node = nodes[old[here]]
            node["first_exit"], node["num_exits"], node["narrows"] = count, len(order[-1]), True
            count += len(order[-1])
    moved = np.concatenate(order[1:] or [np.zeros(0, int)])
    columns = np.concatenate([stock.columns[:own], scion.columns[: len(scion.exits)]])
    return Chains(
        int(old[stock.start]),
        len(nodes) - 1,
        max(stock.levels, scion.levels),
        nodes,
        np.concatenate([exits, exits[moved]]),
        np.concatenate([columns, columns[moved], np.zeros(LANES, columns.dtype)]),
        np.concatenate(order),
        np.concatenate([stock.labels, scion.labels]),
    )


def with_root_arcs(ranked: Ranked, automaton: Automaton, labels: np.ndarray, first: int) -> Ranked:
    """Give the empty history the automaton's arcs for the ranks of ``labels`` from ``first``."""
    arcs = np.empty(len(labels) - first, ranked.arcs.dtype)
    places = automaton.labels[: automaton.offsets[1]].searchsorted(labels[first:])
    arcs["rank"] = np.arange(first, len(labels))
    arcs["weight"], arcs["target"] = automaton.weights[places], automaton.targets[places]
    offsets, end = ranked.offsets + len(arcs), ranked.offsets[1]
    offsets[0] = 0
    # As bytes, which numpy copies several times as fast as records.
    parts = (part.view(np.uint8) for part in (ranked.arcs[:end], arcs, ranked.arcs[end:]))
    return ranked._replace(offsets=offsets, arcs=np.concatenate([*parts]).view(arcs.dtype))


def _exits_of(chains: Chains, node: int) -> np.ndarray:
    first, count = chains.nodes[node].item()[:2]
    return np.arange(first, first + count)
