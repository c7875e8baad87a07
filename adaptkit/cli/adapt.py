"""``adaptkit adapt``."""

from collections.abc import Sequence
from pathlib import Path

from adaptkit.adaptation import Adaptation
from adaptkit.cli.console import show
from adaptkit.cli.loading import Additions, open_profiles, open_recognizer
from adaptkit.data import read_corpus
from adaptkit.errors import InputError
from adaptkit.models import save_profiles
from adaptkit.recognition import Aligner


def adapt(
    model: Path,
    data: Path,
    out: Path,
    method: Adaptation,
    supervised: bool,
    grammar: Path | None,
    profiles: Path | None,
    lexicon: Path | None,
    skip_unknown: bool,
    encoding: str | None,
    allow: Sequence[str],
    device: str,
    guess_unknown: bool = False,
    extra_lexicon: Path | None = None,
) -> dict[str, float]:
    if (out / "model.json").exists():
        raise InputError(f"{out} is a model. Name another folder for the profiles.")
    corpus = read_corpus(data, need_text=supervised, encoding=encoding)
    transcribed, guesses = corpus if supervised else None, out / "guesses.txt"
    additions = Additions(extra_lexicon, guess_unknown, guesses, transcribed, skip_unknown)
    recognizer = open_recognizer(model, lexicon, grammar, encoding, allow, device, additions)
    if supervised:
        aligner = Aligner(recognizer)
        corpus = aligner.sentences(aligner.usable(corpus, skip_unknown))
    made = method.adapt(recognizer, corpus, open_profiles(profiles), supervised=supervised)
    save_profiles(made, out)
    show(*made.values(), f"Saved {len(made)} profile(s) in {out}.")
    frames = sum(profile.frames for profile in made.values())
    if not frames:
        raise InputError(f"Nothing in {data} could be used, so the profiles change nothing.")
    return {"frames": frames}
