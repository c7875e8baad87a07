"""What phones, cameras and pipes write. No sound may go missing unremarked."""

from types import SimpleNamespace

import av
import numpy as np
import pytest
import soundfile

from adaptkit import InputError
from adaptkit.data import AudioFile, read_corpus
from adaptkit.data.sound import decoding

RATE = 48000
TIMES = np.arange(3 * RATE) / RATE
# Noise and then a tone, so that a variable bit rate falls. The right channel is an octave up.
SOUND = np.stack([0.3 * np.sin(2 * np.pi * hertz * TIMES) for hertz in (500, 1000)]).astype("f")
SOUND[:, :RATE] = np.random.default_rng(0).uniform(-0.3, 0.3, (2, RATE))


def encode(path, codec, video=False, options=None, codec_options=None):
    with av.open(str(path), "w", options=options) as container:
        picture = container.add_stream("mpeg4", 1, width=16, height=16) if video else None
        stream = codec and container.add_stream(codec, RATE, codec_options, layout="stereo")
        if picture:
            frame = av.VideoFrame.from_ndarray(np.zeros((16, 16, 3), np.uint8), "rgb24")
            container.mux([*picture.encode(frame), *picture.encode(None)])
        if stream:
            frame = av.AudioFrame.from_ndarray(SOUND, "fltp", "stereo")
            frame.sample_rate, frame.pts = RATE, 0
            container.mux([*stream.encode(frame), *stream.encode(None)])
    return path


def pitch(audio):
    return np.abs(np.fft.rfft(audio.read())).argmax() / audio.seconds


@pytest.mark.parametrize(
    ("name", "codec"),
    [("a.m4a", "aac"), ("a.MP4", "aac"), ("a.webm", "libopus"), ("a.mov", "alac")],
)
def test_containers_are_read_whole_and_in_parts(tmp_path, name, codec, caplog):
    path = encode(tmp_path / name, codec, video=name == "a.MP4")
    (utterance,) = read_corpus(tmp_path, need_text=False)
    assert (
        len(utterance.audio.read()) / RATE == utterance.audio.seconds == pytest.approx(3, abs=0.03)
    )
    assert [pitch(AudioFile(path, 2, 2.5, channel)) for channel in (0, 1)] == [500, 1000]
    whole = AudioFile(path, channel=0).read()
    np.testing.assert_array_equal(AudioFile(path, 1, 2, 0).read(), whole[RATE : 2 * RATE])
    assert np.abs(whole - np.resize(SOUND[0], len(whole)))[2 * RATE : -RATE // 2].max() < 0.05
    assert "WARNING" not in caplog.text


def test_an_mp3_with_no_length_header_is_not_cut_short(tmp_path):
    options = {"write_xing": "0"}, {"flags": "+qscale", "global_quality": "236"}
    path = encode(tmp_path / "a.mp3", "libmp3lame", False, *options)
    assert soundfile.info(path).duration < 2.5
    assert len(AudioFile(path).read()) / RATE == pytest.approx(3, abs=0.1)


@pytest.mark.parametrize(("name", "codec"), [("a.mp3", "libmp3lame"), ("a.ogg", "libopus")])
def test_files_that_were_joined_are_read_to_the_end(tmp_path, name, codec):
    path = tmp_path / name
    path.write_bytes(b"".join(encode(path, codec).read_bytes() for _ in range(2)))
    assert len(AudioFile(path).read()) / RATE == pytest.approx(6, abs=0.15)


def test_flac_from_a_pipe_has_no_length(tmp_path):
    path = tmp_path / "a.flac"
    soundfile.write(path, SOUND[0], RATE)
    expected, data = AudioFile(path).read(), bytearray(path.read_bytes())
    data[22:42] = bytes(20)  # The number of samples and their checksum.
    path.write_bytes(data)
    np.testing.assert_array_equal(AudioFile(path).read(), expected)
    assert AudioFile(path).seconds == 3


def test_sound_beyond_a_wav_header_or_missing_from_a_container_is_warned_of(tmp_path, caplog):
    path = tmp_path / "a.wav"
    soundfile.write(path, SOUND[0], RATE)
    data = path.read_bytes()
    tags = b"LIST" + (9000).to_bytes(4, "little") + bytes(9000)
    for rest, warns in (tags, False), (data, True), (data[44:], True):
        path.write_bytes(data + rest)
        caplog.clear()
        assert AudioFile(path).seconds == 3 and ("goes on after" in caplog.text) == warns
    path = encode(tmp_path / "a.m4a", "aac", options={"movflags": "faststart"})
    path.write_bytes(path.read_bytes()[:-20000])
    assert AudioFile(path).seconds < 2.5 and "cut off" in caplog.text


def test_a_silent_film_and_a_playlist_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"a\.mp4 has no sound track"):
        AudioFile(encode(tmp_path / "a.mp4", None, video=True)).read()
    encode(tmp_path / "b.m4a", "aac")
    (tmp_path / "c.m4a").write_text("ffconcat version 1.0\nfile b.m4a\n")
    with pytest.raises(InputError, match="not in a known audio format"):
        AudioFile(tmp_path / "c.m4a").read()


