"""The recipes, commands and methods as they run on ordinary speech, scaled down to the digits."""

import copy
import json
from functools import partial
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from adaptkit import AcousticModel, Recognizer, score, train
from adaptkit.adaptation import FMLLR, MAP, MLLR, Auto, DurationMAP, OnlineMAP, SilenceGPD
from adaptkit.cli.main import main
from adaptkit.data import write_manifest
from adaptkit.data.sources.synthesis import PRONUNCIATIONS
from adaptkit.language import Lexicon, estimate_arpa, read_grammar
from adaptkit.language.lexicons.usage import WordUsage
from adaptkit.losses import WordMCELoss
from adaptkit.models import TimeDelayNetwork
from adaptkit.recognition import decoder, lattice
from adaptkit.recognition.decoder import transcripts_of
from adaptkit.training import (
    EMTrainer,
    GMMRecipe,
    GradientTrainer,
    HybridRecipe,
    LatticeFreeTraining,
    SATRecipe,
    SequenceTrainer,
    StateTying,
    TrainingRun,
    WordTraining,
    phrases,
    sizes,
)
from adaptkit.training import run as run_module
from adaptkit.training.discriminative.rivals import RivalFinder
from adaptkit.training.likelihood.contexts import ContextCodes

LEXICON = Lexicon({word: [phones] for word, phones in PRONUNCIATIONS.items()})
EM = EMTrainer(gaussians=2, silence_gaussians=2, variance_floor=None)
BASE = GMMRecipe(em=EM, iterations=3, tying=StateTying(min_frames=30, min_gain=50, backoff=None))


@pytest.fixture(scope="module", autouse=True)
def _everything_is_large():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(decoder, "_EXACT_STATES", 0)
        patch.setattr(sizes, "_AMPLE_SECONDS", 1)
        patch.setattr(run_module, "_SMALL_VOCABULARY", 2)
        patch.setattr(phrases, "_LONG_WORDS", 2)
        patch.setattr(phrases, "_FEWEST_WORDS", 2)
        patch.setattr(phrases, "_PAUSE_SECONDS", 0.03)
        yield


@pytest.fixture(scope="module")
def folder(digits, tmp_path_factory):
    folder = tmp_path_factory.mktemp("large")
    train(digits.train, LEXICON, BASE, out=folder / "model")
    estimate_arpa(digits.train, folder / "digits.arpa")
    return folder


@pytest.fixture(scope="module")
def recognizer(folder):
    return Recognizer(AcousticModel.load(folder / "model"), read_grammar(folder / "digits.arpa"))


@pytest.fixture
def searched(monkeypatch):
    """The number of utterances in each full search."""
    counts, search = [], lattice.FirstPass.__call__

    def counted(self, log_emissions, *arguments):
        counts.append(len(log_emissions))
        return search(self, log_emissions, *arguments)

    monkeypatch.setattr(lattice.FirstPass, "__call__", counted)
    return counts


def test_ample_speech_gets_contexts_across_words_and_a_projection(digits, recognizer):
    model = recognizer.model
    assert model.units.cross_word and model.units.trees and model.projection.context == 4
    assert score(digits.train, recognizer.recognize(digits.train)).wer < 3


def test_the_contexts_read_off_an_alignment_lead_to_its_own_columns(digits, recognizer):
    batch, units = recognizer.batches(digits.train)[-1], recognizer.model.units
    with torch.no_grad():
        emissions = recognizer.model(batch.features, batch.lengths)
        paths = recognizer.best_paths(emissions, batch.lengths, transcripts_of(batch))
    coder, contexts = ContextCodes(units, cross_word=True), set()
    for row, graph in enumerate(recognizer.graphs(transcripts_of(batch))):
        codes = coder.of_path(graph, paths.states[row].numpy(), paths.durations[row].numpy())
        columns, own = paths.columns[row].numpy(), coder.decode(codes[codes >= 0])
        assert [units.column(*context) for context in own] == columns[codes >= 0].tolist()
        assert ((codes >= 0) == ((columns >= 0) & (columns < units.num_speech_columns))).all()
        contexts.update(own)
    assert any(left and place == "first" for _, _, left, _, place in contexts)


