"""Minimum classification error, word by word, for sentences too long to be one decision."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from adaptkit.checks import check_count, check_number
from adaptkit.devices import upload


class Rivals(NamedTuple):
    """Stretches of a batch in which other words, with alignments of their own, come close.

    A cell is one state at one frame. With ``C`` cells, ``R`` rivals and ``N`` frames of rivals:

    Attributes:
        frames: ``(C,)``, counting through the padded batch.
        columns: ``(C,)``.
        owners: ``(N,)``, the rival.
        claimed: ``(N,)``, its cell.
        spoken: ``(N,)``, the transcript's cell at the same frame.
        leads: ``(R,)``, what each rival gains over the transcript by language and durations.
        errors: ``(R,)``, the word errors that it would make.
        contests: ``(2, K)``, pairs of a transcript's word and a rival that would displace it.
        num_words: In all the transcripts.
    """

    frames: Tensor
    columns: Tensor
    owners: Tensor
    claimed: Tensor
    spoken: Tensor
    leads: Tensor
    errors: Tensor
    contests: Tensor
    num_words: int

    def to(self, device: torch.device) -> "Rivals":
        parts: list[Any] = [upload(p, device) if isinstance(p, Tensor) else p for p in self]
        return Rivals(*parts)


class WordMCELoss(nn.Module):
    """A smooth count of the transcript's words that lose to a rival.

    ``sigmoid(gamma * log(sum(exp(scale * (rival - transcript) + boost * errors))))`` for each word,
    over the rivals that would displace it (after Macherey, Haferkamp, Schlüter and Ney, 2005, and
    Povey and others, "Boosted MMI", 2008).

    Args:
        competitors: Rivals are taken from this many best strings of each phrase's lattice.
        gamma: The sigmoid's slope.
        boost: The margin by which a word must win, for each error that a rival would make.
    """

    def __init__(self, competitors: int = 24, gamma: float = 0.25, boost: float = 4.0) -> None:
        super().__init__()
        self.competitors = check_count("competitors", competitors)
        self.gamma = check_number("gamma", gamma)
        self.boost = check_number("boost", boost, zero=True)

    def extra_repr(self) -> str:
        return f"competitors={self.competitors}, gamma={self.gamma}, boost={self.boost}"

    def forward(self, scores: Tensor, rivals: Rivals, scale: float) -> Tensor:
        """Each word's loss, given the ``(C,)`` log emissions of the rivals' cells."""
        gaps = scores[rivals.claimed] - scores[rivals.spoken]
        leads = rivals.leads.to(gaps).index_add(0, rivals.owners, gaps)
        words, contenders = rivals.contests
        margins = (scale * leads + self.boost * rivals.errors)[contenders]
        blank = margins.new_zeros(rivals.num_words)
        peaks = blank.scatter_reduce(0, words, margins.detach(), "amax", include_self=False)
        totals = blank.index_add(0, words, (margins - peaks[words]).exp())
        measures = peaks + totals.clamp(min=0.5).log()
        return (self.gamma * measures).sigmoid().where(totals > 0, 0)
