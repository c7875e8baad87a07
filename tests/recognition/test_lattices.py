"""The pruned first pass and its lattices, against enumeration of every sentence."""

import itertools
import math
import random

import numpy as np
import pytest
import torch

from adaptkit import AcousticModel, InputError, Recognizer
from adaptkit.features import FrontEnd
from adaptkit.language import Grammar, Lexicon, Units
from adaptkit.language.ngrams.arpa import parse_arpa
from adaptkit.language.units import PLACES
from adaptkit.models import DecodingWeights, GammaDurations, GaussianMixture, GeometricDurations
from adaptkit.recognition import decoder
from adaptkit.recognition.confidence import with_lattice_posteriors, with_posteriors
from tests.language.drawn_models import draw_model

FRAMES, WIDE = 6, {"beam": 1e6, "max_tokens": 1 << 30}
# Shared beginnings and endings, a word of one unit, a homophone and a second pronunciation.
LEXICON = Lexicon({"a": [["x"]], "b": [["x", "y"], ["y", "x", "z"]], "c": [["x", "y"]]})


@pytest.fixture(autouse=True)
def _every_grammar_is_large(monkeypatch):
    monkeypatch.setattr(decoder, "_EXACT_STATES", 0)


def draw_tree(draw, depth=2):
    if not depth:
        return None
    side = draw.choice(["left", "right", "place"])
    asked = draw.sample(PLACES if side == "place" else ["", "x", "y", "z"], 2)
    return {"side": side, "units": asked, "yes": draw_tree(draw, depth - 1), "no": None}


def draw_recognizer(seed, durations=GeometricDurations, **pruning):
    draw = random.Random(seed)
    torch.manual_seed(seed)
    lengths = {"x": 1, "y": 1, "z": 2}
    trees = {unit: [draw_tree(draw) for _ in range(size)] for unit, size in lengths.items()}
    units = Units(lengths, [2], trees, cross_word=bool(seed % 2))
    model = AcousticModel(
        FrontEnd(),
        units,
        LEXICON,
        GaussianMixture(units.num_columns, 39),
        durations(units.num_speech_columns),
        DecodingWeights(1.5, draw.uniform(-1, 1), 0.7, 0.6),
    ).requires_grad_(False)
    next(model.durations.parameters()).add_(0.5 * torch.randn(units.num_speech_columns))
    drawn = draw_model(draw, 1 + seed % 4, zeros=0.05)
    emissions = 2 * torch.randn(1, FRAMES, units.num_columns)
    return Recognizer(model, parse_arpa(drawn.text, "drawn"), **pruning), drawn, emissions


def spellings(words, units, room):
    """Every sequence of columns that says the words, with any number of pauses between them."""
    (silence,) = units.silence_columns
    for said in itertools.product(*(LEXICON[word] for word in words)):
        spare = (room - sum(units.lengths[unit] for own in said for unit in own)) // len(silence)
        gaps = range(len(words) + 1)
        for count in range(spare + 1):
            for pauses in itertools.combinations_with_replacement(gaps, count):
                columns = silence * pauses.count(0)
                for n, own in enumerate(said):
                    near = units.cross_word
                    left = said[n - 1][-1] if near and n and n not in pauses else ""
                    joined = near and n + 1 < len(said) and n + 1 not in pauses
                    padded = [left, *own, said[n + 1][0] if joined else ""]
                    for k, unit in enumerate(own):
                        place = PLACES[(k == 0) + 2 * (k == len(own) - 1)]
                        columns += units.states(unit, padded[k], padded[k + 2], place)
                    columns += silence * pauses.count(n + 1)
                yield columns


def enumerate_paths(recognizer, drawn, emissions):
    """The score of every path, by sentence."""
    weights, scores = recognizer.weights, {}
    table, tails = (part.tolist() for part in recognizer.log_durations())
    sums = np.pad(emissions[0].double().cumsum(0).numpy(), ((1, 0), (0, 0))).tolist()

    def visit(column, first, end):
        beyond = max(end - first - len(table[column]), 0)
        lasting = table[column][end - first - beyond - 1] + beyond * tails[column]
        return sums[end][column] - sums[first][column] + lasting

    for words in drawn.sentences(FRAMES):
        language = weights.language * drawn.log_probability(words)
        language -= weights.insertion_penalty * len(words)
        paths = [
            language + sum(map(visit, columns, (0, *cuts), (*cuts, FRAMES)))
            for columns in spellings(words, recognizer.model.units, FRAMES)
            if columns and language > -math.inf
            for cuts in itertools.combinations(range(1, FRAMES), len(columns) - 1)
        ]
        if paths:
            scores[words] = torch.tensor(paths)
    return scores


