import functools
import hashlib
import http.server
import io
import shutil
import subprocess
import sys
import tarfile
import threading
from dataclasses import replace

import numpy as np
import pytest
import soundfile

from adaptkit.data import mini_librispeech, read_corpus, read_transcripts, speechocean
from adaptkit.data.sources import openslr
from adaptkit.data.sources.download import Tarball, fetch
from adaptkit.errors import InputError

DEV, TEST = ("1867", "1970", "4680", "7312"), ("3242", "3664", "5789", "6272")


def record(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, np.full(160, 0.1), 16000)


@pytest.fixture
def libri(tmp_path):
    root = tmp_path / "unpacked" / "LibriSpeech"
    for speaker in ("19", "118", *DEV, *TEST):
        for chapter in ("9", "10"):
            folder, name = root / "train-clean-5" / speaker / chapter, f"{speaker}-{chapter}"
            record(folder / f"{name}-0000.flac")
            record(folder / f"{name}-0001.flac")
            (folder / f"{name}.trans.txt").write_text(f"{name}-0000 IT'S ONE\n{name}-0001 TWO\n")
            for hidden in (".DS_Store", f"._{name}.trans.txt", f"._{name}-0000.flac"):
                (folder / hidden).write_bytes(b"\0\5\26\7")
    (root / "README.TXT").write_text("Notes")
    return root


@pytest.mark.parametrize(
    ("part", "count"),
    [
        ("..", 40),
        (".", 40),
        ("train-clean-5", 40),
        ("train-clean-5/19", 4),
        ("train-clean-5/19/9", 2),
        ("train-clean-5/19/9/19-9.trans.txt", 2),
        ("train-clean-5/19/9/19-9-0000.flac", 1),
    ],
)
def test_librispeech_reads_from_any_level(libri, part, count, caplog):
    corpus = read_corpus(libri / part)
    assert len(corpus) == count and not caplog.text
    assert (corpus[0].id, corpus[0].words) == ("19-9-0000", ("IT'S", "ONE"))
    assert all(u.id == u.audio.path.stem and u.id.startswith(f"{u.speaker}-") for u in corpus)


def test_speakers_may_be_copied_linked_renamed_and_mixed(libri, tmp_path, caplog):
    mine = tmp_path / "mine"
    shutil.copytree(libri / "train-clean-5/19", mine / "19 copy")
    (mine / "118").symlink_to(libri / "train-clean-5/118")
    (mine / "32").symlink_to(libri / "train-clean-5/32")
    record(mine / "anna/a.wav")
    (mine / "anna/a.lab").write_text("three")
    corpus = read_corpus(mine)
    assert {s: len(c) for s, c in corpus.by_speaker().items()} == {"19": 4, "118": 4, "anna": 1}
    assert "32: the link leads nowhere" in caplog.text


def test_audio_and_lines_without_each_other_are_reported(libri, caplog):
    chapter = libri / "train-clean-5/19/9"
    (chapter / "19-9-0001.flac").rename(chapter / "19-9-0002.flac")
    with pytest.raises(InputError, match=r"19-9-0002\.flac: there is no transcript"):
        read_corpus(libri)
    with pytest.raises(InputError, match=r"19-9\.trans\.txt, line 2: .*19-9-0001\.flac"):
        read_corpus(libri, need_text=False)
    (chapter / "19-9.trans.txt").unlink()
    caplog.clear()
    corpus = read_corpus(libri, need_text=False)
    assert [u.speaker for u in corpus if u.words is None] == ["19", "19"]
    assert "19-9-0000.flac" in caplog.text


def test_transcripts_need_no_audio(libri):
    for file in libri.rglob("*.flac"):
        file.unlink()
    transcripts = read_transcripts(libri)
    assert len(transcripts) == 40 and transcripts.speakers["118-10-0001"] == "118"


@pytest.mark.parametrize("part", ["..", ".", "train-clean-5"])
def test_mini_librispeech_is_divided_by_speaker(libri, part, caplog):
    notes = libri / "README.TXT"
    dev, test = (mini_librispeech(libri / part, split, notes, notes) for split in ("dev", "test"))
    assert dev.train.speakers == test.train.speakers == ("19", "118")
    assert (dev.test.speakers, test.test.speakers) == (DEV, TEST)
    assert test.lexicon == test.grammar == notes and "not the published 1519" in caplog.text


