import csv
import gzip
import json

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from adaptkit.data import read_corpus, read_transcripts
from adaptkit.data.formats.entries import parse_seconds
from adaptkit.errors import InputError
from adaptkit.text import split_words

EXPECTED = [("a", "anna", ("un", "été"), 2.0), ("b", "boris", ("два",), 2.0)]
HEADER = "audio,text,speaker\n"


def lines(*records):
    return "".join(json.dumps(record) + "\n" for record in records)


def recording(name, source, channels=(0,), kind="file"):
    return {"id": name, "sources": [{"type": kind, "channels": channels, "source": source}]}


RECORDINGS = [recording("ra", "anna/a.wav"), recording("rb", "boris/b.wav")]
SUPERVISIONS = [
    {"id": name, "recording_id": f"r{name}", "start": 0, "duration": 2, "channel": 0}
    | {"text": " ".join(words), "speaker": speaker}
    for name, speaker, words, _ in EXPECTED
]
CUTS = [
    {"id": "c", "start": 0, "duration": 2, "supervisions": [supervision], "recording": source}
    for supervision, source in zip(SUPERVISIONS, RECORDINGS, strict=True)
]
KALDI = {"k/wav.scp": "a anna/a.wav\nb\tboris/b.wav\n", "k/text": "b два\na un été\n"}
KALDI["k/utt2spk"] = "a anna\nb boris\n"

# The path to read, and the files to write.
FORMS = {
    "csv": ("m.csv", {"m.csv": HEADER + "anna/a.wav,un été,anna\nboris/b.wav,два,boris"}),
    "spreadsheet": (
        "m.csv",
        {
            "m.csv": "\ufeffsep=;\r\nAudio, day 1;;\r\n\r\n Speaker ;AUDIO;Text;Start (s);End;\r\n"
            'anna;anna\\a.wav;"un;\r\ne\u0301te\u0301!";0;2,00;\r\n;;;;;\r\n'
            "boris; boris/b.wav ;«два»;;;\r\n"
        },
    ),
    "tsv with a lone quote": (
        "m.tsv",
        {"m.tsv": 'path\tsentence\tspk\nanna/a.wav\t"un été\tanna\nboris/b.wav\tдва\tboris\n'},
    ),
    "tsv with a quote that is never closed": (
        "m.tsv",
        {
            "m.tsv": "spk\tpath\tsentence\tvotes\nanna\tanna/a.wav\tun été\t2\n"
            'boris\tboris/b.wav\t"два\t2'
        },
    ),
    "joined files": (
        "m.csv",
        {"m.csv": f"{HEADER}anna/a.wav,un été,anna\n# more\n{HEADER}boris/b.wav,два,boris\n"},
    ),
    "json lines": (
        "m.jsonl",
        {
            "m.jsonl": lines(
                {"audio": "anna/a.wav", "text": ["un", "été"], "speaker": "anna", "end": None},
                {"audio_filepath": "boris/b.wav", "text": "два", "speaker": "boris", "duration": 9},
            )
        },
    ),
    "kaldi": ("k", KALDI),
    "kaldi segments": (
        "k",
        KALDI | {"k/wav.scp": "r anna/a.wav\n", "k/segments": "a r 0 2.01\nb r 0.0 -1\n"},
    ),
    "lhotse cuts": ("cuts.jsonl.gz", {"cuts.jsonl.gz": lines(*CUTS)}),
    "lhotse pair": (
        "l",
        {"l/recordings.json": json.dumps(RECORDINGS, indent=1)}
        | {"l/supervisions.json": json.dumps(SUPERVISIONS)},
    ),
    "sphinx": (
        "etc/x.fileids",
        {"etc/x.fileids": "anna/a\nboris/b\n"}
        | {"etc/x.transcription": "два (b)\n<s> un(2) été </s> (a)\n"},
    ),
    "speaker folders": (
        ".",
        {"anna/a.lab": "un\nété\n", "boris/b.txt": "0.000\t1.500\tдва\n", "anna/._a.wav": "junk"},
    ),
}


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        data = text.encode()
        (folder / name).write_bytes(gzip.compress(data) if name.endswith(".gz") else data)


def summary(corpus):
    return [(u.id, u.speaker, u.words, u.audio.seconds) for u in corpus]


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_corpus(folder, form):
    path, files = FORMS[form]
    write(folder, files)
    assert summary(read_corpus(folder / path)) == EXPECTED
    if form != "speaker folders":
        (folder / "anna/a.wav").unlink()
    transcripts = read_transcripts(folder / path)
    assert transcripts == {"a": ("un", "été"), "b": ("два",)}
    assert transcripts.speakers == {"a": "anna", "b": "boris"}


