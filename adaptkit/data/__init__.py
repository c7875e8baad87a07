"""Utterances and corpora, the files they come from and go to, and noise."""

from adaptkit.data.audio import Audio, AudioArray, AudioFile
from adaptkit.data.corpus import Corpus, Interval, Task, Utterance

__all__ = ["Audio", "AudioArray", "AudioFile", "Corpus", "Interval", "Task", "Utterance"]
