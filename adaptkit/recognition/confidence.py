"""How sure the recogniser is of each word."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from adaptkit.language.graphs.compiler import WordGraph
from adaptkit.models import AcousticModel, DecodingWeights
from adaptkit.models.durations import mean_durations
from adaptkit.recognition.hypothesis import Hypothesis
from adaptkit.recognition.lattice import Lattice
from adaptkit.search import Graph, log_partition

# A lattice is rated so many words at a time, with some more on each side, so that the cost grows
# with the length of the utterance and not with its square.
_WINDOW_WORDS, _MARGIN_WORDS = 12, 3


def with_posteriors(
    hypotheses: Sequence[Hypothesis],
    log_emissions: Tensor,
    durations: tuple[Tensor, Tensor],
    graph: WordGraph,
    scale: float,
) -> list[Hypothesis]:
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
    rated = []
    with torch.inference_mode(False), torch.enable_grad():
        table, tails = (scale * part.detach()[columns] for part in durations)
        for hypothesis, emissions in zip(hypotheses, log_emissions.detach(), strict=True):
            scores = (scale * emissions[None, : len(hypothesis.columns), columns]).requires_grad_()
            total = log_partition(scores, twin, None, table, log_tails=tails)
            (posteriors,) = torch.autograd.grad(total.sum(), scores)
            by_word = posteriors.new_zeros(
                scores.shape[1], len(numbers) + 2
            )  # The last is for no word.
            by_word = by_word.index_add_(1, owners, posteriors[0]).cpu().numpy()
            confidences = tuple(
                min(float(by_word[first:end, numbers.get(word, -1)].mean()), 1.0)
                for word, (first, end) in zip(hypothesis, hypothesis.spans, strict=True)
            )
            rated.append(replace(hypothesis, confidences=confidences))
    return rated


def with_lattice_posteriors(
    hypothesis: Hypothesis,
    log_emissions: Tensor,
    lattice: Lattice,
    durations: tuple[Tensor, Tensor],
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
            columns=hypothesis.columns[first:end],
        )
        graph = lattice.between(first, end).weighted(weights.language, weights.insertion_penalty)
        scores, scale = log_emissions[None, first:end], weights.posterior_scale
        confidences += with_posteriors([part], scores, durations, graph, scale)[0].confidences or ()
    return replace(hypothesis, confidences=tuple(confidences))


def with_fit(
    hypotheses: Sequence[Hypothesis], log_emissions: Tensor, scale: float
) -> list[Hypothesis]:
    """Rate each aligned word by how nearly its states match the best state of every frame.

    A transcript allows only one word string, so a word's posterior would always be 1. This is
    the exponential of the scaled mean shortfall, like Witt and Young's goodness of pronunciation.
    """
    rated = []
    for hypothesis, emissions in zip(hypotheses, log_emissions.detach(), strict=True):
        emissions = emissions[: len(hypothesis.columns)]
        columns = torch.from_numpy(hypothesis.columns).to(emissions.device).long().clamp(min=0)
        shortfall = (emissions.gather(1, columns[:, None])[:, 0] - emissions.amax(1)).cpu()
        fits = ((scale * shortfall[first:end].mean()).exp() for first, end in hypothesis.spans)
        rated.append(replace(hypothesis, confidences=tuple(map(float, fits))))
    return rated


@torch.no_grad()
def implausible_words(hypothesis: Hypothesis, model: AcousticModel) -> list[str]:
    """Describe the words that last a third of their usual time, or three times it and a second."""
    means = mean_durations(*model.log_durations()).cpu()
    usual = means.numpy()[hypothesis.columns] * (hypothesis.durations > 0)
    hop, found = model.front_end.hop_seconds, []
    for word, (first, end) in zip(hypothesis, hypothesis.spans, strict=True):
        seconds, expected = (end - first) * hop, usual[first:end].sum() * hop
        if expected and not expected / 3 <= seconds <= max(3 * expected, 1.0):  # A tag has none.
            found.append(f"{word} at {first * hop:.2f} s lasts {seconds:.2f} s, not {expected:.2f}")
    return found
