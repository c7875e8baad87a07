"""Labels for training a first model, when there is none yet to check them."""

from collections.abc import Iterable
from dataclasses import replace

from adaptkit.data import Corpus, Utterance
from adaptkit.data.sound.pieces import Recording
from adaptkit.drafting.checking import is_invented, is_sure, saying, spoken
from adaptkit.drafting.decoding import is_looping
from adaptkit.drafting.whisper import Whisper
from adaptkit.drafting.windows import Window, language_of, pieces_of, written
from adaptkit.progress import track

_HOP_SECONDS, _SENTENCE_SECONDS = 0.01, 20
# With fewer letters than this in a second, Whisper has skipped some speech.
_LETTERS_A_SECOND = 2, 30


def sure_sentences(
    whisper: Whisper, utterances: Iterable[Utterance], language: str | None = None
) -> Corpus:
    """The stretches of speech whose words Whisper is sure of, with those words.

    Those with a numeral are left out, since nothing tells how it was read.
    """
    windows = [
        Window([piece])
        for utterance in track(Corpus(utterances), "Finding speech")
        for piece in pieces_of(Recording(utterance, _HOP_SECONDS), _SENTENCE_SECONDS)
    ]
    language = whisper.code(language) if language else language_of(whisper, windows)
    kept = []
    for (piece,), words in zip(windows, written(whisper, windows, language), strict=True):
        said = saying(piece.utterance, words := spoken(words))
        pace = len(said.written) / piece.seconds
        plain = not (any(map(str.isdigit, said.written)) or is_looping(said.written))
        trusted = is_sure(words) and not is_invented(words)
        if plain and trusted and _LETTERS_A_SECOND[0] <= pace <= _LETTERS_A_SECOND[1]:
            kept.append(replace(said, text=None))
    return Corpus(kept)