def test_mistakes_in_the_settings_are_named(libri, tmp_path, monkeypatch):
    notes = libri / "README.TXT"
    shutil.rmtree(libri / "train-clean-5/3664")
    with pytest.raises(InputError, match=r"lacks the test speaker\(s\) 3664"):
        mini_librispeech(libri, lexicon=notes)
    for corpus in mini_librispeech, speechocean:
        with pytest.raises(InputError, match=r"corpus\.root"):
            corpus(tmp_path / "elsewhere", lexicon=notes)
        with pytest.raises(InputError, match="split must be dev or test"):
            corpus(libri, "train")
        with pytest.raises(InputError, match=r"gone\.arpa does not exist"):
            corpus(libri, lexicon=notes, grammar="gone.arpa")
    monkeypatch.setitem(sys.modules, "pocketsphinx", None)
    with pytest.raises(InputError, match=r"pip install '\.\[english\]'"):
        mini_librispeech(libri)


def test_cmudict_is_found_without_importing_its_package():
    pytest.importorskip("pocketsphinx")
    code = (
        "import sys; from adaptkit.data.sources.english import CMUDICT, english_file\n"
        "assert 'zebra Z IY B R AH' in english_file(CMUDICT).read_text()\n"
        "assert 'pocketsphinx' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.fixture
def ocean(tmp_path):
    root = tmp_path / "served" / "speechocean762"
    for part, speakers in ("train", range(10)), ("test", range(10, 12)):
        (root / part).mkdir(parents=True)
        for name, line in {
            "wav.scp": "u{0}\tWAVE/SPEAKER{0}/u{0}.WAV\n",
            "text": "u{0}\tMARK\n",
            "utt2spk": "u{0} s{0}\n",
            "spk2age": "s{0}\t{1}\n",
        }.items():
            (root / part / name).write_text("".join(line.format(s, 15 - s) for s in speakers))
        for speaker in speakers:
            record(root / f"WAVE/SPEAKER{speaker}/u{speaker}.WAV")
    (root / "resource").mkdir()
    (root / "resource/lexicon.txt").write_text("MARK\tM AA0 R K\nMP2\tEH1 M P IY T UW2\n")
    return root


def test_speechocean_holds_out_speakers_across_the_ages(ocean):
    dev, test = speechocean(ocean, "dev"), speechocean(ocean.parent)
    assert dev.test.speakers == ("s2", "s7") and len(dev.train) == 8
    assert test.test.speakers == ("s10", "s11") and len(test.train) == 10
    assert test.lexicon.read_text() == "MARK\tM AA R K\nMP2\tEH M P IY T UW\n"


def test_a_tarball_is_checked_and_only_its_plain_files_are_unpacked(ocean, monkeypatch, caplog):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("ADAPTKIT_CACHE", str(cache := ocean.parents[1] / "cache"))
    outside, packed = ocean.parents[1] / "outside", ocean.with_suffix(".tar.gz")
    (ocean / "link").symlink_to(ocean.parent)
    with tarfile.open(packed, "w:gz") as contents:
        contents.add(ocean, ocean.name)
        for name in (str(outside), "../../../../outside"):
            contents.addfile(tarfile.TarInfo(name), io.BytesIO())
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=ocean.parent)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/{packed.name}"
        tarball = Tarball(ocean.name, url, hashlib.md5(packed.read_bytes()).hexdigest(), "md5")
        monkeypatch.setattr(openslr, "SPEECHOCEAN", tarball)
        try:
            with pytest.raises(InputError, match="not the expected data"):
                fetch(replace(tarball, digest="0" * 32))
            task = speechocean()
        finally:
            server.shutdown()
    assert len(task.train) == 10 and task.train[0].audio.path.is_relative_to(cache)
    assert not outside.exists() and not list(cache.rglob("link"))
    assert caplog.text.count("Not unpacking") == 3
