import functools
import http.server
import threading
import zipfile
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from adaptkit.data import an4, fsdd, fsdd_strings, synthetic
from adaptkit.data.sources import named
from adaptkit.data.sources.download import Archive, content_digest, fetch
from adaptkit.data.sources.synthesis import DIGITS, PRONUNCIATIONS
from adaptkit.errors import InputError


def test_synthetic_speech_is_seeded_and_knows_its_boundaries():
    task = synthetic(2, 1, 4)
    assert task.synthetic and task.adapt.speakers == task.test.speakers
    assert not set(task.train.speakers) & set(task.test.speakers)
    assert {word for u in task.adapt for word in u.words} == set(DIGITS)
    assert (task.test[0].audio.read() == synthetic(3, 2, 4).test[0].audio.read()).all()
    assert task.test[0].audio.key != synthetic(2, 1, 4, seed=1).test[0].audio.key
    for utterance in task.train + task.adapt + task.test:
        audio, samples = utterance.audio, utterance.audio.read()
        words = audio.word_intervals
        assert len(samples) / 8000 == audio.seconds and np.abs(samples).max() < 1
        assert tuple(word.label for word in words) == utterance.words
        phones = [phone for word in utterance.words for phone in PRONUNCIATIONS[word]]
        assert [phone.label for phone in audio.phone_intervals] == phones
        start, end = round(words[0].start_seconds * 8000), round(words[0].end_seconds * 8000)
        assert samples[start:end].std() > 4 * samples[: start - 160].std() > 0


def test_an4(corpora):
    task = an4(corpora / "an4")
    assert (len(task.train), len(task.train.speakers), len(task.test.speakers)) == (948, 74, 10)
    assert sum(len(u.words) for u in task.test) == 773
    assert task.adapt is None and task.lexicon.is_file() and task.grammar.is_file()


def test_fsdd_uses_each_recording_once(corpora):
    task = fsdd(corpora / "fsdd", "theo")
    assert "theo" not in task.train.speakers and task.test.speakers == ("theo",)
    assert (len(task.adapt), len(task.test)) == (10, 150)
    everything = task.train + task.adapt + task.test
    used = [
        (w, p.path.name) for u in everything for w, p in zip(u.words, u.audio.parts, strict=True)
    ]
    assert len(used) == len(set(used)) == 3000
    assert all(DIGITS[int(name[0])] == word for word, name in used)


def test_fsdd_strings_reuse_takes_evenly_over_a_noise_floor(corpora):
    strings = fsdd_strings(corpora, "lucas", [0, 1], 3, count=20, background_seconds=1.0)
    assert Counter(word for u in strings for word in u.words) == dict.fromkeys(DIGITS, 6)
    audio = strings[0].audio
    samples = audio.read()
    assert len(samples) / 8000 == pytest.approx(audio.seconds)
    assert audio.word_intervals[0].start_seconds == 1
    assert 20 * np.log10(samples[:8000].std() / samples[8000:-8000].std()) == pytest.approx(
        -40, abs=2
    )


def test_leveled_digits_are_equally_loud(corpora):
    def peaks(leveled):
        (string,) = fsdd_strings(corpora / "fsdd", "theo", range(0, 50, 10), 50, leveled=leveled)
        samples, words = string.audio.read(), string.audio.word_intervals
        parts = [
            samples[round(8000 * w.start_seconds) : round(8000 * w.end_seconds)] for w in words
        ]
        return string.audio.key, np.ptp([20 * np.log10(part.std()) for part in parts])

    (key, spread), (other, even) = peaks(False), peaks(True)
    assert key != other and even < 4 < 15 < spread


@pytest.mark.parametrize("archive", [named.AN4, named.FSDD], ids=["an4", "fsdd"])
def test_the_digests_match_the_corpora(corpora, archive):
    root = corpora / archive.name
    assert content_digest(root, archive.files(root)) == archive.digest


def test_a_wrong_root_is_explained(tmp_path):
    for corpus in an4, fsdd:
        with pytest.raises(InputError, match=r"corpus\.root"):
            corpus(tmp_path)


def test_a_download_is_checked_and_made_once(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    (tmp_path / "a.txt").write_text("speech")
    with zipfile.ZipFile(tmp_path / "toy.zip", "w") as packed:
        packed.writestr("toy-1234/a.txt", "speech")
        packed.writestr("toy-1234/README", "not checked")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/toy.zip"
        archive = Archive("toy", url, content_digest(tmp_path, ["a.txt"]), lambda root: ["a.txt"])
        try:
            with pytest.raises(InputError, match=r"(?s)could not be downloaded.*corpus\.root"):
                fetch(replace(archive, url=url + ".gone"))
            with pytest.raises(InputError, match="not the expected data"):
                fetch(replace(archive, digest="0" * 64))
            folder = fetch(archive)
            (tmp_path / "toy.zip").unlink()
            assert (fetch(archive) / "a.txt").read_text() == "speech"
        finally:
            server.shutdown()
    assert [path for path in folder.parent.iterdir() if path.is_dir()] == [folder]
