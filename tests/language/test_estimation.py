import gzip
import itertools
import math

import numpy as np
import pytest

from adaptkit.data import write_manifest
from adaptkit.errors import InputError
from adaptkit.language import Lexicon, estimate_arpa, read_grammar


def drawn(count, words="abcdef", seed=0):
    """Sentences from a Markov chain, so that some n-grams matter more than others."""
    generator = np.random.default_rng(seed)
    chain = generator.dirichlet(np.full(len(words), 0.3), len(words))
    sentences = []
    for length in generator.integers(1, 8, count):
        states = [generator.integers(len(words))]
        while len(states) < length:
            states.append(generator.choice(len(words), p=chain[states[-1]]))
        sentences.append(" ".join(words[state] for state in states))
    return sentences


class Tables:
    """An ARPA file as two dictionaries, and the back-off rule."""

    def __init__(self, path):
        rows = [line.split("\t") for line in path.read_text("utf-8").split("\n") if "\t" in line]
        self.listed = {tuple(row[1].split()): 10 ** float(row[0]) for row in rows}
        self.back_offs = {tuple(row[1].split()): 10 ** float(row[2]) for row in rows if row[2:]}
        self.words = [ngram[0] for ngram in self.listed if len(ngram) == 1]

    def probability(self, history, word):
        if (*history, word) in self.listed:
            return self.listed[(*history, word)]
        return self.back_offs.get(history, 1) * self.probability(history[1:], word)

    def after(self, history):
        return np.array([self.probability(history, word) for word in self.words])


@pytest.fixture
def out(tmp_path):
    return tmp_path / "lm.arpa"


def test_a_worked_example(out):
    # a, b and </s> follow 1, 1 and 2 different words. So Y is 1/2 for the unigrams, and 3/5
    # for the bigrams, of which three occur once and one twice. Each discount is then Y.
    estimate_arpa(["a b", "a"], out, 2, prune=0)
    tables = Tables(out)
    uniform = (3 * 0.5 / 4) / 4
    assert tables.listed["<unk>",] == pytest.approx(uniform, 1e-5)
    assert tables.listed["b",] == pytest.approx(0.5 / 4 + uniform, 1e-5)
    assert tables.listed["a", "b"] == pytest.approx(0.4 / 2 + 0.6 * (0.5 / 4 + uniform), 1e-5)
    assert tables.back_offs["a",] == pytest.approx(0.6, 1e-5)


@pytest.mark.parametrize("prune", [0, 1e-3, 1e-2, 100])
@pytest.mark.parametrize(
    "text", [drawn(200), ["a"], ["a b"] * 9, ["a a <unk> a", "a"]], ids=lambda text: len(text)
)
@pytest.mark.parametrize("order", [1, 2, 4])
def test_every_history_sums_to_one(out, order, text, prune):
    made = estimate_arpa(text, out, order, prune=prune)
    tables = Tables(out)
    assert len(tables.listed) == sum(made.ngrams)
    for history in [(), *tables.listed]:
        assert tables.after(history).sum() == pytest.approx(1, abs=1e-5)
        assert len(history) < 2 or {history[1:], history[:-1]} <= tables.listed.keys()


@pytest.mark.parametrize("order", [2, 3])
def test_pruning_drops_what_changes_the_model_least(out, order):
    text, threshold = drawn(200), 1e-3
    estimate_arpa(text, out, order, prune=0)
    full = Tables(out)
    padded = [("<s>", *sentence.split(), "</s>") for sentence in text]
    histories = [s[i : i + order - 1] for s in padded for i in range(len(s))]
    candidates, wanted = [ngram for ngram in full.listed if len(ngram) == order], set()
    for ngram in candidates:
        history = ngram[:-1]
        before, lower = full.after(history), full.after(history[1:])
        own = np.array([(*history, w) in full.listed and w != ngram[-1] for w in full.words])
        after = np.where(own, before, lower * before[~own].sum() / lower[~own].sum())
        share = histories.count(history) / sum(len(s) - 1 for s in padded)
        if math.expm1(share * before @ np.log(before / after)) >= threshold:
            wanted.add(ngram)
    estimate_arpa(text, out, order, prune=threshold)
    assert {ngram for ngram in Tables(out).listed if len(ngram) == order} == wanted
    assert 0 < len(wanted) < len(candidates)


