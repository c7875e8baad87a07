"""Searching several versions of the emissions at once, one for each region of a speaker space."""

from collections import defaultdict
from dataclasses import replace

import torch
from torch import Tensor

from adaptkit.recognition.hypothesis import Hypothesis
from adaptkit.recognition.recognizer import Recognizer
from adaptkit.search import Graph, Paths, viterbi

# How many strings each region adds to a sum.
_STRINGS = 10


class RegionSearch:
    """Finds the words of one utterance, whose region is unknown but the same throughout.

    Each search takes log emissions ``(R, T, P)`` and log priors ``(R,)``, and gives the best
    hypothesis. Those that do not prune also give each region's best score ``(R,)``. Scores leave
    out the priors, which meet them at the recogniser's ``posterior_scale``.

    Args:
        recognizer: Has the grammar, the durations and the weights.
        count: ``R``.
    """

    def __init__(self, recognizer: Recognizer, count: int) -> None:
        self.recognizer, self._scale = recognizer, recognizer.weights.posterior_scale
        self._graph, self._width = recognizer.graph.graph, recognizer.model.units.num_columns
        offsets = [region * self._width for region in range(count)]
        self._union = Graph.union([self._graph] * count, offsets)
        table, tails = (part.detach() for part in recognizer.log_durations())
        self._table, self._tails = table.repeat(count, 1), tails.repeat(count)
        self._homophones = _earlier_homophones(recognizer)

    def shared(self, emissions: Tensor, log_priors: Tensor, beam: float) -> Hypothesis:
        """The best pair of words and region, with all regions competing under one beam."""
        # Each region's lead in best frame scores moves to the start. No whole path's score
        # changes, and the beam can drop a poor region early.
        peaks = emissions.amax(2).nan_to_num(neginf=0)
        leads, bonus = peaks - peaks.mean(0), (log_priors / self._scale).to(emissions)
        joined = (emissions - leads[..., None]).transpose(0, 1).flatten(1)[None]
        joined[0, 0] += (bonus + leads.sum(1)).repeat_interleave(self._width)
        score, states, columns, arcs = viterbi(
            joined, self._union, None, self._table, log_tails=self._tails, beam=beam
        )
        # Every copy of the graph is numbered as the graph itself is, but for an offset.
        own = Paths(
            score - bonus[columns[:, 0].clamp(min=0) // self._width],
            states.fmod(self._graph.num_states).where(states >= 0, -1),
            columns.fmod(self._width).where(columns >= 0, -1),
            arcs.fmod(self._graph.num_arcs).where(arcs >= 0, -1),
        )
        return self._break_ties(self.recognizer.read(own, [emissions.shape[1]])[0])

    def aligned(self, emissions: Tensor, hypothesis: Hypothesis) -> Tensor:
        """``(R,)``: how well each region fits these words, less the grammar's score."""
        transcripts = [hypothesis.words] * len(emissions)
        return self.recognizer.best_paths(emissions, _lengths(emissions), transcripts).score

    def separate(self, emissions: Tensor, log_priors: Tensor) -> tuple[Hypothesis, Tensor]:
        """What :meth:`shared` finds under a wide beam, by one search for each region."""
        lengths = _lengths(emissions)
        paths = self.recognizer.best_paths(emissions, lengths)
        best = int((self._scale * paths.score + log_priors).argmax())
        return self.recognizer.read(paths, lengths.tolist())[best], paths.score

    def summed(self, emissions: Tensor, log_priors: Tensor) -> tuple[Hypothesis, Tensor]:
        """The words with the greatest sum over regions, by merging their N-best lists."""
        paths = self.recognizer.best_strings(emissions, _lengths(emissions), _STRINGS)
        flat = Paths(*(part.flatten(0, 1) for part in paths))
        hypotheses = self.recognizer.read(flat, [emissions.shape[1]] * len(flat.score))
        joint = (self._scale * paths.score + log_priors[:, None]).flatten()
        shares, totals = joint.softmax(0).nan_to_num().tolist(), defaultdict[tuple, float](float)
        for hypothesis, share in zip(hypotheses, shares, strict=True):
            totals[hypothesis.words] += share
        entries = zip(hypotheses, shares, strict=True)
        best, _ = max(entries, key=lambda pair: (totals[pair[0].words], pair[1]))
        return self._break_ties(best), paths.score[:, 0]

    def _break_ties(self, hypothesis: Hypothesis) -> Hypothesis:
        """Break ties between homophones as the exact search does, which takes the first."""
        words, language = hypothesis.words, self.recognizer.language_score
        for place, word in enumerate(hypothesis.words):
            trials = [(*words[:place], w, *words[place + 1 :]) for w in self._homophones[word]]
            words = next((trial for trial in trials if language(trial) >= language(words)), words)
        return replace(hypothesis, words=words)


def _earlier_homophones(recognizer: Recognizer) -> dict[str, list[str]]:
    graph, lexicon = recognizer.graph, recognizer.model.lexicon
    alike, earlier = defaultdict[frozenset, list[str]](list), {}
    for word in dict.fromkeys(graph.words[graph.state_words[head]] for head, _ in graph.chains):
        earlier[word] = list(alike[frozenset(lexicon[word])])
        alike[frozenset(lexicon[word])].append(word)
    return earlier


def _lengths(emissions: Tensor) -> Tensor:
    return torch.full((len(emissions),), emissions.shape[1], device=emissions.device)
