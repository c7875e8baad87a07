"""The rows of the benchmark, which register themselves when they are imported."""

from benchmarks.rows import dictation, peers, processes, regions, scaling, speech

__all__ = ["dictation", "peers", "processes", "regions", "scaling", "speech"]
