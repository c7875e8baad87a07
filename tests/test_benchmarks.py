"""The benchmark runs, and its peers give the same answers. Nothing is timed."""

import pytest

from benchmarks.__main__ import main
from benchmarks.harness import ROWS, Cost, Result, agree
from benchmarks.workloads import word_loop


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