def test_pauses_are_counted_and_weigh_alike_in_recognition_and_alignment(digits, recognizer):
    model, plain = recognizer.model, recognizer.model.adapted({})
    plain.usage = None
    found = Recognizer(plain).align(digits.train).values()
    gaps = [b[0] > a[1] for each in found for a, b in pairwise(each.spans)]
    assert model.usage.usual_pause == pytest.approx(np.mean(gaps), abs=0.05)
    utterance = digits.train[0]
    (best,), (aligned,) = (
        f([utterance]).values() for f in (recognizer.recognize, recognizer.align)
    )
    assert best.score == pytest.approx(aligned.score + recognizer.language_score(best), rel=1e-6)
    assert aligned.score < Recognizer(plain).align([utterance])[utterance.id].score


def test_usage_worked_out_on_paper():
    lexicon = Lexicon({"the": [["D", "A"], ["D", "I"]], "end": [["E"]], "new": [["N"], ["M"]]})
    counts = {("the", ("D", "A"), False): 7, ("the", ("D", "I"), True): 1, ("end", ("E",), None): 5}
    usage = WordUsage.estimate(counts, lexicon)
    assert np.exp(usage.log_weights("the", ("D", "I"))) == pytest.approx([2 / 8, 0.86, 0.14])
    assert np.exp(usage.log_weights("new", ("M",))) == pytest.approx([1, 0.8, 0.2])


def test_words_lists_and_confidences_are_those_of_the_exact_search(digits, recognizer, searched):
    exact, speech = Recognizer(recognizer.model, recognizer.grammar, beam=np.inf), digits.test[:6]
    truths, lists = exact.recognize(speech, confidence=True), exact.nbest(speech, 3)
    assert not searched
    wide = Recognizer(recognizer.model, recognizer.grammar, beam=4000.0)
    for name, found in wide.recognize(speech, confidence=True).items():
        assert (found.words, found.spans) == (truths[name].words, truths[name].spans)
        assert found.confidences == pytest.approx(truths[name].confidences, abs=0.01)
    for name, strings in wide.nbest(speech, 3).items():
        assert [h.score for h in strings] == pytest.approx([h.score for h in lists[name]], rel=1e-5)
    assert searched


def test_auto_searches_in_full_twice(digits, recognizer, searched):
    exact = Recognizer(recognizer.model, recognizer.grammar, beam=np.inf)
    wide = Recognizer(recognizer.model, recognizer.grammar, beam=1000.0)
    ours, truths = (Auto().recognize(each, digits.test) for each in (wide, exact))
    assert sum(searched) == 2 * len(digits.test)
    assert [found.words for found in ours.values()] == [found.words for found in truths.values()]


@pytest.mark.parametrize("supervised", [True, False])
@pytest.mark.parametrize(
    "method",
    [
        Auto(),
        MAP(passes=2, min_confidence=0.2),
        FMLLR(),
        MLLR(),
        DurationMAP(),
        OnlineMAP(every=2),
        SilenceGPD(incentive=400.0),
    ],
    ids=lambda method: method.name,
)
def test_no_method_needs_the_whole_graph(digits, recognizer, method, supervised, monkeypatch):
    monkeypatch.setattr(Recognizer, "graph", property(lambda _: pytest.fail("It was compiled.")))
    speech = next(iter(digits.test.by_speaker().values()))
    (profile,) = method.adapt(recognizer, speech, supervised=supervised).values()
    assert profile.frames and profile.changes


def test_the_command_takes_the_limits(digits, folder, searched, tmp_path):
    write_manifest(digits.train[:3], tmp_path / "test.csv")
    settings = [f"model={folder}/model", f"grammar={folder}/digits.arpa", "max_tokens=200"]
    main(["recognize", f"data={tmp_path}/test.csv", f"out={tmp_path}/o.trn", "nbest=2", *settings])
    rows = map(json.loads, (tmp_path / "o.nbest.jsonl").read_text().splitlines())
    best = {row["id"]: tuple(row["text"].split()) for row in rows if row["rank"] == 1}
    assert searched and best == {u.id: u.words for u in digits.train[:3]}


def test_speaker_adaptive_training_grows_its_trees_on_normalised_speech(digits):
    recipe = SATRecipe(base=BASE, em=EM, sequence=None)
    recognizer = Recognizer(train(digits.train, LEXICON, recipe))
    assert recognizer.model.units.cross_word and "training_speakers" not in recognizer.model.priors
    profiles = FMLLR().adapt(recognizer, digits.adapt)
    assert score(digits.test, recognizer.recognize(digits.test, profiles)).wer < 5


