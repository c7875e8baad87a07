"""How sure the recogniser is of each word."""

from dataclasses import replace
from itertools import groupby

import torch
from torch import Tensor

from adaptkit.language.graphs.compiler import WordGraph
from adaptkit.language.units import SPELT_BY_SOUND, Units
from adaptkit.models import AcousticModel, DecodingWeights
from adaptkit.models.durations import mean_durations
from adaptkit.recognition.filler import Table
from adaptkit.recognition.fit import PathFit, goodness
from adaptkit.recognition.hypothesis import Hypothesis
from adaptkit.recognition.lattice import Lattice
from adaptkit.search import Graph, log_partition

# A lattice is rated so many words at a time, with some more on each side, so that the cost grows
# with the length of the utterance and not with its square.
_WINDOW_WORDS, _MARGIN_WORDS = 12, 3


def with_posteriors(
    hypothesis: Hypothesis, log_emissions: Tensor, durations: Table, graph: WordGraph, scale: float
) -> Hypothesis:
    """Give each word the posterior of all paths that say it then, averaged over its frames.

    Words share columns, so the search runs on a twin graph in which each state has its own.
    """
    shared, device = graph.graph, log_emissions.device
    twin = Graph(
        range(shared.num_states),
        shared.sources,
        shared.targets,
        scale * shared.weights.detach(),
        num_junctions=shared.num_junctions,
    )
    columns, owners = shared.columns.to(device), torch.from_numpy(graph.state_words + 1).to(device)
    numbers = {word: number + 1 for number, word in enumerate(graph.words)}
    with torch.inference_mode(False), torch.enable_grad():
        table, tails = (scale * part.detach()[columns] for part in durations)
        scores = (scale * log_emissions.detach()[None, :, columns]).requires_grad_()
        total = log_partition(scores, twin, None, table, log_tails=tails)
        (posteriors,) = torch.autograd.grad(total.sum(), scores)
    by_word = posteriors.new_zeros(scores.shape[1], len(numbers) + 2)  # The last is for no word.
    shares = by_word.index_add_(1, owners, posteriors[0]).cpu().numpy()
    free = next((numbers[word] for word in SPELT_BY_SOUND if word in numbers), -1)
    owned = (
        [numbers.get(word, -1), free] if word in hypothesis.spelt else [numbers.get(word, -1)]
        for word in hypothesis
    )
    confidences = tuple(
        min(float(shares[first:end, places].sum(1).mean()), 1.0)
        for places, (first, end) in zip(owned, hypothesis.spans, strict=True)
    )
    return replace(hypothesis, confidences=confidences)


def with_lattice_posteriors(
    hypothesis: Hypothesis,
    log_emissions: Tensor,
    lattice: Lattice,
    durations: Table,
    weights: DecodingWeights,
) -> Hypothesis:
    """:func:`with_posteriors` for the best path of a lattice, given its emissions ``(T, P)``."""
    spans, confidences = hypothesis.spans, list[float]()
    for start in range(0, len(spans), _WINDOW_WORDS):
        stop = start + _WINDOW_WORDS
        first = spans[start - _MARGIN_WORDS][0] if start else 0
        end = (
            spans[stop + _MARGIN_WORDS][0] if stop + _MARGIN_WORDS < len(spans) else lattice.frames
        )
        part = replace(
            hypothesis,
            words=hypothesis.words[start:stop],
            spans=tuple((a - first, b - first) for a, b in spans[start:stop]),
        )
        graph = lattice.between(first, end).weighted(weights.language, weights.insertion_penalty)
        scores, scale = log_emissions[first:end], weights.posterior_scale
        confidences += with_posteriors(part, scores, durations, graph, scale).confidences or ()
    return replace(hypothesis, confidences=tuple(confidences))


def with_spellings(hypothesis: Hypothesis, log_emissions: Tensor, units: Units) -> Hypothesis:
    """A word that the sound has spelt is only as sure as CTC is of just those letters."""
    blank, rated = units.ctc.blank, list(hypothesis.confidences or ())
    for place, (first, end) in enumerate(hypothesis.spans):
        if hypothesis[place] in hypothesis.spelt:
            letters = [c for c, _ in groupby(hypothesis.columns[first:end].tolist()) if c != blank]
            frames = log_emissions[None, first:end].detach()
            rated[place] *= min(float(log_partition(frames, Graph.ctc(letters, blank)).exp()), 1.0)
    return replace(hypothesis, confidences=tuple(rated))


def with_fit(hypothesis: Hypothesis, fit: PathFit, scale: float) -> Hypothesis:
    """A transcript allows only one word string, so an aligned word's posterior would be 1."""
    shortfalls = fit.shortfall[0].cpu().numpy()
    rated = (goodness(shortfalls[first:end], scale) for first, end in hypothesis.spans)
    return replace(hypothesis, confidences=tuple(rated))


@torch.no_grad()
def implausible_words(hypothesis: Hypothesis, model: AcousticModel) -> list[str]:
    """Describe the words that last a third of their usual time, or three times it and a second."""
    if model.units.is_ctc:  # It knows no usual times.
        return []
    means = mean_durations(*model.log_durations()).cpu()
    usual = means.numpy()[hypothesis.columns] * (hypothesis.durations > 0)
    hop, found = model.front_end.hop_seconds, []
    for word, (first, end) in zip(hypothesis, hypothesis.spans, strict=True):
        seconds, expected = (end - first) * hop, usual[first:end].sum() * hop
        if expected and not expected / 3 <= seconds <= max(3 * expected, 1.0):  # A tag has none.
            found.append(f"{word} at {first * hop:.2f} s lasts {seconds:.2f} s, not {expected:.2f}")
    return found
