"""How a known text was read aloud: the miscues, and a score for each phone, word and utterance."""

from adaptkit.assessment.assessor import Assessor, assess
from adaptkit.assessment.calibration import Calibration
from adaptkit.assessment.following import Follower, Passed
from adaptkit.assessment.results import Assessment, ScoredPhone, ScoredWord

__all__ = [
    "Assessment",
    "Assessor",
    "Calibration",
    "Follower",
    "Passed",
    "ScoredPhone",
    "ScoredWord",
    "assess",
]
