"""Recognition, N-best lists, alignment and confidence."""

from adaptkit.recognition.aligner import Aligner
from adaptkit.recognition.alignment import Alignment
from adaptkit.recognition.decoder import Decoder
from adaptkit.recognition.hypothesis import Hypothesis
from adaptkit.recognition.lattice import Lattice
from adaptkit.recognition.listener import Heard, Listener
from adaptkit.recognition.recognizer import Recognizer
from adaptkit.recognition.unit_recognizer import UnitRecognizer

__all__ = [
    "Aligner",
    "Alignment",
    "Decoder",
    "Heard",
    "Hypothesis",
    "Lattice",
    "Listener",
    "Recognizer",
    "UnitRecognizer",
]
