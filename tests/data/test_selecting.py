"""Which channels and which seconds of a file a listing means."""

import contextlib
import json

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from adaptkit import InputError
from adaptkit.data import read_corpus, read_transcripts, write_manifest
from adaptkit.data.formats.commands import parse_command
from tests.data.test_reading import lines, recording, write


@pytest.fixture
def calls(tmp_path):
    """Three seconds each. Channel ``n`` holds a tone of ``n + 1`` hundred hertz."""
    tones = np.sin(2 * np.pi * np.outer(np.arange(24000) / 8000, [100, 200, 300, 400])) / 5
    soundfile.write(tmp_path / "four.wav", tones, 8000)
    for name in ("two.flac", "my call.wav"):
        soundfile.write(tmp_path / name, tones[:, :2], 8000)
    return tmp_path


def heard(utterance):
    spectrum = np.abs(np.fft.rfft(utterance.audio.read()))
    hertz = np.flatnonzero(spectrum > spectrum.max() / 2) / utterance.audio.seconds
    return [round(each / 100) - 1 for each in hertz]


@pytest.mark.parametrize("heading", ["channel", "Channel ID", "channel_selector", "chan"])
@pytest.mark.parametrize("cells", ["0 1", "1 2", "A b", "L R", "left Right", "[0] [1]", "0.0 1.0"])
def test_a_channel_column_in_any_spelling(calls, heading, cells):
    rows = "".join(f"two.flac,hi,{cell},{cell}\n" for cell in cells.split())
    write(calls, {"m.csv": f"audio,text,speaker,{heading}\n{rows}"})
    corpus = read_corpus(calls / "m.csv")
    assert list(map(heard, corpus)) == [[0], [1]]
    assert list(read_transcripts(calls / "m.csv")) == [each.id for each in corpus]
    write_manifest(corpus[1:], calls / "again.csv")
    assert heard(read_corpus(calls / "again.csv")[0]) == [1]


@pytest.mark.parametrize(
    ("keys", "channels", "warning"),
    [
        ({"channel": [0, 3]}, [0, 3], ""),
        ({"channels": [0, 2]}, [0, 2], ""),
        ({"channel_selector": "average"}, [0, 1], ""),
        ({"channels": 2, "num_channels": 2}, [0, 1], ""),
        ({"channel": 1}, [1], "channels count from 0"),
        ({"channel": "Cooking Today"}, [0, 1], "'Cooking Today' is not a channel"),
        ({"track": 1, "start_ms": 5, "up_votes": 1}, [0, 1], "ignoring track, start_ms."),
    ],
)
def test_json_keys_that_select_audio(calls, caplog, keys, channels, warning):
    name = "two.flac" if channels == [0, 1] else "four.wav"
    write(calls, {"m.jsonl": lines({"audio": name, "text": "hi", "speaker": "s"} | keys)})
    assert heard(read_corpus(calls / "m.jsonl")[0]) == channels
    assert warning in caplog.text and bool(warning) == ("WARNING" in caplog.text)


def test_a_wrong_channel_is_named(calls):
    for cell, message in ("middle", "'middle' is not a channel"), ("2", "none is 2"):
        write(calls, {"m.csv": f"id,audio,text,channel\na,two.flac,hi,0\nb,two.flac,hi,{cell}\n"})
        with pytest.raises(InputError, match=f"line 3.*{message}"):
            read_corpus(calls / "m.csv")


@pytest.mark.parametrize(
    ("duration", "seconds", "warning"),
    [
        (1.0, 1, "only as much"),
        (2.9, 3, ""),
        (2, 2, "only as"),
        (3, 3, ""),
        (0, 3, ""),
        (3000, 3, "shorter than"),
    ],
)
def test_a_duration_with_no_offset_counts_unless_it_is_rounded(
    calls, caplog, duration, seconds, warning
):
    record = {"audio_filepath": "two.flac", "duration": duration, "text": "hi", "speaker": "s"}
    write(calls, {"m.jsonl": lines(record)})
    assert read_corpus(calls / "m.jsonl").seconds == seconds
    assert warning in caplog.text and bool(warning) == ("WARNING" in caplog.text)


def cut(channel, supervised, source):
    supervision = {"id": "u", "start": 0, "duration": 1, "channel": supervised, "text": "hi"}
    return {"start": 1, "channel": channel, "supervisions": [supervision], "recording": source}


