"""``adaptkit adapt``."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from adaptkit import processes
from adaptkit.adaptation import Adaptation
from adaptkit.cli.console import show
from adaptkit.cli.loading import Additions, open_profiles, open_recognizer
from adaptkit.cli.sharing import collected, own_share
from adaptkit.data import read_corpus
from adaptkit.errors import InputError, MissingTranscriptError
from adaptkit.models import Profile, save_profiles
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
    try:
        corpus = read_corpus(data, need_text=supervised, encoding=encoding)
    except MissingTranscriptError as error:
        raise InputError(f"{error} Or adapt without them: supervised=false.") from None
    transcribed, guesses = corpus if supervised else None, out / "guesses.txt"
    additions = Additions(extra_lexicon, guess_unknown, guesses, transcribed, skip_unknown)
    device = str(processes.join(device))
    recognizer = open_recognizer(model, lexicon, grammar, encoding, allow, device, additions)
    if supervised:
        aligner = Aligner(recognizer)
        share = aligner.sentences(own_share(aligner.usable(corpus, skip_unknown), True))
    else:
        share = own_share(corpus, True)
    made = method.adapt(recognizer, share, open_profiles(profiles), supervised=supervised)
    made = collected({name: _on_host(each) for name, each in made.items()}, corpus.speakers)
    if processes.rank():
        return {}
    save_profiles(made, out)
    show(*made.values(), f"Saved {len(made)} profile(s) in {out}.")
    frames = sum(profile.frames for profile in made.values())
    if not frames:
        raise InputError(f"Nothing in {data} could be used, so the profiles change nothing.")
    return {"frames": frames}


def _on_host(profile: Profile) -> Profile:
    changes, state = (
        {k: v.cpu() for k, v in part.items()} for part in (profile.changes, profile.state)
    )
    return replace(profile, changes=changes, state=state)
