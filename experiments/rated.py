"""What the studies of ``assess`` share: the ratings, and ``english`` as strangers find it."""

from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import torch
from rapidfuzz.distance import LCSseq

from adaptkit import AcousticModel, Utterance
from adaptkit.assessment import Assessment, Assessor
from adaptkit.assessment.examples import usual_phones
from adaptkit.assessment.ratings import Rating
from adaptkit.recognition.miscues import ReadingAligner

# At this, the phones of LibriSpeech's training speakers fit no better than those of its dev
# speakers do with none. ``python -m experiments.assessment table=blur`` shows that.
BLUR = 0.15
_ADULT, _RESAMPLES = 18, 1000
RATINGS = "ratings/phones.tsv", "ratings/words-and-sentences.tsv"


def blurred(model: AcousticModel, share: float = BLUR, seed: int = 0) -> AcousticModel:
    """With noise in its weights, so that it knows its training speech no better than any other."""
    generator, weights = torch.Generator().manual_seed(seed), model.emissions.network
    return model.adapted(
        {
            f"emissions.network.{name}": value.detach()
            + share * value.detach().std() * torch.randn(value.shape, generator=generator)
            for name, value in weights.named_parameters()
            if value.ndim > 1
        }
    )


def ages(root: str | Path) -> dict[str, int]:
    """Of speechocean762's speakers."""
    lines = (
        line for path in Path(root).glob("*/spk2age") for line in path.read_text().splitlines()
    )
    return {speaker: int(age) for speaker, age in map(str.split, lines)}


def agreement(
    assessor: Assessor,
    results: Mapping[Utterance, Assessment],
    ratings: Mapping[str, Rating],
    years: Mapping[str, int],
) -> dict[str, str]:
    """Pearson's correlation at each level that is rated. The phones of a skipped word score 0."""
    recognizer = assessor._knowing(utterance.written for utterance in results)
    aligner, lexicon = ReadingAligner(recognizer), recognizer.model.lexicon
    pairs, rated, same = defaultdict(lambda: defaultdict(list)), 0, 0
    for utterance, result in results.items():
        rating, phones = ratings[utterance.id], []
        for word, token in zip(result.words, aligner.tokens(utterance.written), strict=True):
            own = [(each.phone, each.score) for each in word.phones]
            phones += own or [(phone, 0.0) for phone in usual_phones(token, lexicon)]
        names, scores = zip(*phones, strict=True)
        levels = {
            "phones": zip(scores, rating.of_phones(names), strict=True),
            "words": zip((word.score for word in result.words), rating.words, strict=False),
            "sentences": zip([result.score], rating.sentence, strict=False),
        }
        for level, own in levels.items():
            pairs[level][utterance.speaker] += [pair for pair in own if np.isfinite(pair[1])]
        rated += len(rating.phones)
        same += LCSseq.similarity(names, rating.phones)
    groups = {"all": (0, 999), "children": (0, _ADULT), "adults": (_ADULT, 999)}
    table = {
        f"{level}, {group}": _pearson([own[s] for s in own if low <= years[s] < high])
        for level, own in pairs.items()
        for group, (low, high) in groups.items()
        if any(own.values())
    }
    matched = sum(map(len, pairs["phones"].values()))
    return table | {"matched": f"{matched / rated:.1%} of {rated}; the same {same / rated:.1%}"}


def _pearson(speakers: list[list[tuple[float, float]]]) -> str:
    """With a 95% interval over the speakers."""
    own = [np.column_stack([pairs, np.ones(len(pairs))]) for pairs in speakers]
    moments = np.stack([each.T @ each for each in own])
    draws = np.random.default_rng(0).integers(len(own), size=(_RESAMPLES, len(own)))
    sums = np.concatenate([moments.sum(0)[None], moments[draws].sum(1)])
    centred = sums[:, :2, :2] - sums[:, :2, 2:] * sums[:, 2:, :2] / sums[:, 2:, 2:]
    first, *rest = centred[:, 0, 1] / np.sqrt(centred[:, 0, 0] * centred[:, 1, 1])
    return "{:.3f} [{:.3f}, {:.3f}]".format(first, *np.percentile(rest, [2.5, 97.5]))