@pytest.mark.parametrize(("order", "prune"), [(1, 0), (3, 0), (3, 1e-3), (5, 1e-4)])
def test_perplexity_is_that_of_the_grammar_of_the_other_sentences(out, order, prune):
    text = drawn(200)
    made = estimate_arpa(text, out, order, prune=prune)
    estimate_arpa([s for n, s in enumerate(text, 1) if n % 10], out, order, prune=prune)
    grammar, held = read_grammar(out), [sentence.split() for sentence in text[9::10]]
    total = sum(map(grammar.log_probability, held))
    assert (made.held_out_words, made.unknown_words) == (sum(map(len, held)), 0)
    assert made.perplexity == pytest.approx(math.exp(-total / (made.held_out_words + 20)), 1e-5)


def test_unknown_held_out_words_are_not_scored_but_are_written(out):
    text = ["a b", *drawn(8), "a new b"]
    made = estimate_arpa(text, out)
    assert "new" in Tables(out).words
    estimate_arpa(text[:9], out)
    scored = [(("<s>",), "a"), ((), "b"), (("b",), "</s>")]
    product = math.prod(itertools.starmap(Tables(out).probability, scored))
    assert (made.held_out_words, made.unknown_words) == (3, 1)
    assert made.perplexity == pytest.approx(product ** (-1 / 3), 1e-5)


def test_words_are_split_and_merged_as_in_transcripts(out):
    made = estimate_arpa(["<s> The cat,the ÉTÉ </s>", "...", "“the” été; été—don’t <UNK>"], out)
    assert Tables(out).words == ["<s>", "</s>", "<unk>", "cat", "don’t", "the", "été"]
    assert (made.sentences, made.words) == (2, 9)


def test_a_lexicon_fixes_the_vocabulary(out, caplog):
    lexicon = Lexicon.whole_words(["A", "B", "UNSAID", "<sil>", "</s>", "<UNK>"])
    made = estimate_arpa(["a b zebra", "b unsaid zebra"], out, lexicon=lexicon)
    assert made.unknown_words == 1 and "2 time(s) and count as <unk>: zebra" in caplog.text
    estimate_arpa(["a b zebra"], out, lexicon=lexicon)
    assert Tables(out).words == ["<s>", "</s>", "<unk>", "A", "B", "UNSAID"]
    assert read_grammar(out).log_probability(["UNSAID"]) > -10
    with pytest.raises(InputError, match="no word of the lexicon"):
        estimate_arpa(["zebra"], out, lexicon=lexicon)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("s.txt", "a b\n\nb c\n"),
        ("s.en", "\ufeffa b\r\nb c"),
        ("s.csv", "audio,text\ngone.wav,a b\nlost.wav,b c\n"),
        ("s.txt", "id\ttext\n1\ta b\n2\tb c\n"),
        ("s.txt", "a b (one)\nb c (two)\n"),
        ("text", "one a b\ntwo b c\n"),
        ("7-9.trans.txt", "7-9-0 a b\n7-9-1 b c\n"),
    ],
)
def test_every_form_of_text_gives_the_same_model(tmp_path, out, name, text):
    (tmp_path / name).write_bytes(text.encode())
    estimate_arpa(tmp_path / name, tmp_path / "lm.arpa.gz")
    estimate_arpa(["a b", "b c"], out)
    assert gzip.decompress((tmp_path / "lm.arpa.gz").read_bytes()) == out.read_bytes()


def test_a_corpus_gives_the_same_as_its_manifest(tmp_path, out, digits):
    write_manifest(digits.test, tmp_path / "test.csv")
    assert estimate_arpa(digits.test, out) == estimate_arpa(tmp_path / "test.csv", out)
    with pytest.raises(InputError, match="would destroy"):
        estimate_arpa(tmp_path / "test.csv", tmp_path / "test.csv")
