"""The rows of the benchmark, which register themselves when they are imported."""

from benchmarks.rows import peers, processes, regions, scaling, speech

__all__ = ["peers", "processes", "regions", "scaling", "speech"]
