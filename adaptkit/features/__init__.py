"""From waveforms to batches of feature vectors."""

from adaptkit.features.front_end import FrontEnd
from adaptkit.features.loader import Batch, FeatureLoader

__all__ = ["Batch", "FeatureLoader", "FrontEnd"]
