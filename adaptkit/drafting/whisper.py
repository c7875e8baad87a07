"""Whisper (Radford and others, "Robust speech recognition via large-scale weak supervision")."""

import gc
import hashlib
import json
import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from adaptkit.caching import CacheWriter
from adaptkit.data.formats.entries import some
from adaptkit.data.sound.audio import digest
from adaptkit.devices import checked_device, cpu_has_bfloat16
from adaptkit.drafting.decoding import Decoded, Prompt, decode
from adaptkit.errors import InputError
from adaptkit.files import cache_folder
from adaptkit.hub import Checkpoint, whisper_languages
from adaptkit.models.precision import has_fast_precision, in_precision

logger = logging.getLogger(__name__)

SAMPLE_RATE = 16000
# Raise this whenever the same sound would get another draft.
_VERSION = 5
_GENERATION = "generation_config.json"
# The decoder keeps what it has heard of each window. In bfloat16 twice as many fit on a CPU.
_CPU_WINDOWS, _GPU_WINDOWS = 3, 16


class Word(NamedTuple):
    """As Whisper wrote it.

    Attributes:
        log_probability: Of its least likely token of letters.
        no_speech: Whisper's probability that nobody speaks in its window.
    """

    text: str
    log_probability: float
    no_speech: float = 0.0


