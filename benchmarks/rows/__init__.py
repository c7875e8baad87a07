"""The rows of the benchmark, which register themselves when they are imported."""

from benchmarks.rows import (
    assessment,
    checkpoints,
    dictation,
    drafts,
    long_audio,
    neural,
    peers,
    processes,
    profiles,
    regions,
    scaling,
    speech,
    word_lists,
)

__all__ = [
    "assessment",
    "checkpoints",
    "dictation",
    "drafts",
    "long_audio",
    "neural",
    "peers",
    "processes",
    "profiles",
    "regions",
    "scaling",
    "speech",
    "word_lists",
]
