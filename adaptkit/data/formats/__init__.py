"""The files that corpora, transcripts and results are kept in."""
