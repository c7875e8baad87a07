"""Recognition, N-best lists, alignment and confidence."""

from adaptkit.recognition.hypothesis import Hypothesis
from adaptkit.recognition.recognizer import Recognizer

__all__ = ["Hypothesis", "Recognizer"]
