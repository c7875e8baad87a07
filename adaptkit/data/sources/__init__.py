"""Corpora that are asked for by name: downloaded, packaged or synthesised."""