@pytest.mark.parametrize("form", FORMS)
@given(data=st.data())
def test_a_damaged_file_gives_a_corpus_or_a_message(folder, form, data):
    path, files = FORMS[form]
    name = data.draw(st.sampled_from(sorted(files)))
    start = data.draw(st.integers(0, len(files[name])))
    end = start + data.draw(st.integers(0, 8))
    patch = data.draw(st.text('\n\t ,;"()[]{}|/.-0é') | st.text(max_size=3))
    write(folder, files | {name: files[name][:start] + patch + files[name][end:]})
    try:
        assert all(len(u.audio.read()) for u in read_corpus(folder / path))
    except InputError as error:
        assert str(folder) in str(error)


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=2), inner),
    max_leaves=3,
)


@pytest.mark.parametrize(
    "record", [CUTS[0], RECORDINGS[0], {"audio": "anna/a.wav", "text": "", "start": 0, "id": "a"}]
)
@given(data=st.data())
def test_json_values_of_any_type_give_a_corpus_or_a_message(folder, record, data):
    changed = record | {data.draw(st.sampled_from(sorted(record))): data.draw(JSON)}
    write(folder, {"m.jsonl": lines(changed)})
    try:
        assert read_corpus(folder / "m.jsonl", need_text=False)
    except InputError as error:
        assert "m.jsonl" in str(error)


@given(
    texts=st.lists(st.text("ab é,;\t\"'|\n"), min_size=1, max_size=4).filter(
        lambda texts: any(map(split_words, texts))
    ),
    columns=st.permutations(["id", "audio", "text", "speaker"]),
    delimiter=st.sampled_from(",;\t|"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_what_a_csv_writer_saves_is_read_back(folder, texts, columns, delimiter, encoding):
    with (folder / "m.csv").open("w", encoding=encoding, newline="") as file:
        writer = csv.DictWriter(file, columns, delimiter=delimiter)
        writer.writeheader()
        for number, text in enumerate(texts):
            writer.writerow({"id": number, "audio": "anna/a.wav", "text": text, "speaker": "s"})
    assert [u.words for u in read_corpus(folder / "m.csv")] == [split_words(t) for t in texts]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no utterances"),
        ("anna/a.wav,one,anna\n", "line 1.*no header"),
        ("audio,text,TEXT\n", "two columns"),
        (HEADER + "anna/a.wav,one, two,anna\n", "line 2.*more cells"),
        (HEADER + "\nanna/a.wav,one\n", "line 3.*'speaker' is empty"),
        ('speaker,audio,text\ns,anna/a.wav,"one\ns,boris/b.wav,two\n', "line 2.*never closed"),
        ('audio,text,votes\nanna/a.wav,"one,2\n', "line 2.*never closed"),
        (HEADER + "anna/a.wav,one,s\n" * 2, "line 3: duplicate id 'a'.*line 2"),
        (HEADER + "anna/a.wav,,s\n", "empty, as are all"),
        ("audio\nanna/a.wav\n", "no transcript for a"),
        ("audio,text,start\nanna/a.wav,one,soon\n", "line 2: 'soon' is not a time"),
        ("audio;text;start;end\nanna/a.wav;one;0,5;1.234\n", "ambiguous"),
        ("audio,text,end\nanna/a.wav,one,2.5\n", r"line 2.*2\.500 s.*2\.000 s"),
        (HEADER + "x.wav,a,s\nanna/a.wav,a,s\ny.wav,a,s\n", r"(?s)line 2.*x\.wav.*line 4.*y\.wav"),
        ('{"audio": "anna/a.wav"}\n\n{"audio": \n', "line 3.*not valid JSON"),
        ('{"audio": ' + "[" * 500_000, "nested"),
        (lines(recording("r", "sox a.wav - speed 2", kind="command")), "never run"),
        (lines({"id": "c", "tracks": []}), "mixed"),
    ],
    ids=lambda value: value[:20],
)
def test_mistakes_are_named(folder, text, message):
    write(folder, {"m.csv": text})
    with pytest.raises(InputError, match=message):
        read_corpus(folder / "m.csv")


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"k/wav.scp": "a touch ran |\nb boris/b.wav\n"}, "line 1.*never run"),
        ({"k/text": "a one\nb two\nc three\n"}, "line 3.*no line for c"),
        ({"k/text": "a one\n"}, "no transcript for b"),
        ({"k/utt2spk": "a anna\n"}, "no speaker for 'b'"),
        ({"k/segments": "a a 0 1\nb c 0 1\n"}, "no recording 'c'"),
    ],
)
def test_mistakes_in_kaldi_folders_are_named(folder, monkeypatch, files, message):
    monkeypatch.chdir(folder)
    write(folder, KALDI | files)
    with pytest.raises(InputError, match=message):
        read_corpus("k")
    assert not (folder / "ran").exists()


