"""Words: how they are pronounced, and which may follow which."""

from adaptkit.language.class_bigram import ClassBigram
from adaptkit.language.grammar import Arc, Grammar
from adaptkit.language.grammar_files import read_grammar
from adaptkit.language.lexicon import Lexicon, check_vocabulary, read_lexicon
from adaptkit.language.units import Units

__all__ = [
    "Arc",
    "ClassBigram",
    "Grammar",
    "Lexicon",
    "Units",
    "check_vocabulary",
    "read_grammar",
    "read_lexicon",
]
