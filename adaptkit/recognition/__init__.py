"""Recognition, N-best lists, alignment and confidence."""

from adaptkit.recognition.hypothesis import Hypothesis
from adaptkit.recognition.lattice import Lattice
from adaptkit.recognition.recognizer import Recognizer
from adaptkit.recognition.unit_recognizer import UnitRecognizer

__all__ = ["Hypothesis", "Lattice", "Recognizer", "UnitRecognizer"]
