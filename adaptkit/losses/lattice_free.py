"""MMI for any vocabulary, with neither lattices nor whole sentences."""

import torch
from torch import Tensor, nn

from adaptkit.checks import check_number
from adaptkit.models import StateBigram
from adaptkit.search import log_partition

# Neighbouring frames are much alike, so the cross-entropy needs only one in so many.
_CROSS_ENTROPY_STEP = 3


class LatticeFreeMMILoss(nn.Module):
    """The negative log posterior of an alignment among all paths of a bigram of the states.

    After Povey and others, "Purely sequence-trained neural networks for ASR based on lattice-free
    MMI", and Xiong and others, "The Microsoft 2016 conversational speech recognition system". The
    alignment is fixed, so any excerpt will do, and boundaries stay where they are.

    Args:
        bigram: The rivals.
        scale: The acoustic scale.
        cross_entropy: The weight of each frame's cross-entropy, which holds the logits in check.
    """

    def __init__(
        self, bigram: StateBigram, scale: float = 0.25, cross_entropy: float = 0.05
    ) -> None:
        super().__init__()
        self.bigram, self._graph = bigram, bigram.graph().to(bigram.pairs.device)
        self.scale = check_number("scale", scale)
        self.cross_entropy = check_number("cross_entropy", cross_entropy, zero=True)

    def forward(
        self,
        logits: Tensor,
        log_priors: Tensor,
        columns: Tensor,
        lengths: Tensor,
        weights: Tensor | None = None,
    ) -> Tensor:
        """Each row's loss ``(B,)``, from logits ``(B, T, P)`` and states ``(B, T)`` or -1.

        ``weights (B, T)`` scale each frame's scores, so that one of 0 says nothing.
        """
        if weights is not None:
            logits = log_priors.lerp(logits, weights[..., None])
        real, states = columns >= 0, columns.clamp(min=0)
        own = logits.gather(2, states[..., None])[..., 0].to(log_priors)
        spoken = self.scale * (own - log_priors[states]).where(real, 0).sum(1)
        scores = torch.add(-self.scale * log_priors, logits, alpha=self.scale)
        losses = log_partition(scores, self._graph, lengths) - spoken - self.bigram(columns)
        some = slice(None), slice(None, None, _CROSS_ENTROPY_STEP)
        surprises = -logits[some].log_softmax(2).gather(2, states[some][..., None])[..., 0]
        surprises = surprises.to(losses).where(real[some], 0).sum(1)
        return losses + self.cross_entropy * _CROSS_ENTROPY_STEP * surprises