def test_ids_are_made_distinct(folder):
    (folder / "boris/b.wav").rename(folder / "boris/a.wav")
    write(folder, {"m.csv": "audio,start,end\nanna/a.wav,0,1\nanna/a.wav,1,2\nboris/a.wav,,\n"})
    ids = [u.id for u in read_corpus(folder / "m.csv", need_text=False)]
    assert ids == ["anna-a-0000000-0001000", "anna-a-0001000-0002000", "boris-a"]


def test_a_single_file_is_a_corpus(folder):
    assert summary(read_corpus(folder / "anna/a.wav", need_text=False)) == [("a", "anna", None, 2)]


def test_a_folder_is_read_in_natural_order_and_says_what_it_leaves(folder, caplog):
    for name in ("a10.wav", "a2.WAV", "a3.raw"):
        (folder / "anna" / name).write_bytes((folder / "anna/a.wav").read_bytes())
    (folder / "anna/loop").symlink_to(folder)
    assert [u.id for u in read_corpus(folder, need_text=False)] == ["a", "a2", "a10", "b"]
    assert "a3.raw" in caplog.text


VOICE = "client_id\tpath\tsentence\nanna\ta.wav\tun été\nboris\tb.wav\tдва\n"
UNPACKED = {
    "common voice": (
        "en/clips",
        {"en/validated.tsv": VOICE, "en/train.tsv": VOICE.partition("boris")[0]},
    ),
    "ljspeech": ("wavs", {"metadata.csv": 'a|"1 été|un été\nb|два|\n'}),
    "hugging face": (
        "train/data",
        {"train/metadata.csv": "file_name,transcription,speaker_id\ndata/a.wav,un été,anna\n"}
        | {
            "metadata.jsonl": lines(
                {"file_name": "train/data/b.wav", "text": "два", "spk": "boris"}
            )
        },
    ),
}


@pytest.mark.parametrize("name", UNPACKED)
def test_public_corpora_are_read_as_they_unpack(folder, name):
    root, (place, files) = folder / "corpus", UNPACKED[name]
    (root / place).mkdir(parents=True)
    for path in folder.glob("*/*.wav"):
        path.rename(root / place / path.name)
    left_behind = [
        f"{place}/._a.wav",
        "._metadata.csv",
        "._cuts.jsonl",
        "@eaDir/a.wav",
        "Thumbs.db",
    ]
    write(root, files | dict.fromkeys(left_behind, "\0\5\26\7"))
    one = name == "ljspeech"
    expected = [(a, "corpus" if one else speaker, *rest) for a, speaker, *rest in EXPECTED]
    assert sorted(summary(read_corpus(root))) == expected
    for table in files:
        assert set(summary(read_corpus(root / table))) <= set(expected)


def test_a_recording_that_a_table_lacks_is_warned_of(folder, caplog):
    write(folder, {"metadata.csv": "file_name,text\nanna/a.wav,un été\n"})
    assert summary(read_corpus(folder)) == EXPECTED[:1]
    assert "b.wav, so they are left out" in caplog.text
    assert read_corpus(folder, need_text=False).speakers == ("anna", "boris")


def test_lhotse_times_and_channels_are_followed(folder):
    samples = np.random.default_rng(0).uniform(-1, 1, (8000, 2)).astype(np.float32)
    soundfile.write(folder / "s.wav", samples, 8000, "FLOAT")
    supervision = SUPERVISIONS[0] | {"start": 0.25, "duration": 0.25, "channel": 1}
    cut = {
        "start": 0.5,
        "supervisions": [supervision],
        "recording": recording("r", "s.wav", (0, 1)),
    }
    write(folder, {"cuts.jsonl": lines(cut)})
    assert (read_corpus(folder / "cuts.jsonl")[0].audio.read() == samples[6000:, 1]).all()


@pytest.mark.parametrize("text", ["1234.5", "1234,5", "1,234.5", "1.234,5", "1 234,5", "0:20:34.5"])
def test_times(text):
    assert parse_seconds(text, "here") == 1234.5


@given(st.integers(0, 10**8), st.sampled_from(".,"), st.booleans())
def test_drawn_times_are_read_back(milliseconds, mark, clock):
    seconds, rest = divmod(milliseconds, 1000)
    whole = f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}" if clock else seconds
    assert parse_seconds(f"{whole}{mark}{rest:03}", "here") == pytest.approx(milliseconds / 1000)


@given(st.text("019.,:e-' ٣²", max_size=8))
def test_any_text_gives_a_finite_time_or_a_message(text):
    try:
        assert np.isfinite(parse_seconds(text, "here") or 0)
    except InputError as error:
        assert "here" in str(error)
