"""What discriminative training sets long sentences against, and how it is checked."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from rapidfuzz.distance import Levenshtein
from torch import Tensor

from adaptkit.features import Batch
from adaptkit.losses.word_mce import Rivals, WordMCELoss
from adaptkit.models import AcousticModel
from adaptkit.models.durations import visit_scores
from adaptkit.models.statistics import all_reduce
from adaptkit.progress import track
from adaptkit.recognition import Hypothesis, Recognizer
from adaptkit.recognition.decoder import transcripts_of
from adaptkit.training.data import observe
from adaptkit.training.discriminative.phrases import cut_into_phrases, gather_phrases
from adaptkit.training.run import TrainingRun

# The model has heard these sentences, so the rivals that matter lie well within the usual beam.
_BEAM_SHARE, _MAX_TOKENS = 0.8, 1500


class RivalFinder:
    """Finds each batch's rivals once, in lattices of all the training words under a unigram.

    A stronger language model would do the emissions' work on the very sentences that they learn
    from. Rivals keep their alignments, so an epoch needs no search, and scores few states.

    Args:
        model: Makes the lattices. Any model with its units can then be trained on them.
    """

    def __init__(self, model: AcousticModel, run: TrainingRun, loss: WordMCELoss) -> None:
        self._recognizer, self._loss = Recognizer(model, unigram := run.language_model(1)), loss
        self._recognizer.beam = _BEAM_SHARE * self._recognizer.pruning[0]
        self._recognizer.max_tokens = _MAX_TOKENS
        nothing = self._recognizer.language_score(())
        self._bonus = {w: self._recognizer.language_score([w]) - nothing for w in unigram.words}
        self._aligner = run.data(model.front_end, run.rest).aligner
        self._found: dict[tuple[str, ...], Rivals] = {}

    def prepare(self, batches: Iterable[Batch]) -> None:
        """Search now, so that no step of the training has to."""
        for batch in track(batches, "Finding rivals"):
            self._rivals(batch)

    def _rivals(self, batch: Batch) -> Rivals:
        names = tuple(utterance.id for utterance in batch.utterances)
        if names not in self._found:
            self._found[names] = self.find(batch)
        return self._found[names]

    def losses(self, model: AcousticModel, batch: Batch) -> Tensor:
        """The loss of each word of the batch."""
        rivals, features = self._rivals(batch).to(model.device), observe(model, batch)
        scores = model.emissions.score_cells(features, batch.lengths, rivals.frames, rivals.columns)
        return self._loss(scores, rivals, 1 / max(self._recognizer.weights.language, 1))

    @torch.no_grad()
    def find(self, batch: Batch) -> Rivals:
        recognizer, count = self._recognizer, self._loss.competitors
        whole = recognizer.model(batch.features, batch.lengths)
        table = _Table(whole.shape[0] * whole.shape[1])
        timing = [part.cpu() for part in recognizer.log_durations()]
        every = cut_into_phrases(recognizer, batch, whole)
        for row, utterance in enumerate(batch.utterances):
            phrases = [phrase for phrase in every if phrase.row == row]
            emissions, lengths = gather_phrases(phrases, whole)
            words, sizes = [phrase.words for phrase in phrases], lengths.tolist()
            truths = recognizer.read(recognizer.best_paths(emissions, lengths, words), sizes, words)
            lattices = recognizer.lattices(emissions, lengths)
            paths = recognizer.best_strings(emissions, lengths, count, lattices)
            lists = recognizer.read_strings(paths, sizes, lattices)
            for phrase, size, truth, strings in zip(phrases, sizes, truths, lists, strict=True):
                if not truth.found:
                    self._aligner.report({utterance.id: recognizer.misfit(phrase.words, size)})
                    continue
                found = (h for h in (truth, *strings) if h.found)
                spoken, *others = (self._frame_by_frame(each, timing) for each in found)
                table.add(row * whole.shape[1] + phrase.first, spoken, others)
        return table.finish()

    def _frame_by_frame(self, path: Hypothesis, timing: list[Tensor]) -> "_Path":
        visits = (torch.from_numpy(part).long() for part in (path.columns, path.durations))
        gains, words = (
            visit_scores(*timing, *visits).double().numpy(),
            np.zeros(len(path.columns), int),
        )
        starts = np.array([first for first, _ in path.spans], int)
        gains[starts] += [self._bonus[word] for word in path]
        inside = np.append(False, path.durations == 0)
        for word, (first, end) in zip(path, path.spans, strict=True):
            words[first:end], inside[first + 1 : end] = hash(word), True
        return _Path(path, starts, words, inside, np.append(0, gains.cumsum()))


class _Path(NamedTuple):
    hypothesis: Hypothesis
    starts: np.ndarray  # each word's first frame
    words: np.ndarray  # (T,) a hash of each frame's word; 0 for silence
    inside: np.ndarray  # (T + 1,) whether the boundary before a frame lies within a word or a visit
    gains: np.ndarray  # (T + 1,) the language and duration scores so far

    def numbers(self, first: int, end: int) -> slice:
        """Which of the words lie in these frames."""
        return slice(*self.starts.searchsorted([first, end]).tolist())


class _Table:
    """Collects the rivals of a batch of so many ``frames``."""

    def __init__(self, frames: int) -> None:
        self._frames, self._num_words = frames, 0
        self._cells: list[np.ndarray] = [np.zeros((3, 0), int)]
        self._leads, self._errors = list[float](), list[int]()
        self._contests: list[tuple[int, int]] = []

    def add(self, offset: int, spoken: _Path, others: list[_Path]) -> None:
        """Split each string where it runs with the transcript, and keep each new piece."""
        truth, seen = spoken.hypothesis, set()
        for other in others:
            differs = other.hypothesis.columns != truth.columns
            for first, end in _stretches(spoken, other):
                numbers = spoken.numbers(first, end)
                words = other.hypothesis.words[other.numbers(first, end)]
                frames = first + np.flatnonzero(differs[first:end])
                if (first, end, words) in seen or words == truth.words[numbers] or not len(frames):
                    continue
                seen.add((first, end, words))
                rival, lead = len(self._leads), other.gains - spoken.gains
                cells = (
                    p.columns[frames].astype(int) * self._frames for p in (other.hypothesis, truth)
                )
                self._cells.append(
                    np.stack([frames * 0 + rival, *(c + offset + frames for c in cells)])
                )
                self._leads.append(lead[end] - lead[first])
                self._errors.append(Levenshtein.distance(words, truth.words[numbers]))
                # An insertion counts against a neighbour.
                displaced = range(len(truth))[numbers] or range(len(truth))[numbers.start - 1 :][:1]
                self._contests += [(self._num_words + word, rival) for word in displaced]
        self._num_words += len(truth)

    def finish(self) -> Rivals:
        """The cells come sorted by state, in which order mixtures score them quickest."""
        owners, *cells = np.concatenate(self._cells, axis=1)
        keys, numbers = np.unique(np.concatenate(cells), return_inverse=True)
        columns, frames = np.divmod(keys, self._frames)
        indices = (frames, columns, owners, *np.split(numbers, 2))
        return Rivals._make(
            [
                *(torch.from_numpy(part.astype(np.int32)) for part in indices),
                torch.tensor(self._leads, dtype=torch.float32),
                torch.tensor(self._errors, dtype=torch.float32),
                torch.tensor(self._contests, dtype=torch.int64).view(-1, 2).T,
                self._num_words,
            ]
        )


def _stretches(one: _Path, other: _Path) -> list[list[int]]:
    """The first and end of each run of frames that differ, widened to whole words and visits."""
    a, b = one.hypothesis, other.hypothesis
    differs = (a.columns != b.columns) | (a.durations != b.durations) | (one.words != other.words)
    edges = np.flatnonzero(~(one.inside | other.inside))
    marked = np.logical_or.reduceat(differs, edges[:-1])
    return edges[np.diff(marked, prepend=False, append=False)].reshape(-1, 2).tolist()


class HeldOutErrors:
    """A criterion whose mean is the word error rate. Only its first pass is a full search."""

    def __init__(self, model: AcousticModel, run: TrainingRun) -> None:
        self._recognizer = Recognizer(model, run.grammar or run.language_model(3)).rescoring()

    def __call__(self, batch: Batch) -> Tensor:
        truths = list(map(self._recognizer.spell, transcripts_of(batch)))
        found = (hypothesis.words for hypothesis in self._recognizer.decode(batch))
        errors, count = sum(map(Levenshtein.distance, truths, found)), sum(map(len, truths))
        return torch.full((count,), errors / max(count, 1), device=batch.features.device)


def held_out_error(model: AcousticModel, run: TrainingRun) -> float:
    """The word error rate on ``run.held_out``, over all processes."""
    criterion, sums = HeldOutErrors(model, run), torch.zeros(2, device=model.device)
    for batch in track(run.data(model.front_end, run.held_out), "Validating"):
        errors = criterion(batch)
        sums += torch.stack([errors.sum(), errors.new_tensor(len(errors))])
    total, count = all_reduce(sums).tolist()
    return total / max(count, 1)
