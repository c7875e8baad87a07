"""Maximum mutual information over the whole grammar, with no lattice."""

import torch
from torch import Tensor

from adaptkit.checks import check_number
from adaptkit.losses.base import SequenceLoss, boosted, language_scores
from adaptkit.recognition import Recognizer
from adaptkit.recognition.decoder import Transcripts


class MMILoss(SequenceLoss):
    """The transcript's negative log posterior: the grammar's log partition less its own.

    Args:
        scale: Multiplies every score, on top of the recogniser's ``posterior_scale``. Below 1,
            more strings compete.
        boost: What a path of the grammar gains for each frame that it spends in another state
            than the transcript's best path does, as in boosted MMI.
    """

    def __init__(self, scale: float = 1.0, boost: float = 0.0) -> None:
        super().__init__()
        self.scale = check_number("scale", scale)
        self.boost = check_number("boost", boost, zero=True)

    def extra_repr(self) -> str:
        return f"scale={self.scale}, boost={self.boost}"

    def forward(
        self,
        recognizer: Recognizer,
        log_emissions: Tensor,
        lengths: Tensor,
        transcripts: Transcripts,
    ) -> Tensor:
        scale = self.scale * check_number("posterior_scale", recognizer.weights.posterior_scale)
        own = recognizer.log_total(log_emissions, lengths, transcripts, scale)
        own = own + scale * language_scores(recognizer, transcripts, own)
        if self.boost:
            with torch.no_grad():
                columns = recognizer.best_paths(log_emissions, lengths, transcripts).columns
            log_emissions = boosted(log_emissions, columns, self.boost / scale)
        total = recognizer.log_total(log_emissions, lengths, scale=scale)
        return (total - own).where(own != -torch.inf, torch.inf)
