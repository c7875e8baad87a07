"""Words: how they are pronounced, and which may follow which."""

from adaptkit.language.grammars.class_bigram import ClassBigram
from adaptkit.language.grammars.grammar import Arc, Grammar
from adaptkit.language.grammars.grammar_files import read_grammar
from adaptkit.language.lexicons.guessing import guess_pronunciations
from adaptkit.language.lexicons.letters import Letters
from adaptkit.language.lexicons.lexicon import Lexicon, check_vocabulary, read_lexicon
from adaptkit.language.ngrams.estimation import estimate_arpa
from adaptkit.language.ngrams.ngram import NGram
from adaptkit.language.spoken.word_list import read_word_list
from adaptkit.language.units import Units
from adaptkit.moved import moved_attributes

__all__ = [
    "Arc",
    "ClassBigram",
    "Grammar",
    "Letters",
    "Lexicon",
    "NGram",
    "Units",
    "check_vocabulary",
    "estimate_arpa",
    "guess_pronunciations",
    "read_grammar",
    "read_lexicon",
    "read_word_list",
]

__getattr__ = moved_attributes(__name__)
