"""Setting the decoding weights on held-out speakers, by least expected word error."""

import logging
import math
import random
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import asdict

import numpy as np
import torch
from rapidfuzz.distance import Levenshtein
from scipy.optimize import minimize
from scipy.special import log_softmax, logsumexp, softmax

from adaptkit.data import Corpus
from adaptkit.features import Batch
from adaptkit.language import Grammar
from adaptkit.models import AcousticModel, DecodingWeights
from adaptkit.models.durations import visit_scores
from adaptkit.progress import track
from adaptkit.recognition import Hypothesis, Recognizer
from adaptkit.training.discriminative.phrases import cut_into_phrases, gather_phrases
from adaptkit.training.run import TrainingRun

logger = logging.getLogger(__name__)

_STRINGS, _ROUNDS = 12, 2
# A costly search is not repeated if the language weight has moved by less than this share.
_SETTLED = 0.2
# True posteriors are softer than the choice of one best string, and would favour short strings.
_SHARPNESS = 2.0
_MOST_SECONDS, _LONGEST_SECONDS, _MOST_WORDS = 600, 60, 500

LanguageModel = Callable[[Sequence[str]], float]
# By phrase and string: errors, emissions, durations, words, then each language model's score.
Lists = dict[tuple[str, int], dict[tuple[str, ...], list[float]]]


def tune_weights(model: AcousticModel, run: TrainingRun) -> AcousticModel:
    """Set ``model.weights`` from ``run.held_out``, which the model must not have heard.

    N-best lists are rescored under a softmax, so the error is smooth in the weights and a few
    hundred words suffice. The present weights act as a weak prior. With no grammar to tune for,
    a small vocabulary's weights must serve both a word loop and a unigram, and a large one's a
    trigram of the training transcripts. They then carry over to other grammars.
    """
    corpus = _sample(run.held_out, run.seed)
    if not corpus:
        logger.warning("No speech can be held out, so the decoding weights keep their defaults.")
        return model
    recognizer, language_models = _grammars(model, run, corpus)
    batches = run.data(model.front_end, corpus).loaders[0]
    lists: Lists = {}
    for _ in range(_ROUNDS):
        errors = 0.0
        for batch in track(batches, "Tuning weights"):
            errors += _extend(lists, recognizer, batch, language_models)
        count = sum(len(utterance.words or ()) for utterance in corpus)
        run.metrics.log("weights", wer=100 * errors / max(count, 1), **asdict(recognizer.weights))
        if lists:
            searched = recognizer.weights
            recognizer = recognizer.using(weights=_least_risk(lists, model.weights))
            near = math.isclose(searched.language, recognizer.weights.language, rel_tol=_SETTLED)
            if near and run.has_large_vocabulary:
                break
    model.weights = recognizer.weights
    return model


@torch.no_grad()
def _extend(lists: Lists, recognizer: Recognizer, batch: Batch, models: list[LanguageModel]) -> int:
    """Add each phrase's best strings to its list. Returns the errors of the very best."""
    emissions, errors = recognizer.model(batch.features, batch.lengths), 0
    phrases = cut_into_phrases(recognizer, batch, emissions)
    emissions, lengths = gather_phrases(phrases, emissions)
    lattices = recognizer.lattices(emissions, lengths)
    paths = recognizer.best_strings(emissions, lengths, _STRINGS, lattices)
    acoustic = emissions.mT.gather(1, paths.columns.clamp(min=0)) * (paths.columns >= 0)
    timing = visit_scores(*recognizer.model.log_durations(), paths.columns, paths.durations)
    parts = torch.stack([acoustic.sum(2), timing.sum(2)], 2).tolist()
    found = recognizer.read_strings(paths, lengths.tolist(), lattices)
    for phrase, strings, scores in zip(phrases, found, parts, strict=True):
        errors += Levenshtein.distance(phrase.words, strings[0].words)
        key = batch.utterances[phrase.row].id, phrase.first_word
        for string, own in zip(strings, scores, strict=True):
            if string.found:
                wrong = Levenshtein.distance(phrase.words, string.words)
                entry = [wrong, *own, len(string), *(score(string.words) for score in models)]
                if recognizer.model.usage is not None:
                    entry[4:] = [score + _usage(recognizer, string, *own) for score in entry[4:]]
                lists.setdefault(key, {})[string.words] = entry
    return errors


