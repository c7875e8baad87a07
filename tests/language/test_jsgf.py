import contextlib
import itertools
import math
from unittest import mock

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from adaptkit.errors import InputError
from adaptkit.language import read_grammar
from adaptkit.language.grammars.jsgf import parse_jsgf

SAMPLE = """#JSGF V1.0;
grammar org.home.lights;
/** Switches. @example turn on */
public <order> = [please] <lights.verb> {a tag; \\} } ("hall light" | "\\+")+; // any
public <stop> = stop <NULL> | <VOID> never;
<verb> = /3/ on | /1.0f/ off | /0/ dim;
"""
LONGEST = 4
SENTENCES = [s for size in range(LONGEST + 1) for s in itertools.product("ab", repeat=size)]


def accepted(grammar, sentences=SENTENCES):
    scores = {sentence: grammar.log_probability(sentence) for sentence in sentences}
    return {sentence: score for sentence, score in scores.items() if score > -math.inf}


def test_every_construct():
    grammar = parse_jsgf(SAMPLE, "sample", 3)
    assert grammar.words == ("+", "hall", "light", "off", "on", "please", "stop")
    for sentence, probability in [
        ("stop", 1 / 2 * 1 / 2),
        ("please on hall light", 1 / 2 * 3 / 4 * 1 / 2),
        ("off + hall light", 1 / 2 * 1 / 4 * 1 / 4),
        ("on", 0),
    ]:
        assert math.exp(grammar.log_probability(sentence.split())) == pytest.approx(probability)


def spell(tree):
    if isinstance(tree, str):
        return tree
    form, *parts = tree
    return form.format(*map(spell, parts))


def derive(tree, rules):
    """The short sentences of an expansion with their best weights, straight from its meaning."""

    def either(*languages):
        return dict(
            sorted((item for part in languages for item in part.items()), key=lambda i: i[1])
        )

    def join(left, right):
        pairs = itertools.product(left.items(), right.items())
        return either(*({a + b: x + y} for (a, x), (b, y) in pairs if len(a + b) <= LONGEST))

    if isinstance(tree, str):
        return {"<NULL>": {(): 0.0}, "<VOID>": {}, **rules}.get(tree, {(tree,): 0.0})
    form, first, *rest = tree[0], *(derive(part, rules) for part in tree[1:])
    if form == "({} {})":
        return join(first, rest[0])
    if form == "(/1/ {} | /3/ {})":
        return either(join({(): math.log(0.25)}, first), join({(): math.log(0.75)}, rest[0]))
    result = first
    for _ in range(0 if form == "[{}]" else LONGEST):
        result = either(result, join(result, first))
    return result if form == "{}+" else either(result, {(): 0.0})


trees = st.recursive(
    st.sampled_from(["a", "b", "<x>", "<y>", "a", "b", "<NULL>", "<VOID>"]),
    lambda parts: st.one_of(
        st.tuples(st.just("({} {})"), parts, parts),
        st.tuples(st.just("(/1/ {} | /3/ {})"), parts, parts),
        st.tuples(st.sampled_from(["[{}]", "{}*", "{}+"]), parts),
    ),
    max_leaves=4,
)


@settings(max_examples=120)
@given(trees, trees)
def test_drawn_grammars_accept_exactly_their_sentences(x, y):
    bodies = {"<x>": ("(/1/ {} | /3/ {})", "a", x), "<y>": ("(/1/ {} | /3/ {})", y, "b")}
    rules, previous = {name: {} for name in bodies}, None
    while rules != previous:
        rules, previous = {name: derive(body, rules) for name, body in bodies.items()}, rules
    text = f"public <x> = {spell(bodies['<x>'])}; <y> = {spell(bodies['<y>'])};"
    # Each level of nesting adds a word, and may pass through both rules to do so.
    try:
        with mock.patch("adaptkit.language.grammars.jsgf.MAX_ARCS", 5000):
            grammar = parse_jsgf(text, "drawn", 2 * LONGEST)
    except InputError:
        # Too large to unroll quickly, but a shallow form must still accept nothing wrong.
        assert accepted(parse_jsgf(text, "drawn", 1)).keys() <= rules["<x>"].keys()
    else:
        assert accepted(grammar) == pytest.approx(rules["<x>"])


@pytest.mark.parametrize(
    ("rules", "sentence"),
    [
        ("<x> = a <x> | b;", "a" * 50 + "b"),
        ("<x> = <x> a | b;", "b" + "a" * 50),
        ("<x> = <x> b <x> | a;", "ab" * 50 + "a"),
        ("<x> = a <y> | a; <y> = b <x>;", "ab" * 50 + "a"),
        ("<x> = <y> a | a; <y> = <x> b;", "ab" * 50 + "a"),
    ],
)
def test_left_and_right_recursion_have_no_limit(rules, sentence, caplog):
    grammar = parse_jsgf("public " + rules, "rules", 0)
    assert list(accepted(grammar, [sentence, sentence + "b"])) == [sentence]
    assert not caplog.text


