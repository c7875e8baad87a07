"""Words, pronunciations and units compiled into graphs for the search."""