def _usage(recognizer: Recognizer, string: Hypothesis, acoustic: float, timing: float) -> float:
    """The log probability of a string's pronunciations and pauses: the rest of its score."""
    weights = recognizer.weights
    known = acoustic + weights.duration * timing + recognizer.language_score(string.words)
    return (string.score - known) / weights.language if weights.language else 0.0


def _sample(corpus: Corpus, seed: int) -> Corpus:
    chosen = corpus.filter(lambda utterance: utterance.audio.seconds <= _LONGEST_SECONDS)
    if chosen.seconds > _MOST_SECONDS:
        count = math.ceil(len(chosen) * _MOST_SECONDS / chosen.seconds)
        return Corpus(random.Random(seed).sample(list(chosen), count))
    return corpus if len(chosen) == len(corpus) else chosen


def _grammars(
    model: AcousticModel, run: TrainingRun, corpus: Corpus
) -> tuple[Recognizer, list[LanguageModel]]:
    if run.grammar is not None:
        recognizer = Recognizer(model, run.grammar)
        return recognizer, [recognizer.grammar.log_probability]

    def count(part: Corpus) -> Counter[str]:
        return Counter(model.lexicon.find(word) or word for u in part for word in u.words or ())

    counts = count(run.rest)
    if run.has_large_vocabulary:
        recognizer = Recognizer(model, run.language_model(3, open_vocabulary=True))
        return recognizer, [recognizer.grammar.log_probability]
    words = {*count(corpus), *dict(counts.most_common(_MOST_WORDS))}
    total = sum(counts[word] + 1 for word in words)
    return Recognizer(model, Grammar.loop(sorted(words))), [
        lambda string: -len(string) * math.log(len(words)),
        lambda string: sum(math.log((counts[word] + 1) / total) for word in string),
    ]


def _least_risk(lists: Lists, prior: DecodingWeights) -> DecodingWeights:
    rows = [np.array(list(strings.values())) for strings in lists.values()]
    table = np.zeros((len(rows), max(map(len, rows)), rows[0].shape[1]))
    table[..., 0], table[..., 1] = 1000, -1e9
    for slots, row in zip(table, rows, strict=True):
        slots[: len(row)] = row
    errors, acoustic, timing, length, *languages = np.moveaxis(table, 2, 0)
    unit = 1 / prior.posterior_scale

    def weights(x: np.ndarray) -> tuple[float, float, float]:
        """A step of 1 in each ``x`` is one standard deviation of the prior."""
        language, duration = (
            prior.language * math.exp(x[0] / 2),
            prior.duration * math.exp(x[2] / 2),
        )
        return language, prior.insertion_penalty + 1.5 * unit * float(x[1]), duration

    def scores(x: np.ndarray) -> np.ndarray:
        language, penalty, duration = weights(x)
        return acoustic + duration * timing - penalty * length + language * np.stack(languages)

    def risk(x: np.ndarray) -> float:
        expected = (softmax(scores(x) * _SHARPNESS / unit, axis=2) * errors).sum() / len(languages)
        return expected + 0.5 * x @ x

    best = minimize(risk, np.zeros(3), method="L-BFGS-B", bounds=[(-4, 4)] * 3).x
    tuned, right = scores(best), errors == errors.min(1, keepdims=True)

    def surprise(step: float) -> float:
        """How unlikely the posteriors find each list's best strings."""
        posteriors = log_softmax(tuned * math.exp(step / 2) / unit, axis=2)
        return 0.5 * step**2 - logsumexp(posteriors, axis=2, b=right).sum() / len(languages)

    scale = math.exp(min(np.linspace(-3, 2, 21), key=surprise) / 2) / unit
    # Rounding keeps the last bits of a sum, which vary with the machine, out of the model.
    language, penalty, duration = (round(value, 2) for value in weights(best))
    return DecodingWeights(language, penalty, duration, round(scale, 4))
