import os
import pickle
from concurrent.futures import ThreadPoolExecutor
from random import Random

import pytest

from adaptkit.language import read_grammar
from adaptkit.language.grammars import grammar_files
from adaptkit.language.ngrams import ngram_cache
from adaptkit.language.ngrams.arpa import parse_arpa, read_arpa
from tests.language.drawn_models import draw_model

TEXT = draw_model(Random(0), 3, "abé").text


@pytest.fixture
def source(tmp_path, monkeypatch):
    monkeypatch.setenv("ADAPTKIT_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(ngram_cache, "MIN_NGRAMS", 0)
    (tmp_path / "model").write_text(TEXT, "utf-8")
    return tmp_path / "model"


@pytest.fixture
def parses(monkeypatch):
    """Grows by one item each time that a file is parsed."""
    calls = []

    def counted(*arguments):
        calls.append(arguments)
        return read_arpa(*arguments)

    monkeypatch.setattr(grammar_files, "read_arpa", counted)
    return calls


def entries(source):
    return list(source.parent.glob("cache/ngrams/*"))


def test_a_second_load_is_mapped_from_the_cache(source, parses):
    first, second = read_grammar(source), read_grammar(source)
    assert len(parses) == 1
    assert first == second == pickle.loads(pickle.dumps(second)) == parse_arpa(TEXT, "model")
    assert second.automaton.labels.flags.aligned and not second.automaton.labels.flags.writeable


def test_a_small_model_is_not_cached(source, monkeypatch):
    monkeypatch.setattr(ngram_cache, "MIN_NGRAMS", 1000)
    read_grammar(source)
    assert not entries(source)


def test_damage_anywhere_is_repaired(source):
    expected = parse_arpa(TEXT, "model")
    read_grammar(source)
    (entry,) = entries(source)
    whole = entry.read_bytes()
    versions = [whole + b"\0", *(whole[:size] for size in (0, 30, 200, len(whole) - 4))]
    versions += [
        whole[:k] + bytes([whole[k] ^ 1]) + whole[k + 1 :] for k in range(0, len(whole), 23)
    ]
    for version in versions:
        entry.unlink()
        entry.write_bytes(version)
        assert read_grammar(source) == expected
        assert entry.read_bytes() == whole


def test_a_change_that_keeps_the_size_and_time_is_noticed(source):
    read_grammar(source)
    status = source.stat()
    source.write_text(TEXT.replace("é", "ü"), "utf-8")
    os.utime(source, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert read_grammar(source).words == ("a", "b", "ü")
    assert len(entries(source)) == 1


def test_a_file_replaced_while_it_is_read_is_not_cached(source, monkeypatch):
    def interrupted(*arguments):
        result = read_arpa(*arguments)
        source.write_text(TEXT.replace("é", "other"), "utf-8")
        return result

    monkeypatch.setattr(grammar_files, "read_arpa", interrupted)
    read_grammar(source)
    assert "other" in read_grammar(source).words


def test_another_encoding_or_format_is_read_again(source, parses, monkeypatch):
    source.write_text(TEXT, "cp1252")
    assert "é" in read_grammar(source, "cp1252").words
    assert "й" in read_grammar(source, "cp1251").words
    monkeypatch.setattr(ngram_cache, "FORMAT", ngram_cache.FORMAT + 1)
    read_grammar(source, "cp1251")
    assert len(parses) == 3


def test_warnings_are_repeated(source, parses, caplog):
    source.write_text(TEXT.replace("</s>", "stop"), "utf-8")
    read_grammar(source)
    read_grammar(source)
    assert len(parses) == 1
    assert caplog.text.count(f"{source} has no </s>") == 2


def test_an_unwritable_cache_only_warns(source, caplog):
    (source.parent / "cache").touch()
    assert read_grammar(source) == parse_arpa(TEXT, "model")
    assert "cannot be cached" in caplog.text


def test_parallel_jobs_leave_one_entry(source):
    with ThreadPoolExecutor(4) as workers:
        assert set(workers.map(read_grammar, [source] * 12)) == {parse_arpa(TEXT, "model")}
    assert len(entries(source)) == 1
