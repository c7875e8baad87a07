"""Words: how they are pronounced, and which may follow which."""

from adaptkit.language.class_bigram import ClassBigram
from adaptkit.language.estimation import estimate_arpa
from adaptkit.language.grammar import Arc, Grammar
from adaptkit.language.grammar_files import read_grammar
from adaptkit.language.guessing import guess_pronunciations
from adaptkit.language.lexicon import Lexicon, check_vocabulary, read_lexicon
from adaptkit.language.ngram import NGram
from adaptkit.language.units import Units

__all__ = [
    "Arc",
    "ClassBigram",
    "Grammar",
    "Lexicon",
    "NGram",
    "Units",
    "check_vocabulary",
    "estimate_arpa",
    "guess_pronunciations",
    "read_grammar",
    "read_lexicon",
]
