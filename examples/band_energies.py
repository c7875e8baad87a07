"""A new front end: the log energies of equally wide bands."""

import torch
from torch import Tensor

from adaptkit.features import FeatureExtractor


class BandEnergies(FeatureExtractor):
    def __init__(self, bands: int = 20) -> None:
        super().__init__(sample_rate=8000, hop_seconds=0.02, num_features=bands)

    def extract(self, waveform: Tensor) -> Tensor:
        window = torch.hann_window(256, device=waveform.device)
        power = waveform.stft(256, self.hop, window=window, return_complex=True).abs().square()
        bands = torch.nn.functional.adaptive_avg_pool1d(power.T, self.num_features)
        return (bands / (bands.max() + 1e-9) + 1e-5).log()