def retimed(path, codec, starts):
    """A film whose sound is one second of the tone at each of these times."""
    with av.open(str(path), "w") as container:
        picture = container.add_stream("mpeg4", 1, width=16, height=16)
        stream = container.add_stream(codec, RATE, layout="stereo")
        still = av.VideoFrame.from_ndarray(np.zeros((16, 16, 3), np.uint8), "rgb24")
        container.mux([*picture.encode(still), *picture.encode(None)])
        size = {"aac": 1024, "libopus": 960}[codec]
        for start in starts:
            for first in range(0, RATE - size + 1, size):
                part = SOUND[:, RATE + first :][:, :size].copy()
                frame = av.AudioFrame.from_ndarray(part, "fltp", "stereo")
                frame.sample_rate, frame.pts = RATE, start * RATE + first
                container.mux(stream.encode(frame))
        container.mux(stream.encode(None))
    return path


@pytest.mark.parametrize(
    ("name", "codec", "starts"),
    [("a.mp4", "aac", [2]), ("a.mkv", "libopus", [0, 3]), ("a.mkv", "libopus", [1, 2, 4])],
)
def test_times_count_on_the_clock_of_the_container(tmp_path, name, codec, starts):
    audio = AudioFile(retimed(tmp_path / name, codec, starts), channel=0)
    assert audio.seconds == pytest.approx(starts[-1] + 1, abs=0.03)
    for second in range(starts[-1] + 1):
        levels = np.abs(audio.read()[second * RATE :][2400:45600]).reshape(-1, 2400).max(1)
        assert ((levels > 0.2) == (second in starts)).all()


@pytest.mark.parametrize("where", ["memory", "temporary file", "full disk"])
@pytest.mark.parametrize("name", ["a.mp3", "a.ogg", "a.opus"])
def test_a_segment_of_a_lossy_file_is_a_slice_of_the_whole(
    tmp_path, name, where, monkeypatch, capfd
):
    path, sound = tmp_path / name, np.tile(SOUND[0, ::3], 3)
    options = {"format": "OGG", "subtype": "OPUS"} if name == "a.opus" else {}
    soundfile.write(path, sound, 16000, compression_level=0.95, **options)
    monkeypatch.setattr(decoding, "_SHORT_SECONDS", 30 if where == "memory" else 0)
    if where == "full disk":
        monkeypatch.setattr(decoding.shutil, "disk_usage", lambda _: SimpleNamespace(free=0))
    whole = AudioFile(path).read()
    np.testing.assert_allclose(whole, soundfile.read(path, dtype="float32")[0], atol=1e-6)
    for first in range(0, len(whole) - 4000, 5900):
        part = AudioFile(path, first / 16000, (first + 4000) / 16000).read()
        np.testing.assert_allclose(part, whole[first : first + 4000], atol=1e-6)
    assert capfd.readouterr().err == ""


def test_a_tag_that_is_not_utf8_is_no_obstacle(tmp_path):
    path = encode(tmp_path / "a.webm", "libopus")
    path.write_bytes(path.read_bytes().replace(b"Lavf", b"\xe9\xff\xe9\xff"))
    assert AudioFile(path).seconds == pytest.approx(3, abs=0.03)
