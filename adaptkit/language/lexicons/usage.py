"""How words are said: which pronunciation, and whether a pause follows.

Chen, Xu, Wu, Povey and Khudanpur, "Pronunciation and silence probability modeling for ASR".
"""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

from adaptkit.language.lexicons.lexicon import Lexicon, Pronunciation

# A word's own count of pauses leans on that of all words, which is worth this many.
_PRIOR_TOKENS = 2.0


@dataclass(frozen=True)
class WordUsage:
    """What was counted in the training speech, as JSON values. It suits any lexicon.

    Attributes:
        variants: For a word with several pronunciations, each one's probability over that of the
            likeliest, by its units joined with spaces. One that is not listed has 1.
        pauses: The probability of a pause after a word, within a sentence.
        usual_pause: The same for a word that is not listed.
    """

    variants: dict[str, dict[str, float]]
    pauses: dict[str, float]
    usual_pause: float

    @classmethod
    def estimate(
        cls, tokens: Mapping[tuple[str, Pronunciation, bool | None], int], lexicon: Lexicon
    ) -> Self:
        """From counts by word, pronunciation and whether a pause followed (``None`` at the end)."""
        said, inner, paused = Counter[tuple](), Counter[str](), Counter[str]()
        for (word, spelling, pause), count in sorted(tokens.items(), key=str):
            said[word, spelling] += count
            inner[word] += count * (pause is not None)
            paused[word] += count * bool(pause)
        variants = {}
        for word in filter(lambda word: len(lexicon[word]) > 1, inner):
            counts = {" ".join(own): said[word, own] + 1 for own in lexicon[word]}
            variants[word] = {own: n / max(counts.values()) for own, n in counts.items()}
        usual = (paused.total() + 1) / (inner.total() + 2)
        pauses = {
            word: (paused[word] + _PRIOR_TOKENS * usual) / (count + _PRIOR_TOKENS)
            for word, count in inner.items()
        }
        return cls(variants, pauses, usual)

    def log_weights(self, word: str, spelling: Pronunciation) -> tuple[float, float, float]:
        """Of the pronunciation, of going straight on after it, and of pausing."""
        pause = self.pauses.get(word, self.usual_pause)
        variant = self.variants.get(word, {}).get(" ".join(spelling), 1.0)
        return math.log(variant), math.log1p(-pause), math.log(pause)
