"""Utterances and corpora, the files they come from and go to, and noise."""

from adaptkit.data.augmentation.noise import (
    Babble,
    Noise,
    RecordedNoise,
    WhiteNoise,
    add_noise,
    change_speed,
    multi_condition,
)
from adaptkit.data.corpus import Corpus, Interval, Task, Utterance
from adaptkit.data.formats.reading import read_corpus, read_transcripts
from adaptkit.data.formats.trn import write_trn
from adaptkit.data.formats.writing import write_ctm, write_manifest, write_textgrid
from adaptkit.data.sound.audio import Audio, AudioArray, AudioFile
from adaptkit.data.sources.named import FSDD_SPEAKERS, an4, fsdd, fsdd_strings
from adaptkit.data.sources.openslr import mini_librispeech, speechocean
from adaptkit.data.sources.synthesis import synthetic
from adaptkit.moved import moved_attributes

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

__getattr__ = moved_attributes(__name__)
