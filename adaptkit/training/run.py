"""One training run: its data, metrics and checkpoints."""

import json
import logging
import math
import random
from collections.abc import Callable, Collection, Sequence
from pathlib import Path

import torch

from adaptkit import processes
from adaptkit.data import Corpus
from adaptkit.devices import CPU_BATCH_FRAMES
from adaptkit.devices import batch_frames as frames_for
from adaptkit.features import FeatureExtractor, FeatureLoader
from adaptkit.files import atomic_file
from adaptkit.language import Grammar, Lexicon, NGram
from adaptkit.language.ngrams.estimation import estimate_ngram
from adaptkit.models import AcousticModel
from adaptkit.training.data import CompiledTranscripts, TrainingData
from adaptkit.training.metrics import Metrics
from adaptkit.training.networks.copies import Copies

logger = logging.getLogger(__name__)

# A dozen parameters are tuned on the held-out speech, so more would only be missed in training.
_HELD_OUT_SHARE, _HELD_OUT_SECONDS = 0.1, 1800
_SMALL_VOCABULARY = 500
# The front end's few statistics are known well from this many utterances.
_FRONT_END_UTTERANCES = 2000
# Training reads its features dozens of times. This holds about nine hours of them.
_MEMORY_BYTES = 512 << 20
# Batches are planned before the states are known. An epoch of gradient steps needs enough of them.
_EXPECTED_COLUMNS, _FEWEST_BATCHES = 2500, 50


class TrainingRun:
    """What a recipe works with. :func:`adaptkit.train` makes it.

    Attributes:
        corpus: All the training speech.
        held_out: A few of its speakers, or else utterances, for tuning. It may be empty.
        rest: The others.
        lexicon: Has every word of the corpus.
        words: Those words, in its spelling.
        grammar: The one that recognition will use, if the caller gave it.
        model: The one to start from, if the caller gave it. Leave it as it is.
        device: Where models and batches belong.
        seed: For whatever does not draw from torch's own generator, which each step seeds.
        metrics: Takes ``metrics.log(stage, name=value, ...)``.
        batch_frames: The most frames in a batch. By default it suits the device and the corpus.
        folder: Holds the checkpoints, and every process can read it; or ``None``.
        checkpoint: A file in which the running step may keep its progress, or ``None``.
    """

    def __init__(
        self,
        corpus: Corpus,
        lexicon: Lexicon,
        grammar: Grammar | None = None,
        device: torch.device | str = "cpu",
        seed: int = 0,
        folder: Path | None = None,
        allow: Sequence[type] = (),
        model: AcousticModel | None = None,
        held_out: Collection[str] | None = None,
        batch_frames: int | None = None,
    ) -> None:
        self.corpus, self.lexicon, self.grammar, self.model = corpus, lexicon, grammar, model
        self.words = {lexicon.find(word) or word for u in corpus for word in u.words or ()}
        self.device, self.seed = torch.device(device), seed
        enough = max(round(100 * corpus.seconds / _FEWEST_BATCHES), CPU_BATCH_FRAMES)
        self.batch_frames = batch_frames or min(frames_for(self.device, _EXPECTED_COLUMNS), enough)
        if held_out is None:
            share = min(_HELD_OUT_SHARE, _HELD_OUT_SECONDS / max(corpus.seconds, 1))
            self.rest, self.held_out = corpus.hold_out(share, seed)
        else:
            self.rest = corpus.filter(lambda utterance: utterance.speaker not in held_out)
            self.held_out = corpus.filter(lambda utterance: utterance.speaker in held_out)
        self.metrics = Metrics(folder if processes.rank() == 0 else None)
        self.checkpoint: Path | None = None
        self.folder, self._allow, self._steps = folder, allow, 0
        self._aligner = CompiledTranscripts()
        self._front_end: FeatureExtractor | None = None
        self._loaders: dict[int, tuple[Corpus, FeatureLoader]] = {}
        self._copies: dict[tuple, Copies] = {}

    def data(
        self, front_end: FeatureExtractor, corpus: Corpus, seconds: float = math.inf
    ) -> TrainingData:
        """Batches of ``corpus``, or an even sample of them that is about so many ``seconds`` long.

        Asking again, or for a part of the run's own, costs nothing.
        """
        if front_end is not self._front_end:
            self._front_end, self._loaders = front_end, {}
        parts = [self.rest, self.held_out] if corpus is self.corpus else [corpus]
        for part in parts:
            if id(part) not in self._loaders:
                loader = FeatureLoader(
                    front_end, part, max_frames=self.batch_frames, memory_bytes=_MEMORY_BYTES
                )
                self._loaders[id(part)] = part, loader
        loaders = [self._loaders[id(part)][1] for part in parts]
        step = max(round(corpus.seconds / seconds), 1)
        return TrainingData(loaders, corpus.speakers, self._aligner, step)

    def fit_front_end(self, front_end: FeatureExtractor) -> FeatureExtractor:
        """Fit it to ``rest``, in place, on the run's device."""
        front_end.to(self.device)
        if len(self.rest) <= _FRONT_END_UTTERANCES:
            loader = self.data(front_end, self.rest).loaders[0]
        else:
            sample = random.Random(self.seed).sample(list(self.rest), _FRONT_END_UTTERANCES)
            loader = FeatureLoader(front_end, sample)
        return front_end.fit(loader.static_batches())

    def copies(self, front_end: FeatureExtractor, speeds: Sequence[float], degraded: int) -> Copies:
        """Of the whole corpus. Asking again for the same costs nothing."""
        key = front_end, tuple(speeds), degraded
        if key not in self._copies:
            self._copies = {key: Copies(front_end, self.corpus, speeds, degraded, self.folder)}
        return self._copies[key]

    def close(self) -> None:
        """Let go of the files in ``folder``."""
        self.metrics.close()
        self._copies = {}

    @property
    def has_large_vocabulary(self) -> bool:
        """Whether the words are too many for an exact search of a loop over them all."""
        return len(self.words) > _SMALL_VOCABULARY

    def language_model(self, order: int, open_vocabulary: bool = False) -> NGram:
        """An n-gram model of the transcripts of ``rest``, over all the ``words``.

        With ``open_vocabulary`` it lacks a few that only ``held_out`` has, as any real one would.
        """
        find = self.lexicon.find
        sentences = [[find(word) or word for word in u.words or ()] for u in self.rest]
        unseen = sorted(self.words.difference(*sentences)) if open_vocabulary else []
        return estimate_ngram(sentences, sorted(self.words - {*unseen[3::4]}), order)

    def step(self, name: str, work: Callable[[], AcousticModel]) -> AcousticModel:
        """Give the model that ``work`` makes, or the one it made before the run was killed.

        So ``work`` must leave all its results in the model, and call no other step.
        """
        self._steps += 1
        place = None if self.folder is None else self.folder / f"step-{self._steps:03d}"
        rows = None if place is None else place.with_suffix(".json")
        done = rows is not None and rows.exists()
        processes.wait_for_all()  # All must have looked before process 0 writes.
        if place is not None and rows is not None and done:
            logger.debug("Resuming after %s.", name)
            self.metrics.extend(json.loads(rows.read_text()))
            return AcousticModel.load(place, self.device, self._allow)
        logger.info("%s", name)
        torch.manual_seed(1000 * self.seed + self._steps)
        self.checkpoint = None if place is None else place.with_suffix(".progress")
        first_row = len(self.metrics.rows)
        model = work()
        if place is not None and rows is not None and processes.rank() == 0:
            model.save(place)
            with atomic_file(rows) as temporary:
                temporary.write_text(json.dumps(self.metrics.rows[first_row:]))
        return model
