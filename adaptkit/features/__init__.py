"""From waveforms to batches of feature vectors."""

from adaptkit.features.encoder import EncoderFrontEnd
from adaptkit.features.end_pointer import find_speech
from adaptkit.features.extractor import FeatureExtractor
from adaptkit.features.front_end import FrontEnd
from adaptkit.features.loader import Batch, FeatureLoader

__all__ = [
    "Batch",
    "EncoderFrontEnd",
    "FeatureExtractor",
    "FeatureLoader",
    "FrontEnd",
    "find_speech",
]
