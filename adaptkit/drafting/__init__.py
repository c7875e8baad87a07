"""Transcripts that Whisper writes, and that a model times and checks."""

from adaptkit.drafting.drafter import Draft, Drafter
from adaptkit.drafting.unchecked import sure_sentences
from adaptkit.drafting.whisper import Whisper

__all__ = ["Draft", "Drafter", "Whisper", "sure_sentences"]