def test_centre_recursion_stops_at_the_stated_depth(caplog):
    grammar = parse_jsgf("public <x> = a [<x>] b;", "rules", 2)
    sentences = ["a" * left + "b" * right for left in range(6) for right in range(6)]
    assert list(accepted(grammar, sentences)) == ["ab", "aabb", "aaabbb"]
    assert "<x> is unrolled to a depth of 2" in caplog.text


def test_a_long_chain_of_rules_needs_no_stack():
    rules = "".join(f"<r{i}> = a <r{i + 1}>;" for i in range(1200))
    assert len(parse_jsgf(f"public {rules} <r1200> = b;", "rules", 3).arcs) == 1201


DOUBLING = "".join(f"<r{i}> = <r{i + 1}> <r{i + 1}>;" for i in range(60))


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ("public <x> = a\n<y> = b;", "line 3: unexpected '='"),
        ("public <x> = (a | b;", "line 2: unexpected ';'"),
        ("public <x> = a", "line 2: unexpected end of file"),
        ('public <x> = "a;', "line 2: unexpected '\"'"),
        ("public <x> = a\n<y>;", "line 3: <y> is not defined"),
        ("public <x> = a;\n<x> = b;", "line 3: <x> is already defined"),
        ("public <x> = /1/ a |\nb;", "line 3: an alternative has no weight"),
        ("public <x> = /0,5/ a | /1/ b;", "line 2: /0,5/ is no weight"),
        ("import <other.*>;", "line 2: no grammar 'other' is found"),
        ("<x> = a;", "no public rule"),
        ("public <x> = a <x>;", "allows no sentence"),
        pytest.param(f"public <x> = {'[' * 2000}a{']' * 2000};", "line 2: .* nests", id="deep"),
        pytest.param(f"public {DOUBLING} <r60> = a;", "line 2: <r0> expands to over", id="large"),
    ],
)
def test_a_fault_is_named(rules, message):
    with pytest.raises(InputError, match=message):
        parse_jsgf("#JSGF V1.0;\n" + rules, "rules", 3)


@given(st.integers(0, len(SAMPLE)), st.integers(0, 9), st.text('<>()[]{}/*+|;="\\a\n', max_size=4))
def test_damage_gives_a_grammar_or_a_message(position, length, text):
    with contextlib.suppress(InputError):
        assert parse_jsgf(SAMPLE[:position] + text + SAMPLE[position + length :], "rules", 2).words


@pytest.mark.parametrize("encoding", ["iso8859-5", "utf-8", "utf-16"])
def test_the_header_names_the_code_page(tmp_path, encoding):
    text = "#JSGF V1.0 ISO8859-5 ru;\ngrammar g;\npublic <ответ> = да | нет;"
    (tmp_path / "g.gram").write_text(text, encoding)
    assert read_grammar(tmp_path / "g.gram").words == ("да", "нет")


IMPORTED = {
    "com/acme/polite.gram": "grammar com.acme.polite; import <digits.digit>; <word> = please; "
    "public <ask> = <word> | <digit>; public <end> = thanks;",
    "digits.jsgf": "import <com.acme.polite.end>; <word> = zwölf; public <digit> = <word> [<end>]; "
    "public <ask> = what;",
}


@pytest.fixture
def importing(tmp_path):
    for name, text in IMPORTED.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"#JSGF V1.0 ISO8859-1;\n{text}", "latin-1")

    def read(text):
        (tmp_path / "main.gram").write_text(f"#JSGF V1.0;\n{text}")
        return read_grammar(tmp_path / "main.gram")

    return read


@pytest.mark.parametrize(
    "text",
    [
        "import <com.acme.polite.*>; <word> = go; public <s> = <ask> <word>;",
        "import <com.acme.polite.ask>; import <digits.*>; public <s> = <polite.ask> go;",
        "import <com.acme.polite.*>; <end> = go; public <s> = <ask> <end>;",
        "public <s> = <com.acme.polite.ask> go;",
    ],
)
def test_imports_come_from_files_beside_the_grammar(importing, text):
    grammar = importing(text)
    strings = (own for n in range(4) for own in itertools.product(grammar.words, repeat=n))
    accepted = {" ".join(own) for own in strings if grammar.log_probability(own) > -math.inf}
    assert accepted == {"please go", "zwölf go", "zwölf thanks go"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("import <digits.word>; public <s> = a;", r"digits\.jsgf has no public rule <word>"),
        ("import <digits.*>; public <s> = <word>;", "<word> is not defined"),
        ("import <digits.*>; import <com.acme.polite.*>; public <s> = <ask>;", "several imports"),
        ("import <../digits.*>; public <s> = a;", "no grammar"),
    ],
)
def test_a_wrong_import_is_named(importing, text, message):
    with pytest.raises(InputError, match=rf"main\.gram, line 2: .*{message}"):
        importing(text)


@given(st.text("ab.*<>/ ;", max_size=8), st.sampled_from(["digits", "com.acme.polite", ""]))
def test_any_import_gives_a_grammar_or_a_message(importing, text, name):
    with contextlib.suppress(InputError):
        assert importing(f"import <{name}{text}>; public <s> = a [<{name}{text}>];").words
