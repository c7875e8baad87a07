"""How often a guessed pronunciation is wrong, on a tenth of a dictionary that is held out.

python -m experiments.pronunciation
python -m experiments.pronunciation tenth=1 lexicon=words.dic
"""

import time
import zlib
from dataclasses import dataclass

from adaptkit.data.sources.english import CMUDICT, english_file
from adaptkit.language import Lexicon, guess_pronunciations, read_lexicon
from adaptkit.text import fold
from experiments.study import Settings, Study, launch


@dataclass
class PronunciationSettings(Settings):
    """Tenth 1 of CMUdict is for choosing settings, and tenth 0 for reporting."""

    lexicon: str | None = None
    tenth: int = 0


def experiment(study: Study[PronunciationSettings]) -> float:
    whole = read_lexicon(study.settings.lexicon or english_file(CMUDICT))
    held = {word for word in whole if zlib.crc32(fold(word).encode()) % 10 == study.settings.tenth}
    known = Lexicon({word: variants for word, variants in whole.items() if word not in held})
    # "A" would find the entry "A.", and so not be guessed.
    words = [word for word in held if known.find(word) is None]
    started = time.process_time()
    guesses = guess_pronunciations(known, words, skip=True)
    seconds = time.process_time() - started
    found = {word: guesses.find(word) for word in words}
    wrong = sum(own is None or guesses[own][0] not in whole[word] for word, own in found.items())
    table = {
        "learnt_from": len(known),
        "held_out": len(words),
        "refused": sum(own is None for own in found.values()),
        "word_error": 100 * wrong / len(words),
        "cpu_seconds": seconds,
    }
    print(table)
    study.report("pronunciation", table)
    return table["word_error"]


if __name__ == "__main__":
    launch("pronunciation", PronunciationSettings, experiment)