@pytest.mark.parametrize("seed", range(16))
def test_with_no_pruning_the_search_equals_enumeration(seed):
    durations = GammaDurations if seed >= 12 else GeometricDurations
    recognizer, drawn, emissions = draw_recognizer(seed, durations, **WIDE)
    lengths, scale = torch.tensor([FRAMES]), recognizer.weights.posterior_scale
    paths = enumerate_paths(recognizer, drawn, emissions)
    best = sorted((float(scores.max()) for scores in paths.values()), reverse=True)
    total = (scale * torch.cat(list(paths.values()))).logsumexp(0).item()

    lattices = recognizer.lattices(emissions, lengths)
    if durations is GeometricDurations:
        assert lattices[0].links.score == pytest.approx(best[0], abs=1e-3)
    (found,) = recognizer.read(recognizer.best_paths(emissions, lengths, lattices), [6], lattices)
    assert found.score == pytest.approx(best[0], abs=1e-3) == float(paths[found.words].max())
    strings = recognizer.best_strings(emissions, lengths, 4, lattices)
    assert strings.score[0].tolist() == pytest.approx(best[:4], abs=1e-3)
    assert recognizer.log_total(emissions, lengths, lattices, scale).item() == pytest.approx(
        total, abs=1e-3
    )
    # The whole model as one graph, which is how a small one is searched.
    whole = recognizer.best_strings(emissions, lengths, 4)
    assert whole.score[0].tolist() == pytest.approx(best[:4], abs=1e-3)


def posteriors(recognizer, emissions, lattices):
    scores = emissions.clone().requires_grad_()
    recognizer.log_total(scores, None, lattices).backward()
    return scores.grad


@pytest.mark.parametrize("seed", range(6))
def test_a_lattice_holds_the_best_path_and_its_posteriors_approach_the_exact_ones(seed):
    recognizer, _, _ = draw_recognizer(seed, **WIDE)
    emissions = 2 * torch.randn(1, 14, recognizer.model.units.num_columns)
    lengths = torch.tensor([14])
    everything = recognizer.lattices(emissions, lengths)
    exact, distances = posteriors(recognizer, emissions, everything), []
    for beam in 4, 12, 48:
        recognizer.beam = beam
        lattices = recognizer.lattices(emissions, lengths)
        rescored = recognizer.best_paths(emissions, lengths, lattices).score.item()
        assert rescored >= lattices[0].links.score - 1e-3 > -math.inf
        distances.append((posteriors(recognizer, emissions, lattices) - exact).abs().max())
    assert rescored == pytest.approx(recognizer.best_paths(emissions, lengths).score.item())
    assert distances[0] >= distances[1] >= distances[2] and distances[2] < 1e-3


def test_confidences_by_windows_are_those_of_the_whole_lattice():
    recognizer, _, _ = draw_recognizer(1, beam=12.0)
    emissions = 4 * torch.randn(1, 120, recognizer.model.units.num_columns)
    lengths, durations = torch.tensor([120]), recognizer.log_durations()
    lattices = recognizer.lattices(emissions, lengths)
    (found,) = recognizer.read(recognizer.best_paths(emissions, lengths, lattices), [120], lattices)
    (graph,), weights = recognizer.graphs(lattices), recognizer.weights
    whole = with_posteriors(found, emissions[0], durations, graph, weights.posterior_scale)
    parts = with_lattice_posteriors(found, emissions[0], lattices[0], durations, weights)
    assert len(found) > 24 and np.ptp(whole.confidences) > 0.3
    assert parts.confidences == pytest.approx(whole.confidences, abs=0.05)


def test_results_depend_neither_on_the_batch_nor_on_threads_and_the_limit_holds():
    recognizer, _, _ = draw_recognizer(3, beam=1e3, max_tokens=20)
    emissions = torch.randn(4, 90, recognizer.model.units.num_columns)
    lengths, threads = torch.tensor([90, 0, 55, 70]), torch.get_num_threads()
    emissions[2, 55:] = torch.nan
    torch.set_num_threads(2)
    try:
        together = recognizer.lattices(emissions, lengths)
    finally:
        torch.set_num_threads(threads)
    for item, lattice in enumerate(together):
        (alone,) = recognizer.lattices(emissions[item : item + 1], lengths[item : item + 1])
        assert alone.links.score == lattice.links.score and alone.grammar == lattice.grammar
    recognizer.max_tokens = 1 << 30
    assert together[0].links.tokens < recognizer.lattices(emissions, lengths)[0].links.tokens / 3


def test_a_nan_spoils_only_its_own_item_and_bad_limits_are_refused():
    recognizer, _, emissions = draw_recognizer(0)
    emissions = emissions.repeat(2, 1, 1)
    emissions[0, 3, 0] = torch.nan
    first, second = recognizer.lattices(emissions, torch.tensor([FRAMES, FRAMES]))
    assert math.isnan(first.links.score) and math.isfinite(second.links.score)
    for name, value in ("max_tokens", 0), ("beam", -1.0):
        with pytest.raises(InputError, match=name):
            Recognizer(recognizer.model, **{name: value}).lattices(emissions, torch.tensor([6, 6]))


def test_a_word_loop_is_searched_as_a_tree_too():
    recognizer, _, emissions = draw_recognizer(5, **WIDE)
    recognizer, lengths = (
        Recognizer(recognizer.model, Grammar.loop("abc"), **WIDE),
        torch.tensor([6]),
    )
    (lattice,) = recognizer.lattices(emissions, lengths)
    exact = recognizer.best_paths(emissions, lengths).score.item()
    assert lattice.links.score == pytest.approx(exact, abs=1e-3)
    assert Recognizer(recognizer.model, Grammar.sequence("ab")).lattices(emissions, lengths) is None
