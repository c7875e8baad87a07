"""``adaptkit assess``, its page in a browser, and fitting its scores to one's own ratings."""

import csv
import json
import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from adaptkit import InputError
from adaptkit.assessment.ratings import Rating, read_ratings
from adaptkit.data import Corpus, write_manifest

TEXT = 'Eleven "twenty" <script>x=1</script> horses fifty seven, R&D\'s <b'
# Every sound that is started is noted.
WATCH = """
window.played = [];
const start = AudioBufferSourceNode.prototype.start;
AudioBufferSourceNode.prototype.start = function (...times) {
  played.push([...times, this.buffer.duration]);
  start.apply(this, times);
};
"""


def rows(path):
    return [json.loads(line) for line in Path(path).read_text().splitlines()]


def test_the_lines_keep_the_contract(adaptkit, date):
    write_manifest(Corpus([replace(date, words="Eleven big twenty horses fifty seven")]), "a.csv")
    printed = adaptkit("assess", model="english", data="a.csv", out="a.jsonl")
    assert "4 read, 1 skipped, 1 replaced" in printed
    (row,) = rows("a.jsonl")
    first, skipped, _, replaced, *_ = row["words"]
    assert row["id"] == date.id and 0 < row["score"] < 5 / 6 and row["calibrated"]
    assert skipped == {"word": "big", "status": "skipped", "score": 0}
    assert list(first) == ["word", "status", "score", "start", "end", "phones"]
    assert list(first["phones"][0]) == ["phone", "start", "end", "score"]
    assert any("sounded_like" in phone for phone in replaced["phones"])
    assert "must end in" in adaptkit("assess", model="english", data="a.csv", out="a.srt", status=1)
    Path("b.jsonl").write_text(json.dumps({"audio": str(date.audio.path), "text": "eleven"}))
    adaptkit("assess", model="english", data="b.jsonl", out="b.jsonl", status=1)
    assert "audio" in rows("b.jsonl")[0]


def test_the_page_plays_each_word_and_keeps_text_as_text(adaptkit, date):
    api, browser = pytest.importorskip("playwright.sync_api"), shutil.which("chromium")
    if browser is None:
        pytest.skip("needs chromium on the PATH")
    name = '<img src=x onerror="x=1">'
    with Path("a.csv").open("w", newline="") as file:
        csv.writer(file).writerows([("id", "audio", "text"), (name, date.audio.path, TEXT)])
    for out in ("a.html", "a.jsonl"):
        adaptkit("assess", model="english", data="a.csv", out=out)
    words, complaints, asked = rows("a.jsonl")[0]["words"], [], []
    with api.sync_playwright() as driver:
        is_root = hasattr(os, "geteuid") and os.geteuid() == 0
        page = driver.chromium.launch(
            executable_path=browser, chromium_sandbox=not is_root
        ).new_page()
        page.on("console", lambda message: complaints.append(message.text))
        page.on("pageerror", complaints.append)
        page.on("request", lambda request: asked.append(request.url))
        page.add_init_script(WATCH)
        page.goto(address := Path("a.html").resolve().as_uri())
        assert page.inner_text("h2") == name and page.locator("img, b").count() == 0
        shown = page.locator(".word").all_inner_texts()
        assert len(shown) == len(words) and '"twenty"' in shown[1] and "R&D's" in "".join(shown)
        for text, word in zip(shown, words, strict=True):
            assert word["status"] == "read" or word["status"] in text
        page.get_by_role("button", name="fifty").press("Enter")
        page.locator(".playing").wait_for(state="attached")
        fifty = next(word for word in words if word["word"] == "fifty")
        wanted = [0, fifty["start"], fifty["end"] - fifty["start"], date.audio.seconds]
        assert page.evaluate("played") == [pytest.approx(wanted, abs=1e-3)]
        assert page.inner_text(".detail").startswith("fifty: F ")
        assert page.evaluate("typeof x") == "undefined"
    assert not complaints and asked == [address]


def test_scores_are_fitted_to_ones_own_ratings(adaptkit, digits, digit_model):
    """These raters give a word 3 if it is not the one that was said, and 7 if it is."""
    speech, lines = [], ["id,word_total,total"]
    for number, said in enumerate(digits.train[:24]):
        wrong = ["two" if said.words[0] != "two" else "nine"] * (number % 2)
        speech.append(replace(said, words=(*wrong, *said.words[len(wrong) :])))
        marks = ["3"] * len(wrong) + ["7"] * (len(said.words) - len(wrong))
        lines.append(f"{said.id},{' '.join(marks)},{7 - 2 * len(wrong)}")
    write_manifest(Corpus([*speech, digits.test[0]]), "a.csv")
    Path("marks.csv").write_text("\n".join(lines))
    digit_model.save("model")
    fitting = {"model": "model", "data": "a.csv", "ratings": "marks.csv", "out": "mine"}
    printed = adaptkit("train", **fitting)
    assert f"no rating: {digits.test[0].id}" in printed and "held out: words 0." in printed
    assert "already holds" in adaptkit("train", **fitting, status=1)
    adaptkit("assess", model="model", data="a.csv", calibration="mine", out="a.jsonl")
    firsts = np.array([row["words"][0]["score"] for row in rows("a.jsonl")[:24]])
    assert firsts[::2].mean() == pytest.approx(0.7, abs=0.07) and firsts[1::2].mean() < 0.4
    Path("mine/calibration.safetensors").write_bytes(b"x")
    settings = {"model": "model", "data": "a.csv", "calibration": "mine", "out": "a.jsonl"}
    assert "is damaged" in adaptkit("assess", **settings, status=1)


def test_tables_of_ratings_are_merged(tmp_path):
    (tmp_path / "a.tsv").write_text("\ufeffID\tphones\tscores\r\none\tK AE1 T\t2 1 0\r\n")
    (tmp_path / "b.csv").write_text("id;total;remark\none;5;fine\n\ntwo;;none\n")
    ratings = read_ratings(sorted(tmp_path.iterdir()))
    assert ratings == {"one": Rating(("K", "AE", "T"), (1, 0.5, 0), (), (0.5,)), "two": Rating()}
    np.testing.assert_equal(ratings["one"].of_phones(["S", "K", "AH", "T"]), [np.nan, 1, 0.5, 0])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "line 1: expected a header"),
        ("id,total\na,11", "line 2: total must be a number from 0 to 10"),
        ("id,word_total\na,1 nan", "line 2: word_total must be numbers"),
        ("id,phones,scores\na,K AE,2", "line 2: there are 2 phones and 1 scores"),
        ("id,total\na,1\na,2", "line 3: a already has total"),
        ("id,total\n,1", "line 2: the id is missing"),
        ("id,total\na,1,5", "line 2: the row has more cells"),
    ],
)
def test_a_bad_rating_is_named(tmp_path, text, cause):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=f"a.csv, {cause}"):
        read_ratings([tmp_path / "a.csv"])