class Whisper:
    """A Whisper checkpoint. What it writes is cached, and its weights are read only if needed.

    Args:
        checkpoint: ``OWNER/NAME``, with ``@REVISION`` if wanted, or a folder.
        precision: As for a CTC checkpoint. By default ``fast``, where that is quicker.
        words: Names and terms to expect. It is prompted with as many as it has room for.

    Attributes:
        languages: The codes of those that it knows.
        window_seconds: The most sound that it takes at once.
        batch_size: The windows that it is best given at once.
    """

    def __init__(
        self,
        checkpoint: str | Path,
        device: torch.device | str = "cpu",
        precision: str | None = None,
        words: Iterable[str] = (),
    ) -> None:
        self.checkpoint, self.device = Checkpoint.find(checkpoint), checked_device(device)
        if (kind := self.checkpoint.config.get("model_type")) != "whisper":
            raise InputError(
                f"{self.checkpoint.name} is not Whisper in the format of Transformers (its type is "
                f"{kind}). Give a checkpoint such as draft=openai/whisper-small."
            )
        on_cpu = self.device.type == "cpu"
        self._precision = precision or (
            "float32" if on_cpu and not has_fast_precision() else "fast"
        )
        self.checkpoint.files([_GENERATION])
        self._settings = self.checkpoint.config | self.checkpoint.settings(_GENERATION)
        codes = self._settings.get("lang_to_id") if self._settings.get("is_multilingual") else {}
        self._codes = {code.strip("<|>"): token for code, token in (codes or {}).items()}
        self.languages = tuple(self._codes) or ("en",)
        self.window_seconds = self._settings["max_source_positions"] / 50
        halved = self._precision == "bfloat16" or (self._precision == "fast" and cpu_has_bfloat16())
        self.batch_size = _CPU_WINDOWS * (1 + halved) if on_cpu else _GPU_WINDOWS
        self._expected, self._writer = tuple(words), CacheWriter("Drafts")

    def code(self, language: str) -> str:
        """Of a language that is given by its code or by its English name."""
        if (code := language.lower()) not in self.languages:
            code = whisper_languages().get(code, code)
        if code not in self.languages:
            raise InputError(
                f"{self.checkpoint.name} does not know language={language}. Choose from "
                f"{some(sorted(self.languages), 100)}."
            )
        return code

    def detect(self, windows: Sequence[np.ndarray]) -> dict[str, float]:
        """The probability of each language, averaged over these windows of samples."""
        if not (self._codes and windows):
            return {"en": 1.0}
        shares = np.mean(self._cached(self._detect, windows), axis=0)
        return dict(zip(self._codes, shares.tolist(), strict=True))

    def write(self, windows: Sequence[np.ndarray], language: str) -> list[list[Word]]:
        """The words of each window of samples, at 16 kHz."""
        rows = self._cached(self._write, windows, language)
        return [[Word(*word) for word in row] for row in rows]

    @torch.inference_mode()
    def _detect(self, windows: Sequence[np.ndarray]) -> list[list[float]]:
        start = torch.full((len(windows), 1), self._token("startoftranscript"), device=self.device)
        scores = self._network(encoder_outputs=(self._heard(windows),), decoder_input_ids=start)
        return scores.logits[:, 0, list(self._codes.values())].float().softmax(1).tolist()

    @torch.inference_mode()
    def _write(self, windows: Sequence[np.ndarray], language: str) -> list[list[Word]]:
        task = [self._codes[language], self._token("transcribe")] if self._codes else []
        prompt = Prompt(
            [*self._earlier, self._token("startoftranscript"), *task, self._token("notimestamps")],
            self._token("endoftext"),
            self._settings.get("suppress_tokens") or [],
            self._settings["max_target_positions"],
            # Checkpoints differ in the name of this token, and not in its place.
            (len(self._earlier), self._token("notimestamps") - 1),
        )
        return [
            list(self._words(row)) for row in decode(self._network, self._heard(windows), prompt)
        ]

    def _heard(self, windows: Sequence[np.ndarray]) -> Tensor:
        """One at a time, which takes the least memory and no more time."""
        encoder, rows = self._network.model.encoder, []
        for samples in windows:
            spectra = self._extractor(samples, sampling_rate=SAMPLE_RATE, return_tensors="pt")
            rows.append(encoder(spectra.input_features.to(encoder.conv1.weight))[0])
        return torch.cat(rows)

    def _words(self, decoded: Decoded) -> Iterator[Word]:
        tokens, no_speech = decoded
        texts = [self._decoded([token]) for token, _ in tokens]
        starts = [n for n, text in enumerate(texts) if not n or text[:1].isspace()]
        for first, end in zip(starts, [*starts[1:], len(texts)], strict=False):
            # Doubt between a comma and a full stop is no doubt of the word.
            scores = [tokens[n][1] for n in range(first, end) if any(map(str.isalnum, texts[n]))]
            for text in self._decoded([token for token, _ in tokens[first:end]]).split():
                yield Word(text, min(scores, default=0.0), no_speech)

    def _decoded(self, tokens: list[int]) -> str:
        return self._tokenizer.decode(tokens, clean_up_tokenization_spaces=False)

    def _token(self, name: str) -> int:
        return self._tokenizer.convert_tokens_to_ids(f"<|{name}|>")

    def _cached(self, work: Callable[..., list], windows: Sequence[np.ndarray], *more: str) -> list:
        facts = _VERSION, self._identity, self._precision, work.__name__, more, *self._expected
        folder = cache_folder() / "drafts" / digest(*facts)[:16]
        paths = [folder / hashlib.sha256(samples.tobytes()).hexdigest()[:32] for samples in windows]
        results = {}
        for path in paths:
            with suppress(OSError, ValueError):
                results[path] = json.loads(path.read_bytes())
        if new := {
            p: samples for p, samples in zip(paths, windows, strict=True) if p not in results
        }:
            for path, result in zip(new, work(list(new.values()), *more), strict=True):
                results[path] = result
                self._writer.write(path, json.dumps(result).encode())
        return [results[path] for path in paths]

    @cached_property
    def _earlier(self) -> list[int]:
        """The expected words, as what was said before. They may fill half of the decoder."""
        room, tokens = self._settings["max_target_positions"] // 2 - 1, list[int]()
        for count, text in enumerate(self._expected):
            more = self._tokenizer.encode(
                f"{',' * bool(tokens)} {text}", add_special_tokens=False, split_special_tokens=True
            )
            if len(tokens) + len(more) >= room:
                logger.warning(
                    "Whisper has room for only the first %d of the %d listed words.",
                    count,
                    len(self._expected),
                )
                break
            tokens += more
        stop = self._tokenizer.encode(".", add_special_tokens=False) if tokens else []
        return [self._token("startofprev"), *tokens, *stop] if tokens else []

    @cached_property
    def _identity(self) -> object:
        files = () if self.checkpoint.revision else self.checkpoint.weights
        return str(self.checkpoint), [(p.stat().st_size, p.stat().st_mtime_ns) for p in files]

    @cached_property
    def _network(self) -> Any:
        network = self.checkpoint.network("AutoModelForSpeechSeq2Seq").to(self.device)
        network = in_precision(network, self._precision)
        if self._precision != "float32":  # One shared weight would keep the whole file in memory.
            for weight in network.parameters():
                weight.data = weight.data.clone()
            gc.collect()  # So would the layers that were replaced.
        return network

    @cached_property
    def _tokenizer(self) -> Any:
        self.checkpoint.files(["merges.txt"])
        return self.checkpoint.load("AutoTokenizer")

    @cached_property
    def _extractor(self) -> Any:
        return self.checkpoint.load("AutoFeatureExtractor")
