import bz2
import gzip
import lzma
import re
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import patch

import pytest
from hypothesis import given
from hypothesis import strategies as st

from adaptkit import files
from adaptkit.errors import InputError
from adaptkit.files import atomic_file, atomic_folder, cache_folder, read_text, safe_name


@pytest.mark.parametrize("text", ["a,été\nb,один\n", "一 二 三\n", "one"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode_is_read_however_it_is_saved(tmp_path, text, encoding):
    for mark, ending, pack in (
        ("", "\n", bytes),
        ("\ufeff", "\r\n", bytes),
        ("", "\r", gzip.compress),
    ):
        (tmp_path / "a").write_bytes(pack((mark + text.replace("\n", ending)).encode(encoding)))
        assert read_text(tmp_path / "a") == read_text(tmp_path / "a", "cp1251") == text


def test_a_lone_word_in_utf16_is_not_taken_for_ascii(tmp_path):
    (tmp_path / "a").write_bytes("один".encode("utf-16-le"))
    assert read_text(tmp_path / "a") == "один"


def test_utf16_that_nothing_gives_away_can_be_named(tmp_path):
    (tmp_path / "a").write_bytes("語".encode("utf-16-le"))
    assert read_text(tmp_path / "a", "utf-16") == "語"


def test_a_code_page_is_never_guessed(tmp_path):
    (tmp_path / "a").write_bytes("one\r\nодин".encode("cp1251"))
    with pytest.raises(InputError, match=r"line 2.*encoding="):
        read_text(tmp_path / "a")
    with pytest.raises(InputError, match="unknown encoding"):
        read_text(tmp_path / "a", "klingon")
    assert read_text(tmp_path / "a", "cp1251") == "one\nодин"


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (gzip.compress(b"a" * 5000), "holds over"),
        (b"a" * 5000, "holds over"),
        (gzip.compress(b"abc")[:-6], "damaged gzip"),
        (bz2.compress(b"abc")[:12] + bytes(30), "damaged bzip2"),
        (lzma.compress(b"abc")[:12] + bytes(30), "damaged xz"),
        (b"RIFF\0\0\0\0\1\0\2\0", "not text"),
        (b"one\ntwo\0\n\n\n", "line 2: this is not text"),
    ],
    ids=["unpacks too large", "too large", "cut off", "bzip2", "xz", "binary", "stray zero"],
)
def test_what_is_not_text_is_refused(tmp_path, monkeypatch, data, cause):
    monkeypatch.setattr(files, "MAX_TEXT_BYTES", 1000)
    (tmp_path / "a").write_bytes(data)
    with pytest.raises(InputError, match=cause):
        read_text(tmp_path / "a")


@given(data=st.binary())
def test_any_bytes_give_clean_text_or_a_message(tmp_path, data):
    (tmp_path / "a").write_bytes(data)
    try:
        assert not {"\r", "\0", "\ufeff"} & set(read_text(tmp_path / "a"))
    except InputError as error:
        assert str(tmp_path) in str(error)


@given(text=st.text("aé一\r\n\x1a\ufeff", max_size=30), size=st.integers(4, 9))
def test_blocks_are_whole_lines_wherever_the_bytes_are_cut(tmp_path, text, size):
    (tmp_path / "a").write_bytes(text.encode())
    expected = re.sub("\r{1,2}\n|\r", "\n", text.replace("\ufeff", "").removesuffix("\x1a"))
    with patch.object(files, "_BLOCK_BYTES", size):
        blocks = list(files.read_blocks(tmp_path / "a"))
    assert "".join(blocks) == expected
    assert all(block.endswith("\n") for block in blocks[:-1])


def test_a_late_byte_decides_the_encoding_of_the_whole_file(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "_BLOCK_BYTES", 8)
    text = "Ã©\n" + "one\n" * 9 + "é\n"
    (tmp_path / "a").write_bytes(text.encode("cp1252"))
    assert read_text(tmp_path / "a", "cp1252") == text
    with pytest.raises(InputError, match="line 11: byte 0xE9"):
        read_text(tmp_path / "a")


def test_a_failed_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "new" / "a.txt"
    with atomic_file(path) as temporary:
        temporary.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_file(path) as temporary:
        temporary.write_text("new")
        raise KeyboardInterrupt
    assert [file.read_text() for file in path.parent.iterdir()] == ["old"]


@pytest.mark.parametrize("can_swap", [True, False])
def test_parallel_and_failed_writers_leave_one_whole_folder(tmp_path, monkeypatch, can_swap):
    if not can_swap:
        monkeypatch.setattr("adaptkit.atomic._exchange", lambda *paths: False)

    def write(number):
        with atomic_folder(tmp_path / "model") as temporary:
            for name in "ab":
                (temporary / name).write_text(str(number))

    with ThreadPoolExecutor(4) as workers:
        list(workers.map(write, range(60)))
    with pytest.raises(KeyboardInterrupt), atomic_folder(tmp_path / "model"):
        raise KeyboardInterrupt
    assert [path.name for path in tmp_path.iterdir()] == ["model"]
    assert (tmp_path / "model/a").read_text() == (tmp_path / "model/b").read_text()


def test_impossible_targets_are_refused(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    cases = [
        (atomic_folder, "."),
        (atomic_folder, "file"),
        (atomic_file, "."),
        (atomic_file, "file/a"),
    ]
    for writer, path in cases:
        with pytest.raises(InputError), writer(path):
            pass
    assert (tmp_path / "file").is_file()


def test_cache_folder_follows_the_environment(tmp_path, monkeypatch):
    monkeypatch.setenv("ADAPTKIT_CACHE", str(tmp_path))
    assert cache_folder() == tmp_path


@given(st.sets(st.text("a./%2EF \\", max_size=4) | st.text() | st.text("é", min_size=150)))
def test_safe_names_are_distinct_plain_names(texts):
    names = {safe_name(text) for text in texts}
    assert len(names) == len(texts)
    for name in names:
        assert 0 < len(name.encode()) <= 200
        assert name[0] != "." and not {"/", "\\", "\0"} & set(name)


def test_ordinary_names_stay():
    for name in ("an251-fash-b", "Zoë (2)", "говорящий_1", "a.b", "console"):
        assert safe_name(name) == name
    assert safe_name("NUL") != "NUL"
