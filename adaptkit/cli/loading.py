"""The settings that commands share, and the opening of what they name."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from adaptkit import processes
from adaptkit.cli.settings import Record
from adaptkit.data import Corpus, read_corpus
from adaptkit.data.formats.entries import AUDIO_SUFFIXES, DEFAULT_SPEAKER, some
from adaptkit.errors import InputError
from adaptkit.language import Grammar, Letters, Lexicon, read_grammar, read_lexicon, read_word_list
from adaptkit.language.lexicons.additions import extend_lexicon
from adaptkit.language.spoken.reading_aloud import Reader
from adaptkit.models import AcousticModel, Profile, load_profiles
from adaptkit.models.storage import model_folder
from adaptkit.recognition import Recognizer
from adaptkit.text import fold, split_words

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class ModelSettings(Record):
    """Which model, and where it runs."""

    model: Path | None = None
    allow: Sequence[str] | str = ()
    device: str = "auto"
    language: str | None = None
    precision: str = "float32"
    draft: Path | None = None

    @property
    def adapter(self) -> str | None:
        """MMS names its languages by three letters. Any other name is for the draft."""
        return self.language if self.draft is None or len(self.language or "") == 3 else None

    def open(self) -> AcousticModel:
        if self.model is None:
            raise InputError("model needs a path.")
        if model_folder(self.model).is_file():
            raise InputError(
                f"{self.model} is a file. Give model= the folder that `adaptkit train` wrote."
            )
        allow = [self.allow] if isinstance(self.allow, str) else self.allow
        return AcousticModel.load(
            self.model,
            processes.join(self.device),
            allow,
            language=self.adapter,
            precision=self.precision,
        )


@dataclass(frozen=True)
class WordSettings(Record):
    """What may be said, and how it is pronounced."""

    grammar: Path | None = None
    words: Path | None = None
    lexicon: Path | None = None
    extra_lexicon: Path | None = None
    guess_unknown: bool = False
    skip_unknown: bool = False
    encoding: str | None = None

    def read_grammar(self) -> Grammar | None:
        return read_grammar(self.grammar, self.encoding) if self.grammar else None

    def read_words(self) -> dict[str, list[str]]:
        return read_word_list(self.words, self.encoding) if self.words else {}

    def read_lexicon(self) -> Lexicon | None:
        return read_lexicon(self.lexicon, self.encoding) if self.lexicon else None

    def recognizer(
        self,
        model: AcousticModel,
        guesses: Path,
        transcribed: Corpus | None = None,
        exact: bool = False,
    ) -> Recognizer:
        """Give the model these words, and save in ``guesses`` any that had to be guessed.

        If the transcripts are to be ``exact``, a word of theirs that cannot be guessed is an error.
        """
        saved, grammar = model.lexicon, self.read_grammar()
        lexicon = self.read_lexicon() or saved
        if isinstance(lexicon, Letters) and not lexicon.alphabet:
            lexicon = saved if isinstance(saved, Letters) else Letters(model.units.lengths)
        reader, guessing = Reader(lexicon), self.guess_unknown
        tokens = [token for u in (transcribed or ()) if guessing for token in reader(u)]
        said = [token.label for token in tokens if token.is_unknown_word]
        listed = grammar.words if grammar and guessing else ()
        model.lexicon = extend_lexicon(
            lexicon,
            self.extra_lexicon,
            needed=said if exact and not self.skip_unknown else (),
            wanted=[*said, *(w for w in listed if not (lexicon.find(w) or reader.readings(w)))],
            save_as=None if processes.rank() else guesses,
            units=model.units.lengths,
            encoding=self.encoding,
        )
        recognizer = Recognizer(model, grammar)
        if transcribed is None and grammar is None and model.grammar and model.lexicon is not saved:
            added = {word for word in model.lexicon if not saved.find(word)}
            known = {fold(word) for text in self.read_words() for word in split_words(text)}
            lacking = sorted(added.difference(recognizer.grammar.words))
            if lacking := [word for word in lacking if fold(word) not in known]:
                logger.warning(
                    "The model's default grammar lacks %s, which it will therefore never "
                    "recognise. List them in a file, and give that as words=FILE.",
                    some(lacking),
                )
        return recognizer


@dataclass(frozen=True)
class SearchSettings(Record):
    """How widely to search, and what to give no words for."""

    beam: float | None = None
    max_tokens: int | None = None
    weights: Mapping[str, float | None] = field(default_factory=dict)
    reject: bool = False
    vad: bool = True

    def apply(self, recognizer: Recognizer) -> Recognizer:
        chosen = {name: value for name, value in self.weights.items() if value is not None}
        recognizer.weights, recognizer.beam = recognizer.weights.replace(**chosen), self.beam
        recognizer.max_tokens, recognizer.reject = self.max_tokens, self.reject
        recognizer.vad = self.vad
        return recognizer


@dataclass(frozen=True)
class DataSettings(Record):
    """The speech, whose it is, and what is known of them."""

    data: Path
    speaker: str | None = None
    profiles: Path | None = None
    encoding: str | None = None

    def read(self, need_text: bool) -> "Speech":
        profiles, failures = open_profiles(self.profiles), dict[str, str]()
        corpus = read_corpus(
            self.data,
            need_text=need_text,
            encoding=self.encoding,
            speaker=self.speaker,
            failures=failures,
        )
        if failures:
            logger.warning("Going on without %s, which cannot be read.", some(list(failures)))
        if profiles and self._is_loose(corpus) and corpus.speakers[0] not in profiles:
            if self.profiles and self.profiles.is_file():
                (speaker,) = profiles
                logger.info("Taking the speech to be that of %s, whose profile it is.", speaker)
                corpus = Corpus(replace(utterance, speaker=speaker) for utterance in corpus)
            else:
                logger.info("To use the profile of %s, give speaker=.", some(list(profiles)))
        return Speech(corpus, profiles, failures)

    def _is_loose(self, corpus: Corpus) -> bool:
        """Whether the speaker has a name only for want of one."""
        path = self.data.resolve()
        folder = path.parent if self.data.suffix.lower() in AUDIO_SUFFIXES else path
        return self.speaker is None and corpus.speakers in ((folder.name,), (DEFAULT_SPEAKER,))


@dataclass(frozen=True)
class Speech:
    """The utterances that could be read, their speakers' profiles, and why others could not."""

    corpus: Corpus
    profiles: dict[str, Profile] | None
    failures: dict[str, str]

    def report_failures(self) -> None:
        """Call it last: the command has done all that it could, and still fails."""
        if self.failures:
            count = f"{len(self.failures)} utterance(s) could not be read. The rest are done."
            raise InputError("\n".join([count, *dict.fromkeys(self.failures.values())]))


def open_profiles(folder: Path | None) -> dict[str, Profile] | None:
    if folder is not None and (folder / "model.json").exists():
        raise InputError(f"{folder} is a model. Give profiles= what `adaptkit adapt` wrote.")
    return None if folder is None else load_profiles(folder)


def one_profile(
    folder: Path | None, speaker: str | None, may_be_new: bool
) -> tuple[str, Profile | None]:
    empty = folder and not folder.is_file() and not any(folder.glob("*.safetensors"))
    known = {} if may_be_new and empty else open_profiles(folder) or {}
    if speaker is None and len(known) > 1:
        raise InputError(f"{folder} has profiles of {some(list(known))}. Say which with speaker=.")
    name = next(iter(known), "speaker") if speaker is None else speaker
    if known and name not in known and not may_be_new:
        raise InputError(f"{folder} has no profile of {name}, but of {some(list(known))}.")
    return name, known.get(name)
