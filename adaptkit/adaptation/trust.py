"""Finding the words of a transcript that were not said."""

from collections.abc import Iterable

import numpy as np
import torch

from adaptkit.adaptation.evidence import Evidence
from adaptkit.language import Grammar
from adaptkit.recognition import Recognizer

# A stretch counts fully up to the first misfit, and not at all from the second.
_DOUBTED, _REJECTED = 0.8, 1.6
# A share of the distance from a frame's best state to its average one. However well the best
# string fits, a right transcript may trail it by about this much.
_SLACK = 0.025
# A few frames at a word's edge are too little to judge by.
_LEAST_SECONDS = 0.1
_MOST_RIVALS = 500
# For CTC, in log posterior for each letter. Learners' right transcripts trail by up to about 1.5,
# or 2.5 with no shared adapters, and another sentence by 4 or more.
_DOUBTED_LETTER, _REJECTED_LETTER = 2.5, 3.5


def rivals(recognizer: Recognizer, transcripts: Iterable[Iterable[str]]) -> Recognizer:
    """A recogniser of what else may have been said, which the user's grammar might forbid."""
    if recognizer.model.units.is_ctc:  # Its rival is any string of letters.
        return recognizer
    known = sorted(recognizer.grammar.words)
    words = {word for transcript in transcripts for word in recognizer.spell(tuple(transcript))}
    words.update(known[:: len(known) // _MOST_RIVALS + 1])
    return Recognizer(recognizer.model, Grammar.loop(sorted(words)), weights=recognizer.weights)


@torch.no_grad()
def discounted(evidence: Evidence, free: Recognizer) -> Evidence:
    """Weight down each word, pause and utterance that the best word string explains far better.

    The misfit is how far the transcript's path trails the best string's, over how far that trails
    the best state of each frame. The second grows as the model suits the speaker less, so that an
    unusual voice is not taken for a wrong transcript.

    Args:
        evidence: Aligned to transcripts. Its recogniser judges them, and so should not have been
            adapted to them.
        free: From :func:`rivals`.
    """
    model, trust = evidence.recognizer.model, {}
    if model.units.is_ctc:
        return _discounted_by_letters(evidence)
    decoder, least = free.using(model), model.front_end.frames(_LEAST_SECONDS)
    for batch, columns, visits, _ in evidence:
        emissions = model(batch.features, batch.lengths)
        paths = decoder.best_paths(
            emissions, batch.lengths, decoder.lattices(emissions, batch.lengths)
        )
        said, rival = (
            decoder.fit(emissions, columns, visits),
            decoder.fit(emissions, paths.columns, paths.durations),
        )
        usual = rival.shortfall + _SLACK * rival.spread
        parts = torch.stack([rival.emitted - said.emitted, usual, said.spoken | rival.spoken], 1)
        for utterance, size, rows in zip(batch.utterances, batch.sizes, parts.cpu(), strict=True):
            if utterance.id in evidence.weights:
                spans = evidence.hypotheses[utterance.id].spans
                trust[utterance.id] = _trust(spans, least, *rows[:, :size].numpy())
    return evidence.weighted(lambda name, _: trust[name])


def _discounted_by_letters(evidence: Evidence) -> Evidence:
    """Whole utterances are judged: a word that a network mishears is what it has to learn."""
    model, trust = evidence.recognizer.model, dict[str, float]()
    for batch, columns, visits, _ in evidence:
        emissions, inside = model(batch.features, batch.lengths), columns >= 0
        lags = evidence.recognizer.fit(emissions, columns, visits).shortfall.where(inside, 0).sum(1)
        paths = torch.stack([columns, emissions.argmax(2)])
        spikes = (paths < model.units.ctc.blank) & (paths != paths.roll(1, 2)) & inside
        misfits = (lags / spikes.sum(2).amax(0).clamp(min=1)).tolist()
        shares = np.interp(misfits, (_DOUBTED_LETTER, _REJECTED_LETTER), (1, 0))
        trust.update(zip((u.id for u in batch.utterances), shares.tolist(), strict=True))
    return evidence.weighted(lambda name, _: trust[name])


def _trust(
    spans: Iterable[tuple[int, int]],
    least: int,
    lag: np.ndarray,
    usual: np.ndarray,
    spoken: np.ndarray,
) -> np.ndarray:
    """A weight for each frame. Frames that both paths call silence say nothing of the words."""
    if not spoken.any():
        return np.ones(len(lag), np.float32)
    unit, misfits = max(float(np.average(usual, weights=spoken)), 1e-6), np.zeros(len(lag))
    edges = sorted({0, len(lag), *(edge for span in spans for edge in span)})
    for part in map(slice, edges, edges[1:]):
        misfits[part] = max(lag[part].sum(), 0) / max(spoken[part].sum(), least) / unit
    # By the root mean square, one plainly wrong word casts doubt on its neighbours.
    whole = np.sqrt(np.average(misfits**2, weights=spoken))
    return np.interp(misfits.clip(min=whole), (_DOUBTED, _REJECTED), (1, 0)).astype(np.float32)
