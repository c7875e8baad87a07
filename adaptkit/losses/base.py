"""The base class of the losses, and what they share."""

import torch
from torch import Tensor, nn

from adaptkit.devices import upload
from adaptkit.recognition import Recognizer
from adaptkit.recognition.decoder import Transcripts


class SequenceLoss(nn.Module):
    """Sets each transcript against the grammar's other strings. Subclass it, write ``forward``."""

    def forward(
        self,
        recognizer: Recognizer,
        log_emissions: Tensor,
        lengths: Tensor,
        transcripts: Transcripts,
    ) -> Tensor:
        """Give each utterance's loss. Gradients reach the emissions and the model's durations.

        Args:
            recognizer: Has the grammar, the durations and the decoding weights.
            log_emissions: ``(B, T, P)``.
            lengths: ``(B,)``.
            transcripts: Each utterance's words.

        Returns:
            ``(B,)``. It is ``inf``, with no gradient, where the transcript has no path through
            the frames or the grammar.
        """
        raise NotImplementedError


def language_scores(recognizer: Recognizer, transcripts: Transcripts, like: Tensor) -> Tensor:
    """``(B,)``: what the grammar's graph would add to each transcript, whose own graph does not."""
    scores = [recognizer.language_score(words) for words in transcripts]
    return upload(scores, like.device, like.dtype)


def boosted(log_emissions: Tensor, columns: Tensor, boost: float) -> Tensor:
    """Give ``boost`` to every state but the reference's ``columns (B, T)``, frame by frame."""
    states = torch.arange(log_emissions.shape[2], device=columns.device)
    return torch.add(log_emissions, states != columns[..., None], alpha=boost)
