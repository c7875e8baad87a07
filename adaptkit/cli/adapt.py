"""``adaptkit adapt``."""

from dataclasses import replace
from pathlib import Path

from adaptkit import processes
from adaptkit.adaptation import Adaptation
from adaptkit.cli.console import progress_lines, show
from adaptkit.cli.drafts import apart, labelled
from adaptkit.cli.loading import DataSettings, ModelSettings, WordSettings
from adaptkit.cli.profile_folder import ProfileFolder
from adaptkit.cli.sharing import collected, own_share
from adaptkit.data import Corpus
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
        speech = data.read(need_text=supervised and model.draft is None)
    except MissingTranscriptError as error:
        raise InputError(f"{error} Or adapt without them: supervised=false.") from None
    corpus, earlier = speech.corpus, speech.profiles or {}
    written, bare = apart(corpus) if supervised else (Corpus(), corpus)
    recognizer = words.recognizer(
        model.open(), out / "guesses.txt", written if supervised else None
    )
    aligner, known = Aligner(recognizer, any_word=not words.skip_unknown), speech.profiles
    share = own_share(aligner.usable(written, words.skip_unknown) + bare, True)
    if supervised or model.draft:
        own = {utterance.id for utterance in share}
        written, bare = (part.filter(lambda u: u.id in own) for part in (written, bare))
        sentences, wider = labelled(model, recognizer, bare, known)
        share, recognizer = aligner.sentences(written) + sentences, wider or recognizer
    with progress_lines():
        made = method.adapt(recognizer, share, earlier, supervised=supervised or bool(model.draft))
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
