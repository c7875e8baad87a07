import adaptkit
from adaptkit.adaptation import MAP
from adaptkit.data import an4, fsdd


def test_an4_with_default_settings(corpora):
    task = an4(corpora / "an4")
    model = adaptkit.train(task.train, adaptkit.read_lexicon(task.lexicon))
    recognizer = adaptkit.Recognizer(model, adaptkit.read_grammar(task.grammar))
    assert adaptkit.score(task.test, recognizer.recognize(task.test)).wer <= 12


def test_map_removes_most_errors_of_an_unseen_speaker(corpora):
    task = fsdd(corpora / "fsdd")
    recognizer = adaptkit.Recognizer(adaptkit.train(task.train))
    before, after = (
        adaptkit.score(task.test, recognizer.recognize(task.test, profiles)).errors
        for profiles in (None, MAP().adapt(recognizer, task.adapt))
    )
    assert after < before / 2  # Pooled over all six speakers, see experiments/duration_map.py.
