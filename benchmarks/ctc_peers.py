"""flashlight's and pyctcdecode's beam searches, over a checkpoint's emissions and an ARPA file."""

import re
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path

import torch
from torch import Tensor

from adaptkit import AcousticModel
from adaptkit.files import read_text
from adaptkit.language import read_grammar

Decode = Callable[[Tensor], list[str]]


class Peers:
    """Both get the network's own columns, and the model's words that its letters can spell."""

    def __init__(self, model: AcousticModel, arpa: Path) -> None:
        self._folder, units = tempfile.TemporaryDirectory(), model.units
        self._arpa, self._lexicon = (Path(self._folder.name, n) for n in ("lm.arpa", "lexicon"))
        text = read_text(arpa)
        text = text[text.rindex("\\data\\\n") :].upper()
        text = re.sub(r"</?S>|<UNK>|\n\\.*|\nNGRAM ", lambda found: found[0].lower(), "\n" + text)
        self._arpa.write_text(text)
        self._words = [word for word in read_grammar(self._arpa).words if model.lexicon.find(word)]
        spelt = (f"{word}\t{' '.join(model.lexicon[word][0])} |\n" for word in self._words)
        self._lexicon.write_text("".join(spelt))
        letters = [n for n, name in enumerate(units.names) if len(name) == 1]
        self._columns = torch.tensor([units.ctc.blank, units.ctc.delimiter, *letters])
        self._letters = [units.names[n] for n in letters]

    def columns(self, log_emissions: Tensor) -> Tensor:
        """``(T, P)`` as the peers take it: the blank, the delimiter, and then the letters."""
        return log_emissions[:, self._columns].contiguous()

    def flashlight(
        self, lm_weight: float, word_score: float, size: int = 100, threshold: float = 50.0
    ) -> Decode:
        """As torchaudio's ``ctc_decoder`` sets it up. ``lm_weight`` is for logs to base 10."""
        from flashlight.lib.text import decoder as text

        trie, lm, words = self._flashlight_parts()
        options = text.LexiconDecoderOptions(
            *(size, len(self._columns), threshold, lm_weight, word_score),
            *(-torch.inf, 0.0, False, text.CriterionType.CTC),
        )
        search = text.LexiconDecoder(options, trie, lm, 1, 0, words.get_index("<unk>"), [], False)

        def decode(frames: Tensor) -> list[str]:
            found = search.decode(frames.data_ptr(), *frames.shape)
            return [words.get_entry(n) for n in (found[0].words if found else ()) if n >= 0]

        return decode

    @cache  # noqa: B019
    def _flashlight_parts(self) -> tuple:
        from flashlight.lib.text import decoder, dictionary
        from flashlight.lib.text.decoder.kenlm import KenLM

        spellings = dictionary.load_words(str(self._lexicon))
        words, tokens = dictionary.create_word_dict(spellings), ["-", "|", *self._letters]
        lm, trie = KenLM(str(self._arpa), words), decoder.Trie(len(tokens), 1)
        for word, variants in spellings.items():
            score = lm.score(lm.start(False), number := words.get_index(word))[1]
            for variant in variants:
                trie.insert(list(map(tokens.index, variant)), number, score)
        trie.smear(decoder.SmearingMode.MAX)
        return trie, lm, words

    def pyctcdecode(self, alpha: float, beta: float, width: int = 100) -> Decode:
        search = self._pyctcdecoder()

        def decode(frames: Tensor) -> list[str]:
            search.reset_params(alpha=alpha, beta=beta)
            return search.decode(frames.numpy(), beam_width=width).split()

        return decode

    @cache  # noqa: B019
    def _pyctcdecoder(self) -> object:
        from pyctcdecode import build_ctcdecoder

        return build_ctcdecoder(["", " ", *self._letters], str(self._arpa), self._words)
