"""What the commands that use a model share."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from adaptkit import processes
from adaptkit.data import Corpus
from adaptkit.data.formats.entries import some
from adaptkit.errors import InputError
from adaptkit.language import read_grammar, read_lexicon
from adaptkit.language.lexicons.additions import extend_lexicon
from adaptkit.language.lexicons.reading_aloud import Reader
from adaptkit.models import AcousticModel, Profile, load_profiles
from adaptkit.models.storage import model_folder
from adaptkit.recognition import Recognizer

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Additions:
    """What a command adds to the model's lexicon.

    Attributes:
        extra: The file given as ``extra_lexicon``.
        guess: Whether to guess the unknown words of the grammar and of ``transcribed``.
        save_as: Where the guesses go.
        transcribed: The speech whose transcripts will be used.
        skip: Whether it may lose the utterances with words that cannot be guessed.
    """

    extra: Path | None
    guess: bool
    save_as: Path
    transcribed: Corpus | None = None
    skip: bool = False


def open_model(model: Path, allow: Sequence[str] | str, device: str = "cpu") -> AcousticModel:
    if model_folder(model).is_file():
        raise InputError(f"{model} is a file. Give model= the folder that `adaptkit train` wrote.")
    return AcousticModel.load(model, device, [allow] if isinstance(allow, str) else allow)


def open_recognizer(
    model: Path,
    lexicon: Path | None,
    grammar: Path | None,
    encoding: str | None,
    allow: Sequence[str] | str,
    device: str,
    additions: Additions | None = None,
) -> Recognizer:
    loaded = open_model(model, allow, device)
    own = loaded.lexicon
    if lexicon is not None:
        loaded.lexicon = read_lexicon(lexicon, encoding)
    language = None if grammar is None else read_grammar(grammar, encoding)
    if additions is not None:
        spoken = Reader(loaded.lexicon).spoken(additions.transcribed or ())
        said = [word for utterance in spoken for word in utterance.words or ()]
        loaded.lexicon = extend_lexicon(
            loaded.lexicon,
            additions.extra,
            needed=said if additions.guess and not additions.skip else (),
            wanted=[*said, *(language.words if language else ())] if additions.guess else (),
            save_as=None if processes.rank() else additions.save_as,
            units=loaded.units.lengths,
            encoding=encoding,
        )
    recognizer = Recognizer(loaded, language)
    recognizes = additions is None or additions.transcribed is None
    if recognizes and language is None and loaded.grammar and loaded.lexicon is not own:
        _warn_of_unreachable([word for word in loaded.lexicon if not own.find(word)], recognizer)
    return recognizer


def set_search(
    recognizer: Recognizer,
    weights: Mapping[str, float | None],
    beam: float | None,
    max_tokens: int | None,
    reject: bool,
    vad: bool,
) -> None:
    chosen = {name: value for name, value in weights.items() if value is not None}
    recognizer.weights, recognizer.beam = recognizer.weights.replace(**chosen), beam
    recognizer.max_tokens, recognizer.reject, recognizer.vad = max_tokens, reject, vad


def _warn_of_unreachable(added: Sequence[str], recognizer: Recognizer) -> None:
    if lacking := sorted(set(added).difference(recognizer.grammar.words)):
        logger.warning(
            "The model's default grammar lacks %s, which it will therefore never recognise. "
            "Give grammar=FILE, such as one that `adaptkit lm` makes from your own text.",
            some(lacking),
        )


def open_profiles(folder: Path | None) -> dict[str, Profile] | None:
    if folder is not None and (folder / "model.json").exists():
        raise InputError(f"{folder} is a model. Give profiles= what `adaptkit adapt` wrote.")
    return None if folder is None else load_profiles(folder)