@pytest.fixture(scope="module")
def blunt(recognizer):
    """A model whose states are so broad that other words come close."""
    model = copy.deepcopy(recognizer.model)
    model.mixture.log_variances.data += 2.5
    model.usage = None
    return model


def test_a_rivals_lead_is_that_of_the_sentence_with_it_in_place(digits, blunt, monkeypatch):
    monkeypatch.setattr(phrases, "_LONG_WORDS", 100)
    run = TrainingRun(digits.train, LEXICON)
    finder, checked = RivalFinder(blunt, run, WordMCELoss(competitors=2)), 0
    judge = finder._recognizer
    judge.beam = 4000.0
    for utterance in digits.train:
        rivals = finder.find(batch := judge.batches([utterance])[0])
        first = judge.nbest([utterance], 2)[utterance.id]
        if len(rivals.leads) == 1 and first[0].words == utterance.words:
            features = blunt.observe(batch.features, batch.lengths)
            cells = blunt.emissions.score_cells(features, batch.lengths, *rivals[:2]).detach()
            lead = (cells[rivals.claimed] - cells[rivals.spoken]).sum() + rivals.leads[0]
            assert lead.item() == pytest.approx(first[1].score - first[0].score, abs=0.05)
            loss = WordMCELoss(gamma=0.5, boost=2.0)(cells, rivals, 0.1)
            expected = torch.sigmoid(0.5 * (0.1 * lead + 2 * rivals.errors[0]))
            assert loss.max().item() == pytest.approx(expected.item(), rel=1e-3)
            assert len(loss) == len(utterance.words)
            checked += 1
    assert checked >= 4


def test_an_epoch_is_kept_only_if_held_out_word_error_falls(digits, blunt, caplog):
    def refined(**settings):
        run = TrainingRun(digits.train, LEXICON)
        trainer = GradientTrainer(optimizer=partial(torch.optim.Adam, **settings), epochs=3)
        model = SequenceTrainer(by_word=WordTraining(trainer=trainer)).refine(
            copy.deepcopy(worse), run, retune=False
        )
        rates = [row["validation"] for row in run.metrics.rows if row["stage"] == "sequence"]
        return model, rates, Recognizer(model, run.language_model(3)), run.held_out

    worse = copy.deepcopy(blunt)
    # A shift of one feature is something that a few steps can learn, for any speaker.
    worse.mixture.means.data[..., 1:3] += 2
    model, rates, recognizer, held_out = refined(lr=0.1)
    assert min(rates) < rates[0]
    assert score(held_out, recognizer.recognize(held_out)).wer < 100 * rates[0]
    model, *_ = refined(lr=0.1, maximize=True)
    assert model.fingerprint() == worse.fingerprint() and "did not help" in caplog.text


def test_a_network_hears_filter_banks_and_keeps_sequence_training_only_if_it_helps(
    digits, recognizer, tmp_path
):
    def trainer(**settings):
        optimizer = partial(torch.optim.Adam, lr=0.01, **settings)
        return GradientTrainer(optimizer=optimizer, epochs=2, mixed_precision=False)

    def developed(**settings):
        run = TrainingRun(digits.train, LEXICON)
        model = HybridRecipe(
            base=SimpleNamespace(develop=lambda run: copy.deepcopy(recognizer.model)),
            network=partial(TimeDelayNetwork, hidden=32, delays=[1], channels=4, bottleneck=16),
            speeds=(),
            batch_size=4,
            trainer=trainer(),
            lattice_free=LatticeFreeTraining(trainer=trainer(**settings)),
        ).develop(run)
        return model, run.metrics.rows[-1], run.held_out

    model, outcome, _ = developed(maximize=True)
    assert outcome["after"] > outcome["before"] and "state_bigram" not in model.priors
    model, outcome, held_out = developed()
    assert outcome["after"] < outcome["before"] and "state_bigram" in model.priors
    model.save(tmp_path / "model")
    loaded = AcousticModel.load(tmp_path / "model")
    assert loaded.front_end.kind == "fbank" and loaded.fingerprint() == model.fingerprint()
    assert score(held_out, Recognizer(loaded).recognize(held_out)).wer < 30
