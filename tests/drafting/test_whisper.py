"""The smallest real Whisper, in Python and in every command."""

import re
import shutil
from contextlib import chdir

import av
import numpy as np
import pytest
import torch
import transformers

from adaptkit import InputError, Profile
from adaptkit.data import an4
from adaptkit.drafting import Whisper, decoding
from tests.checkpoints import tiny
from tests.cli.conftest import adaptkit  # noqa: F401
from tests.test_docs import ROOT, run_examples

TINY = "openai/whisper-tiny"


@pytest.fixture(scope="module")
def whisper():
    try:
        found = Whisper(TINY, precision="float32")
        assert found.checkpoint.weights
    except InputError as error:
        pytest.skip(f"needs real weights: {error}")
    return found


@pytest.fixture(scope="module")
def dates(corpora):
    speech = an4(corpora / "an4").test
    return speech.filter(lambda each: "NINETEEN" in each.words and len(each.words) > 4)[:3]


@pytest.mark.parametrize("beam", [1, 4])
def test_the_words_are_the_librarys_and_are_written_once(
    whisper, dates, beam, monkeypatch, tmp_path
):
    monkeypatch.setenv("ADAPTKIT_CACHE", str(tmp_path))
    monkeypatch.setattr(decoding, "_BEAM_TOKENS", 1)
    monkeypatch.setattr(decoding, "_LEAST_KEPT", 0)
    monkeypatch.setattr(decoding, "_BEAM_BELOW", 0 if beam > 1 else -np.inf)
    windows = [each.load(16000).numpy() for each in dates[:2]]
    ours = whisper.write(windows, "en")
    processor = transformers.AutoProcessor.from_pretrained(whisper.checkpoint.folder)
    heard = processor(windows, sampling_rate=16000, return_tensors="pt").input_features
    with torch.no_grad():
        tokens = whisper._network.generate(heard, language="en", task="transcribe", num_beams=beam)
    theirs = processor.batch_decode(tokens, skip_special_tokens=True)
    assert [[word.text for word in row] for row in ours] == [text.split() for text in theirs]
    again = Whisper(TINY, precision="float32")
    assert again.write(windows[::-1], "en") == ours[::-1] and "_network" not in vars(again)


def test_it_says_when_nobody_speaks(whisper, dates):
    silent, spoken = whisper.write([np.zeros(16000, "f"), dates[0].load(16000).numpy()], "en")
    assert silent[0].no_speech > 0.6 > 0.2 > spoken[0].no_speech


def test_listed_words_reach_whisper(whisper, corpora):
    said = an4(corpora / "an4").test.filter(lambda each: each.id == "an429-fvap-b")
    windows, listed = [said[0].load(16000).numpy()], ["Rubout"]
    prompted = Whisper(TINY, precision="float32", words=listed)
    prompted._network = whisper._network
    heard = [own.write(windows, "en")[0][0].text.rstrip(",.") for own in (whisper, prompted)]
    assert heard[0] != heard[1] == "Rubout"


def test_languages(whisper):
    assert whisper.code("French") == whisper.code("fr") == "fr"
    with pytest.raises(InputError, match=r"does not know language=klingon\. Choose from af, am"):
        whisper.code("klingon")


def test_a_ctc_checkpoint_is_no_draft(tmp_path):
    with pytest.raises(InputError, match="is not Whisper"):
        Whisper(tiny.save(tmp_path))


def test_the_page_of_the_manual(whisper, dates, tmp_path):
    (tmp_path / "recordings").mkdir()
    for each in dates:
        shutil.copy(each.audio.path, tmp_path / "recordings")
    with av.open(tmp_path / "talk.mp4", "w") as video:
        picture, sound = video.add_stream("mpeg4", 1), video.add_stream("aac", 16000, layout="mono")
        samples = np.concatenate([each.load(16000) for each in dates])[None]
        frame = av.AudioFrame.from_ndarray(samples, "fltp", "mono")
        frame.sample_rate = 16000
        video.mux([*picture.encode(av.VideoFrame(640, 480, "yuv420p")), *picture.encode()])
        video.mux([*sound.encode(frame), *sound.encode()])
    page = tmp_path / "drafts.md"
    page.write_text((ROOT / "docs/drafts.md").read_text().replace("whisper-small", "whisper-tiny"))
    with chdir(tmp_path):
        run_examples(page)
    assert len(re.findall(r"[A-Z][a-z]+ .*19\d\d", (tmp_path / "talk.srt").read_text())) >= 2
    grids = [path.read_text() for path in tmp_path.glob("textgrids/*.TextGrid")]
    assert len(grids) == 3 and all('"N"' in grid and '"19' in grid for grid in grids)
    assert Profile.load(tmp_path / "profiles/recordings.safetensors").frames > 300
