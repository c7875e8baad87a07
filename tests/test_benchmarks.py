"""The benchmark runs, and its peers give the same answers. Nothing is timed."""

import gzip
import math
from importlib.util import find_spec

import pytest
import torch

import adaptkit
from adaptkit.language import Lexicon, Units
from adaptkit.language.graphs.compiler import compile_grammar
from adaptkit.language.ngrams.arpa import parse_arpa
from adaptkit.models import DecodingWeights
from adaptkit.search import viterbi
from benchmarks import trigrams
from benchmarks.__main__ import main
from benchmarks.harness import ROWS, Cost, Result, agree
from benchmarks.settings import Setting, Trial, cheapest
from benchmarks.workloads import word_loop

# No path gains by backing off where an n-gram is listed, so Kaldi's G is exact.
TRIGRAM = """\\data\\
ngram 1=8
ngram 2=4
ngram 3=2

\\1-grams:
-0.9\t</s>
-99\t<s>\t-0.3
-0.4594\tA\t-0.2
-0.8\tAB\t-0.3
-0.9\tBA\t-0.1
-1.1\tBAH
-1.0\tCAB
-1.2\tABC

\\2-grams:
-0.3\t<s> A\t-0.1
-0.2\tA BA\t-0.1
-0.3\tAB A
-0.4\tBA </s>

\\3-grams:
-0.1\t<s> A BA
-0.2\tA BA </s>

\\end\\
"""


@pytest.fixture
def trigram(tmp_path):
    path = tmp_path / "trigram.arpa.gz"
    path.write_bytes(gzip.compress(TRIGRAM.encode()))
    return path


def test_every_row_agrees_with_its_peer_or_says_why_it_is_skipped(tmp_path):
    assert main(["--tiny", "--out", str(tmp_path)]) == 0
    report = (tmp_path / "results.md").read_text()
    assert "10-best" in report and "Skipped recognition" in report
    assert (tmp_path / "ratios.png").stat().st_size


def test_a_disagreement_fails_the_run(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(ROWS, "wrong", lambda bench: agree("The sums", [1.0], [1.1]))
    assert main(["wrong", "--out", str(tmp_path)]) == 1
    assert "FAILED wrong: The sums differ" in capsys.readouterr().out


def test_a_target_is_a_floor_for_speed_and_a_ceiling_for_cost():
    ours, theirs = Cost(1.0, 30.0), Cost(4.0, 10.0)
    results = [Result("", ours, "", theirs, 2, kind) for kind in ("faster", "time", "memory")]
    assert [(r.figure, r.met) for r in results] == [(4, True), (0.25, True), (3, False)]


def test_kaldi_finds_the_same_path_in_the_determinised_graph():
    pytest.importorskip("kaldi_hmm_gmm")
    from benchmarks import kaldi

    work = word_loop(40, 1, 60)
    fst = kaldi.transducer(work.graph, work.durations, work.tails, determinize=True)
    ((words, score),), best = kaldi.decode(fst, work.emissions.numpy()), work.viterbi()
    labels = work.graph.labels[best.arcs[best.arcs >= 0].long()]
    assert list(words) == labels[labels >= 0].tolist()
    assert score == pytest.approx(best.score.item(), rel=1e-5)


@pytest.mark.parametrize("cross_word", [False, True])
def test_kaldi_scores_a_trigram_as_the_exact_search_does(trigram, cross_word):
    pytest.importorskip("kaldi_hmm_gmm")
    if find_spec("kaldilm") is None:  # Importing it beside kaldifst would hang.
        pytest.skip("kaldilm is not installed")
    from benchmarks import kaldi, kaldi_graph

    def ask(side, answers, below=None):
        return {"side": side, "units": answers, "yes": below, "no": below}

    first = ask("left", ["a", "c"], ask("place", ["first", "last"], ask("left", ["", "c"])))
    last = ask("right", ["a", ""], ask("place", ["only"], ask("right", ["", "b"])))
    trees = {"a": [first, last], "b": [first, last], "c": [ask("left", ["b"], last)]}
    units = Units({"a": 2, "b": 2, "c": 1}, (2, 1), trees, cross_word)
    spellings = {"A": "a c", "AB": "ab", "BA": "ba", "BAH": "ba", "CAB": "cab", "ABC": "abc ac"}
    lexicon = Lexicon({word: list(map(tuple, own.split())) for word, own in spellings.items()})
    generator, weights = torch.Generator().manual_seed(0), DecodingWeights(2.0, 0.7)
    leave = 0.2 + 0.6 * torch.rand(units.num_columns, generator=generator)
    durations, tails = leave.log()[:, None], (1 - leave).log()
    emissions = 6 * torch.randn(20, 40, units.num_columns, generator=generator)

    fst, words = kaldi_graph.decoding_graph(trigram, lexicon, units, weights, durations, tails)
    ours = compile_grammar(adaptkit.read_grammar(trigram), lexicon, units).weighted(2.0, 0.7)
    best = viterbi(emissions, ours.graph, None, durations, log_tails=tails)
    decoded = kaldi.decode(fst, emissions.numpy())
    assert [score for _, score in decoded] == pytest.approx(best.score.tolist(), abs=0.03)
    assert {words[n] for labels, _ in decoded for n in labels} >= set(spellings) - {"BAH"}


def test_a_cut_trigram_keeps_its_words_and_its_commonest_ngrams(trigram):
    whole = trigrams.read(trigram)
    assert trigrams.count_ngrams(trigram) == len(whole) == 14
    cut = trigrams.commonest(whole, 11)
    assert [" ".join(words) for words in cut][8:] == ["A BA", "AB A", "A BA </s>"]
    model = parse_arpa(trigrams.as_arpa(cut), "cut")
    state, _ = model.automaton.step(model.automaton.start, model.vocabulary.index("A"))
    weights = [model.automaton.step(state, model.vocabulary.index(w))[1] for w in model.words]
    total = sum(map(math.exp, [*weights, model.automaton.finals[state]]))
    assert total == pytest.approx(1, abs=1e-3)


def test_the_cheapest_setting_keeps_the_error_rate():
    def trial(setting):
        good = setting.beam >= 60 and setting.tokens >= 1000
        return Trial(setting.beam * setting.tokens, 10.0 if good else 11.0, [])

    beam, tokens = cheapest(trial, Setting(100.0, 8000), 10.5)
    assert 60 <= beam < 60 / 0.93 and tokens == 1000


def test_memory_above_a_peer_is_a_difference():
    result = Result("", Cost(bytes=7e8), "", Cost(bytes=2e8), 400, "megabytes")
    assert (result.figure, result.met) == (500, False)
