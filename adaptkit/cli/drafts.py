"""What ``draft=`` does for the commands that take it."""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import replace

from adaptkit import processes
from adaptkit.cli.console import progress_lines
from adaptkit.cli.loading import ModelSettings
from adaptkit.data import Corpus
from adaptkit.data.formats.entries import some
from adaptkit.drafting import Draft, Drafter, Whisper, sure_sentences
from adaptkit.errors import InputError
from adaptkit.language.spoken.word_list import WordList
from adaptkit.models import Profile
from adaptkit.recognition import Recognizer

logger = logging.getLogger(__name__)


def apart(corpus: Corpus) -> tuple[Corpus, Corpus]:
    """The utterances that have a transcript, and those that need a draft."""
    own = corpus.filter(lambda utterance: utterance.words is not None)
    if own and len(own) < len(corpus):
        logger.info("%d utterance(s) have a transcript, and get no draft.", len(own))
    return own, corpus.filter(lambda utterance: utterance.words is None)


def drafted(
    model: ModelSettings,
    recognizer: Recognizer,
    speech: Corpus,
    profiles: Mapping[str, Profile] | None = None,
    refine: bool = False,
    listed: Mapping[str, list[str]] | None = None,
) -> tuple[dict[str, Draft], Recognizer]:
    """The drafts, and the recogniser with their words."""
    if not speech:
        return {}, recognizer
    whisper, language = _whisper(model, listed or ())
    if listed:  # The timing goes by how they sound.
        widened = recognizer.model.adapted({})
        widened.lexicon = WordList(listed, widened.lexicon).lexicon
        recognizer = recognizer.using(widened)
    drafter = Drafter(whisper, recognizer, language, refine)
    with progress_lines():
        drafts = drafter.draft(speech, profiles)
    _report(drafts)
    return drafts, drafter.recognizer


def transcribed(speech: Corpus, drafts: Mapping[str, Draft]) -> Corpus:
    """With the drafts as transcripts."""
    return Corpus(
        replace(u, words=str(drafts[u.id])) if u.id in drafts else u  # type: ignore[arg-type]
        for u in speech
    )


def labelled(
    model: ModelSettings,
    recognizer: Recognizer | None,
    speech: Corpus,
    profiles: Mapping[str, Profile] | None = None,
) -> tuple[Corpus, Recognizer | None]:
    """The sentences whose drafts can be trusted, and the recogniser with their words."""
    if not speech:
        return speech, recognizer
    if recognizer is None:
        whisper, language = _whisper(model)
        with progress_lines():
            sentences = sure_sentences(whisper, speech, language)
    else:
        drafts, recognizer = drafted(model, recognizer, speech, profiles)
        sentences = Corpus(part for draft in drafts.values() for part in draft.sentences)
    minutes = sentences.seconds / 60, speech.seconds / 60
    logger.info("The drafts are trusted for %.1f of %.1f min.", *minutes)
    return sentences, recognizer


def _whisper(model: ModelSettings, words: Iterable[str] = ()) -> tuple[Whisper, str | None]:
    if model.draft is None:
        raise InputError("draft needs a path.")
    whisper = Whisper(model.draft, processes.join(model.device), words=words)
    only_adapter = model.model and model.adapter and model.adapter not in whisper.languages
    return whisper, None if only_adapter else model.language


def _report(drafts: Mapping[str, Draft]) -> None:
    if dropped := [f"{name}: {' '.join(d.dropped[:8])}" for name, d in drafts.items() if d.dropped]:
        count = sum(len(draft.dropped) for draft in drafts.values())
        logger.warning(
            "Dropped %d word(s) that the sound does not support. %s", count, some(dropped)
        )
    gaps = [(name, gap) for name, draft in drafts.items() for gap in draft.gaps]
    if places := [f"{n} from {g.start_seconds:.1f} to {g.end_seconds:.1f} s" for n, g in gaps]:
        logger.warning("Whisper gave no words for what may be speech: %s.", some(places))
    if empty := [name for name, draft in drafts.items() if not draft]:
        logger.warning("%d utterance(s) get no words: %s.", len(empty), some(empty))
