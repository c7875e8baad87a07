"""Training a network on whole utterances by the likelihood of their words, which is CTC's loss."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from adaptkit.data import Corpus, Utterance, change_speed
from adaptkit.data.augmentation.degradation import degrade
from adaptkit.features import FeatureExtractor
from adaptkit.features.perturbation import perturb
from adaptkit.models import AcousticModel, DecodingWeights
from adaptkit.recognition import Decoder
from adaptkit.recognition.decoder import transcript

LONGEST_SECONDS = 60
"""The gradient of a longer utterance takes too much memory."""

_SOUND_ALONE = DecodingWeights(language=0.0, insertion_penalty=0.0, duration=0.0)
_BABBLE_UTTERANCES = 200


class Take(NamedTuple):
    """An utterance as it is played once: ``features (1, T, F)`` and ``lengths (1,)``."""

    utterance: Utterance
    features: Tensor
    lengths: Tensor
    speed: float


class Takes:
    """Utterances one at a time, each played otherwise whenever it is asked for.

    Args:
        speeds: One is drawn.
        degraded: The chance of a room, noise and a channel.
        gaps: Blank short moments.
    """

    def __init__(
        self,
        front_end: FeatureExtractor,
        utterances: Iterable[Utterance],
        speeds: Sequence[float] = (1.0,),
        degraded: float = 0.0,
        gaps: bool = False,
    ) -> None:
        self.front_end, self.utterances = front_end, list(utterances)
        self.speeds, self.degraded, self.gaps = speeds, degraded, gaps
        self._voices = Corpus({u.id: u for u in self.utterances[:_BABBLE_UTTERANCES]}.values())

    def __len__(self) -> int:
        return len(self.utterances)

    def __getitem__(self, index: int) -> Take:
        utterance = self.utterances[index]
        speed = self.speeds[int(torch.randint(len(self.speeds), ()))]
        played = Corpus([utterance]) if speed == 1 else change_speed(Corpus([utterance]), speed)
        if torch.rand(()) < self.degraded:
            played = degrade(
                played, int(torch.randint(2**31, ())), babble=self._voices, timed=False
            )
        samples = played[0].load(self.front_end.sample_rate).to(self.front_end.device)
        features, lengths = self.front_end(samples[None])
        features = perturb(features, self.front_end) if self.gaps else features
        return Take(utterance, features, lengths, speed)


class WordLoss:
    """Minus the log probability of a take's words, summed over all their paths.

    Args:
        model: Gives the words' graphs, which are kept.
    """

    def __init__(self, model: AcousticModel) -> None:
        self._decoder = Decoder(model, weights=_SOUND_ALONE)

    def __call__(self, model: AcousticModel, take: Take) -> Tensor:
        """``(1,)``, or ``(0,)`` if the take is too short for its words."""
        return self.of(model(take.features, take.lengths), transcript(take.utterance))

    def of(self, log_emissions: Tensor, words: Sequence[str]) -> Tensor:
        """The same from ``(1, T, P)``."""
        lengths = torch.tensor([log_emissions.shape[1]], device=log_emissions.device)
        loss = -self._decoder.log_total(log_emissions, lengths, [words])
        return loss.detach()[:0] if loss.isposinf() else loss
