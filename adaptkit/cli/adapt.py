"""``adaptkit adapt``."""

from dataclasses import replace
from pathlib import Path

from adaptkit import processes
from adaptkit.adaptation import Adaptation
from adaptkit.cli.console import progress_lines, show
from adaptkit.cli.loading import DataSettings, ModelSettings, WordSettings
from adaptkit.cli.profile_folder import ProfileFolder
from adaptkit.cli.sharing import collected, own_share
from adaptkit.errors import InputError, MissingTranscriptError
from adaptkit.models import Profile
from adaptkit.recognition import Aligner


def adapt(
    model: ModelSettings,
    words: WordSettings,
    data: DataSettings,
    out: Path,
    method: Adaptation,
    supervised: bool,
) -> dict[str, float]:
    folder = ProfileFolder(out, data.profiles)
    try:
        speech = data.read(need_text=supervised)
    except MissingTranscriptError as error:
        raise InputError(f"{error} Or adapt without them: supervised=false.") from None
    corpus, earlier = speech.corpus, speech.profiles or {}
    recognizer = words.recognizer(model.open(), out / "guesses.txt", corpus if supervised else None)
    if supervised:
        aligner = Aligner(recognizer)
        share = aligner.sentences(own_share(aligner.usable(corpus, words.skip_unknown), True))
    else:
        share = own_share(corpus, True)
    with progress_lines():
        made = method.adapt(recognizer, share, earlier, supervised=supervised)
    made = collected({name: _on_host(profile) for name, profile in made.items()}, corpus.speakers)
    if processes.rank():
        return {}
    show(*made.values())
    if not (frames := sum(profile.frames for profile in made.values())):
        raise InputError(f"Nothing in {data.data} could be used, so no profile is changed.")
    before = {name: profile.frames for name, profile in earlier.items()}
    saved = folder.save(made, [name for name in made if made[name].frames == before.get(name, 0)])
    show(f"Saved {saved} profile(s) in {out}.")
    speech.report_failures()
    return {"frames": frames}


def _on_host(profile: Profile) -> Profile:
    changes, state = (
        {k: v.cpu() for k, v in part.items()} for part in (profile.changes, profile.state)
    )
    return replace(profile, changes=changes, state=state)
