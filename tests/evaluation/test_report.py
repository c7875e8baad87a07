import base64
import re
from dataclasses import replace
from xml.etree import ElementTree

from adaptkit.data import Corpus, Interval, synthetic
from adaptkit.data.formats.reading import Transcripts
from adaptkit.evaluation import plots, score, score_table, write_report

MARKUP = "<i>[/b]$^$九"


def test_the_report_is_self_contained_and_keeps_text_as_text(tmp_path):
    corpus = Corpus(replace(u, id=MARKUP + u.id, speaker=MARKUP) for u in synthetic(1, 0, 3).train)
    before = score(corpus, {u.id: (MARKUP, *u.words[2:]) for u in corpus})
    after = score(corpus, {u.id: (MARKUP, *u.words[1:]) for u in corpus})
    write_report(
        tmp_path / "report.html",
        before,
        after,
        curves=[{"stage": MARKUP, "step": n, "loss": n, "gain": float("nan")} for n in range(3)],
        utterance=corpus[0],
        words=[Interval(MARKUP, 0.1, 0.9)],
        phones=corpus[0].audio.phone_intervals,
        synthetic=True,
        notes=[MARKUP],
        title=MARKUP,
    )
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "<i>" not in page and "&lt;i&gt;" in page and "http:" not in page
    assert "Synthetic speech" in page and f"{after.wer:.1f}%" in page and "<b>50.0%" in page
    assert "what was recognised" in page
    images = re.findall(r'src="data:image/svg\+xml;base64,([^"]*)"', page)
    assert len(images) == page.count("src=") == 3
    for image in images:
        assert MARKUP in "".join(ElementTree.fromstring(base64.b64decode(image)).itertext())
    assert MARKUP in str(score_table(before))


def test_one_perfect_score_is_enough(tmp_path):
    write_report(tmp_path / "report.html", score({"a": ["one"]}, {"a": ["one"]}))
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "0.0%" in page and "Synthetic" not in page and "confusions" not in page
    assert "0.0 to 0.0" not in page


def test_long_speaker_names_stand_upright_and_stay_distinct():
    def chart(name):
        said = Transcripts(((n, ("a",)) for n in "123456"), {n: name + n for n in "123456"})
        return plots.speaker_bars({"Before": score(said, said)}).decode()

    short, long = chart("s"), chart("a rather long name of a speaker ")
    assert long.count("rotate(-90") == short.count("rotate(-90") + 6 and "aker 6" in long


def test_two_points_are_not_a_curve():
    assert plots.training_curves([{"step": 1, "wer": 10.0}, {"step": 2, "wer": 10.1}]) is None
