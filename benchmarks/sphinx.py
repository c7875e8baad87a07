"""PocketSphinx with its own English model and its default settings."""

import gzip
import math
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path

from adaptkit.data import Utterance

_RATE = 16_000


class Sphinx:
    """Recognises under the n-gram model of an ARPA file, which may be compressed with gzip."""

    def __init__(self, arpa: Path) -> None:
        from pocketsphinx import Decoder

        text = gzip.decompress(arpa.read_bytes()) if arpa.suffix == ".gz" else arpa.read_bytes()
        with tempfile.TemporaryDirectory() as folder:
            lowered = Path(folder, "model.arpa")  # Its dictionary is in lower case.
            lowered.write_bytes(text.lower())
            self._decoder = Decoder(lm=str(lowered), loglevel="FATAL")

    def decode(self, speech: Iterable[Utterance]) -> dict[str, tuple[Sequence[str], float]]:
        """The words and the score of each utterance."""
        decoded: dict[str, tuple[Sequence[str], float]] = {}
        for utterance in speech:
            samples = (32768 * utterance.load(_RATE)).clamp(-32768, 32767).short()
            self._decoder.start_utt()
            self._decoder.process_raw(samples.numpy().tobytes(), full_utt=True)
            self._decoder.end_utt()
            best = self._decoder.hyp()
            decoded[utterance.id] = (best.hypstr.split(), best.score) if best else ([], -math.inf)
        return decoded

    def recognize(self, speech: Iterable[Utterance]) -> dict[str, Sequence[str]]:
        return {name: words for name, (words, _) in self.decode(speech).items()}
