"""Utterances and corpora, the files they come from and go to, and noise."""

from adaptkit.data.audio import Audio, AudioArray, AudioFile
from adaptkit.data.corpus import Corpus, Interval, Task, Utterance
from adaptkit.data.named import FSDD_SPEAKERS, an4, fsdd, fsdd_strings
from adaptkit.data.noise import (
    Babble,
    Noise,
    RecordedNoise,
    WhiteNoise,
    add_noise,
    change_speed,
    multi_condition,
)
from adaptkit.data.openslr import mini_librispeech, speechocean
from adaptkit.data.reading import read_corpus, read_transcripts
from adaptkit.data.synthesis import synthetic
from adaptkit.data.trn import write_trn
from adaptkit.data.writing import write_ctm, write_manifest, write_textgrid

__all__ = [
    "FSDD_SPEAKERS",
    "Audio",
    "AudioArray",
    "AudioFile",
    "Babble",
    "Corpus",
    "Interval",
    "Noise",
    "RecordedNoise",
    "Task",
    "Utterance",
    "WhiteNoise",
    "add_noise",
    "an4",
    "change_speed",
    "fsdd",
    "fsdd_strings",
    "mini_librispeech",
    "multi_condition",
    "read_corpus",
    "read_transcripts",
    "speechocean",
    "synthetic",
    "write_ctm",
    "write_manifest",
    "write_textgrid",
    "write_trn",
]
