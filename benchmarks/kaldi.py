"""Kaldi's decoder and mixtures, set up to do just what adaptkit does."""

from collections.abc import Callable, Iterable
from typing import Any

import kaldi_hmm_gmm
import kaldifst
import numpy as np
from torch import Tensor

from adaptkit import Graph
from adaptkit.models import GaussianMixture

# Source, target, input label (a column plus 1, or 0 for none), output label, cost.
Arc = tuple[int, int, int, int, float]
Decoded = tuple[tuple[int, ...], float]


def transducer(graph: Graph, durations: Tensor, tails: Tensor, determinize: bool = False) -> Any:
    """A graph with geometric durations as a decoding graph.

    Args:
        graph: Its labels become the output labels, plus 1.
        durations: ``(P, 1)``, the log probability of leaving a state.
        tails: ``(P,)``, that of staying.
        determinize: Merge the words' beginnings into trees, with their weights pushed forward,
            as Kaldi's own recipes do.
    """
    columns, leave, stay = graph.columns.tolist(), durations[:, 0].tolist(), tails.tolist()
    nodes, width = graph.num_states + graph.num_junctions + 2, len(stay)
    arcs: list[Arc] = []
    parts = graph.sources % nodes, graph.targets % nodes, graph.labels, graph.weights
    for source, target, label, weight in zip(*(part.tolist() for part in parts), strict=True):
        if target < graph.num_states:
            symbol, weight = columns[target] + 1, weight + leave[columns[target]]
        else:  # A symbol of its own keeps homophones and back-off arcs apart, for now.
            symbol = width + 1 + (source if source < graph.num_states else target)
        arcs.append((source, target, symbol, label + 1, -weight))
    start, finals = Graph.START % nodes, {Graph.END % nodes: 0.0}
    if determinize:
        start, arcs, finals = _determinized(_fst(start, arcs, finals))
    arcs = [(a, b, symbol * (symbol <= width), word, cost) for a, b, symbol, word, cost in arcs]
    emitting = {target: symbol for _, target, symbol, _, _ in arcs if symbol}
    arcs += [(state, state, symbol, 0, -stay[symbol - 1]) for state, symbol in emitting.items()]
    return kaldifst.StdConstFst(_fst(start, arcs, finals))


def _fst(start: int, arcs: list[Arc], finals: dict[int, float]) -> Any:
    fst = kaldifst.StdVectorFst()
    for _ in range(1 + max(max(arc[:2]) for arc in arcs)):
        fst.add_state()
    fst.start = start
    for source, target, symbol, word, cost in arcs:
        fst.add_arc(source, kaldifst.StdArc(symbol, word, cost, target))
    for state, cost in finals.items():
        fst.set_final(state, cost)
    return fst


def _determinized(fst: Any) -> tuple[int, list[Arc], dict[int, float]]:
    kaldifst.determinize_star(fst)
    states = range(fst.num_states)
    arcs = [
        (state, arc.nextstate, arc.ilabel, arc.olabel, arc.weight.value)
        for state in states
        for arc in kaldifst.ArcIterator(fst, state)
    ]
    return fst.start, arcs, {state: fst.final(state).value for state in states}


def mixtures(mixture: GaussianMixture) -> Callable[[np.ndarray], Any]:
    """Makes decodables from features. Kaldi scores only the states that its search reaches."""
    model = kaldi_hmm_gmm.AmDiagGmm()
    parts = mixture.log_weights.exp(), 1 / mixture.variances, mixture.means
    by_state = (part.detach().cpu().split(mixture.sizes) for part in parts)
    for weights, precisions, means in zip(*by_state, strict=True):
        gmm = kaldi_hmm_gmm.DiagGmm(*means.shape)
        gmm.set_weights(weights.numpy())
        gmm.set_invvars_and_means(precisions.numpy(), means.numpy())
        gmm.compute_gconsts()
        model.add_pdf(gmm)
    return lambda features: kaldi_hmm_gmm.DecodableAmDiagGmmUnmapped(model, features)


def decode(
    fst: Any,
    inputs: Iterable[np.ndarray],
    beam: float = 1e10,
    decodable: Callable[[np.ndarray], Any] = kaldi_hmm_gmm.DecodableCtc,
    least_tokens: int = 0,
    **settings: float,
) -> list[Decoded]:
    """The labels and the score of each best path. By default the inputs are log emissions."""
    # With no least number of tokens, the decoder need not sort them at every frame.
    options = kaldi_hmm_gmm.FasterDecoderOptions(beam=beam, min_active=least_tokens, **settings)
    decoder, results = kaldi_hmm_gmm.FasterDecoder(fst, options), []
    for matrix in inputs:
        decoder.decode(decodable(matrix))
        _, _, words, weight = kaldifst.get_linear_symbol_sequence(decoder.get_best_path()[1])
        results.append((tuple(word - 1 for word in words), -weight.value1 - weight.value2))
    return results
