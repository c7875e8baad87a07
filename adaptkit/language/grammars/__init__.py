"""Acceptors of word strings, and the JSGF and class bigrams that they are made from."""
