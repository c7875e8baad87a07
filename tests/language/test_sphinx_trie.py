import math
import random

import pytest

from adaptkit import InputError
from adaptkit.language import estimate_arpa, read_grammar

pocketsphinx = pytest.importorskip("pocketsphinx")

WORDS = ["red", "green", "blue", "grey", "café", "it's"]


def written(folder, order):
    """A drawn model as ARPA, and as PocketSphinx itself writes it."""
    draw = random.Random(order)
    lines = [" ".join(draw.choices(WORDS, k=draw.randint(1, 6))) for _ in range(40)]
    estimate_arpa(lines, folder / "model.arpa", order=order)
    model = pocketsphinx.NGramModel.readfile(str(folder / "model.arpa"))
    model.write(str(folder / "model.lm.bin"), pocketsphinx.NGramModel.str_to_type("bin"))
    return folder / "model.arpa", folder / "model.lm.bin"


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_a_binary_model_scores_as_its_arpa_file_does(tmp_path, order):
    text, binary = map(read_grammar, written(tmp_path, order))
    draw = random.Random(0)
    for _ in range(50):
        sentence = draw.choices(WORDS, k=draw.randint(1, 7))
        expected = text.log_probability(sentence)
        assert math.isfinite(expected)
        assert binary.log_probability(sentence) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("kept", [25, 300_000, -3])
def test_a_file_that_is_cut_short_is_refused_by_name(tmp_path, kept):
    _, path = written(tmp_path, 3)
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(InputError, match=r"model.lm.bin .* cut short"):
        read_grammar(path)