@pytest.mark.parametrize(
    ("channel", "supervised", "expected"),
    [(1, [0, 1], [1]), ([2, 3], [2, 3], [2, 3]), ([1, 2], 2, [2]), (3, 0, [3])],
)
def test_a_lhotse_cut_holds_only_its_own_channels(calls, channel, supervised, expected):
    source = recording("r", "four.wav", (0, 1, 2, 3))
    write(calls, {"cuts.jsonl": lines(cut(channel, supervised, source))})
    assert heard(read_corpus(calls / "cuts.jsonl")[0]) == expected


COMMANDS = {
    "flac -c -d -s two.flac": ([0, 1], 0, 3),
    "/usr/bin/flac -cds two.flac 2>/dev/null": ([0, 1], 0, 3),
    "flac --decode --stdout two.flac | sox -t wav - -t wav - remix 2": ([1], 0, 3),
    "tools/sph2pipe -f wav -p -c 2 two.flac": ([1], 0, 3),
    "sph2pipe -t 1:2.5 -f rif -c 1 two.flac": ([0], 1, 1.5),
    "sox 'my call.wav' -r 16000 -c 1 -b 16 -t wav -": ([0, 1], 0, 3),
    "sox -V1 four.wav -t wav - remix 3 rate -v 16k trim 0.5 2": ([2], 0.5, 2),
    'ffmpeg -v 8 -i "my call.wav" -ar 16000 -ac 1 -acodec pcm_s16le -f wav -': ([0, 1], 0, 3),
    "ffmpeg -ss 1 -i four.wav -t 1 -af 'pan=mono|c0=c3' -f wav pipe:1": ([3], 1, 1),
    "cat two.flac": ([0, 1], 0, 3),
}


@pytest.mark.parametrize("command", COMMANDS)
def test_a_command_that_only_decodes_is_understood(calls, command):
    channels, start, seconds = COMMANDS[command]
    write(calls, {"k/wav.scp": f"r {command} |\n", "k/text": "r hi\n"})
    (whole,) = read_corpus(calls / "k")
    assert (heard(whole), whole.audio.start or 0, whole.audio.seconds) == (channels, start, seconds)
    write(calls, {"k/segments": "r r 0.5 1\n"})
    (part,) = read_corpus(calls / "k")
    assert (part.audio.start, part.audio.end) == (start + 0.5, start + 1)
    write(calls, {"r.jsonl": lines(recording("r", command, kind="command"))})
    assert read_corpus(calls / "r.jsonl", need_text=False)[0].audio == whole.audio


@pytest.mark.parametrize(
    "command",
    [
        "sox two.flac -t wav - speed 0.9",
        "sox -v 0.5 two.flac -t wav -",
        "sox -r 8000 two.flac -t wav -",
        "sox -t raw two.flac -t wav -",
        "sox two.flac four.wav -t wav -",
        "flac -cd --skip=100 two.flac",
        "flac -c two.flac",
        "flac -cd two.flac; touch ran",
        "flac -cd two.flac | wav-reverberate - -",
        "flac -cd $(touch ran)",
        "ffmpeg -i two.flac -af atempo=2 -f wav -",
        "ffmpeg -i two.flac -i four.wav -f wav -",
        "ffmpeg -i two.flac ran",
    ],
)
def test_any_other_is_refused_but_can_be_scored(calls, command, monkeypatch):
    monkeypatch.chdir(calls)
    write(calls, {"cuts.jsonl": lines(cut(0, 0, recording("r", command, kind="command")))})
    write(calls, {"k/wav.scp": f"u {command} |\n", "k/text": "u hi\n"})
    for name in "cuts.jsonl", "k":
        with pytest.raises(InputError, match=r"line 1.*never run"):
            read_corpus(name)
        assert read_transcripts(name) == {"u": ("hi",)}
    assert not (calls / "ran").exists()


def test_mixed_cuts_can_be_scored(tmp_path):
    tracks = [{"cut": cut(0, 0, recording("r", "gone.wav"))}, {"cut": {"type": "PaddingCut"}}]
    (tmp_path / "cuts.json").write_text(json.dumps([{"id": "m", "tracks": tracks}]))
    assert read_transcripts(tmp_path / "cuts.json") == {"u": ("hi",)}


@given(
    st.lists(st.sampled_from([*" ".join(COMMANDS).split(), "", "'", ";"]), max_size=3), st.data()
)
def test_a_changed_command_gives_one_of_its_own_words_or_a_message(patch, data):
    words = data.draw(st.sampled_from(sorted(COMMANDS))).split()
    start = data.draw(st.integers(0, len(words)))
    words[start : start + data.draw(st.integers(0, 2))] = patch
    with contextlib.suppress(InputError):
        name = parse_command(" ".join(words), "here").name
        assert name in " ".join(words).translate(dict.fromkeys(b"'\"")) or name in " ".join(words)
