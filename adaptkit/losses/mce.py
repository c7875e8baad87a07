"""Minimum classification error over N-best strings (Chou, Lee and Juang, 1993)."""

import itertools
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from adaptkit.checks import check_count, check_number
from adaptkit.errors import InputError
from adaptkit.language.graphs.compiler import WordGraph
from adaptkit.losses.base import SequenceLoss, boosted, language_scores
from adaptkit.recognition import Recognizer
from adaptkit.recognition.decoder import Transcripts
from adaptkit.search import Paths, viterbi


def mce_loss(
    reference: Tensor, competitors: Tensor, eta: float = 1.0, gamma: float = 1.0
) -> Tensor:
    """A smooth count of string errors, ``sigmoid(gamma * d)``.

    ``d = -reference + log(mean(exp(eta * competitors))) / eta``

    Args:
        reference: ``(...)``, the right string's log score.
        competitors: ``(..., N)``, the other strings' log scores. ``-inf`` marks an empty place,
            which the mean does not count.
        eta: The larger it is, the more the best competitor stands for them all.
        gamma: The sigmoid's slope.

    Returns:
        ``(...)``: 0 where there is no competitor, and ``inf`` where the reference is ``-inf``.
    """
    check_number("eta", eta)
    check_number("gamma", gamma)
    if competitors.dim() < 1 or competitors.shape[:-1] != reference.shape:
        raise InputError(
            f"competitors must have the reference's shape {tuple(reference.shape)} and one more "
            f"dimension, not {tuple(competitors.shape)}."
        )
    count, possible = (competitors != -torch.inf).sum(-1), reference != -torch.inf
    # A row of nothing but -inf would send NaN back through the log-sum.
    rivals = (eta * competitors).where(count[..., None] > 0, 0).logsumexp(-1)
    measure = (rivals - count.clamp(min=1).to(rivals).log()) / eta - reference.where(possible, 0)
    return (gamma * measure).sigmoid().where(count > 0, 0).where(possible, torch.inf)


class MCELoss(SequenceLoss):
    """:func:`mce_loss` of the transcript against the grammar's best other strings.

    Scores are multiplied by the recogniser's ``posterior_scale``, so that the same settings suit
    emissions of any range.

    Args:
        competitors: How many other strings.
        eta: The larger it is, the more the best competitor stands for them all.
        gamma: The sigmoid's slope.
        boost: What a competitor gains for each frame that it spends in another state than the
            transcript does. The transcript must then win by a margin that grows with the error.
        horizon: The scores of an utterance with more frames than this are scaled down in
            proportion, or it would saturate the sigmoid. ``None`` leaves them.
        search: ``nbest`` finds the ``competitors``, which only a CPU can. ``graph`` finds
            the best one alone, on any device. ``auto`` is that on a GPU, unless the grammar is so
            large that it is pruned.
    """

    def __init__(
        self,
        competitors: int = 4,
        eta: float = 1.0,
        gamma: float = 0.05,
        boost: float = 0.5,
        horizon: int | None = 400,
        search: str = "auto",
    ) -> None:
        super().__init__()
        self.competitors = check_count("competitors", competitors)
        self.eta, self.gamma = check_number("eta", eta), check_number("gamma", gamma)
        self.boost = check_number("boost", boost, zero=True)
        self.horizon = None if horizon is None else check_count("horizon", horizon)
        if search not in ("auto", "nbest", "graph"):
            raise InputError(f"search must be auto, nbest or graph, not {search!r}.")
        self.search = search

    def extra_repr(self) -> str:
        names = "competitors", "eta", "gamma", "boost", "horizon", "search"
        return ", ".join(f"{name}={getattr(self, name)}" for name in names)

    def forward(
        self,
        recognizer: Recognizer,
        log_emissions: Tensor,
        lengths: Tensor,
        transcripts: Transcripts,
    ) -> Tensor:
        scale = check_number("posterior_scale", recognizer.weights.posterior_scale)
        own = recognizer.best_paths(log_emissions, lengths, transcripts)
        scales = torch.full_like(own.score, scale)
        if self.horizon is not None:
            scales *= self.horizon / lengths.clamp(min=self.horizon).to(scales)
        reference = own.score + language_scores(recognizer, transcripts, own.score)
        if self.boost:
            log_emissions = boosted(log_emissions, own.columns, self.boost / scale)
        on_gpu = self.search == "auto" and not log_emissions.is_cpu
        if self.search == "graph" or (on_gpu and recognizer.first_pass is None):
            graphs = [recognizer.others(words).graph for words in transcripts]
            table, tails = recognizer.log_durations()
            best = viterbi(log_emissions, graphs, lengths, table, log_tails=tails)
            rivals = (scales * best.score)[:, None]
        else:
            lattices, count = recognizer.lattices(log_emissions, lengths), self.competitors
            strings = recognizer.best_strings(log_emissions, lengths, count + 1, lattices)
            spelled = map(recognizer.spell, transcripts)
            others = differing(recognizer.graphs(lattices), strings, spelled)
            chosen = others & (others.cumsum(1) <= count)
            rivals = (scales[:, None] * strings.score).where(chosen, -torch.inf)
        return mce_loss(scales * reference, rivals, self.eta, self.gamma)


def differing(
    graphs: Sequence[WordGraph], strings: Paths, transcripts: Iterable[tuple[str, ...]]
) -> Tensor:
    """``(B, N)`` bool: which ``strings`` of the graph, or graphs, are not their transcript."""
    marks, entries = [], strings.arcs[..., -1].cpu().long()
    for graph, own, words in zip(itertools.cycle(graphs), entries, transcripts):
        labels = graph.graph.labels.cpu()[own].where(own >= 0, -1).numpy()
        marks.append([tuple(graph.words[n] for n in path[path >= 0]) != words for path in labels])
    return torch.tensor(marks, device=strings.score.device)
