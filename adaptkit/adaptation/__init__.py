"""Ways to fit a model to a speaker, from a batch of speech or utterance by utterance."""

from adaptkit.adaptation.adapter_tuning import AdapterTuning
from adaptkit.adaptation.auto import Auto
from adaptkit.adaptation.base import Adaptation
from adaptkit.adaptation.chain import Chain
from adaptkit.adaptation.duration import DurationMAP
from adaptkit.adaptation.evidence import Evidence
from adaptkit.adaptation.fine_tuning import FineTuning
from adaptkit.adaptation.fmllr import FMLLR
from adaptkit.adaptation.learned import LearnedMAP
from adaptkit.adaptation.map import MAP
from adaptkit.adaptation.mllr import MLLR
from adaptkit.adaptation.online import OnlineMAP, Stream
from adaptkit.adaptation.sequential import SequentialAdaptation
from adaptkit.adaptation.silence_gpd import SilenceGPD
from adaptkit.adaptation.speaker_space import SpeakerSpace
from adaptkit.adaptation.streams import Learner

__all__ = [
    "FMLLR",
    "MAP",
    "MLLR",
    "Adaptation",
    "AdapterTuning",
    "Auto",
    "Chain",
    "DurationMAP",
    "Evidence",
    "FineTuning",
    "LearnedMAP",
    "Learner",
    "OnlineMAP",
    "SequentialAdaptation",
    "SilenceGPD",
    "SpeakerSpace",
    "Stream",
]
