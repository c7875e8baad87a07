"""Running a recipe: checking its input, resuming its checkpoints and saving its model."""

import copy
import hashlib
import logging
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from adaptkit import processes
from adaptkit.checks import check_count
from adaptkit.data import Corpus, Utterance
from adaptkit.data.formats.entries import some
from adaptkit.devices import deterministic_algorithms
from adaptkit.errors import InputError, TrainingError
from adaptkit.features import FeatureExtractor
from adaptkit.files import atomic_file
from adaptkit.language import Grammar, Letters, Lexicon, NGram, check_vocabulary
from adaptkit.language.lexicons.additions import extend_lexicon
from adaptkit.models import AcousticModel
from adaptkit.models.storage import check_model_destination
from adaptkit.training import metrics
from adaptkit.training.recipes.adapters import AdapterRecipe
from adaptkit.training.recipes.further import FurtherRecipe
from adaptkit.training.recipes.gmm import GMMRecipe
from adaptkit.training.recipes.hybrid import HybridRecipe
from adaptkit.training.recipes.mce import MCERecipe
from adaptkit.training.recipes.recipe import Recipe
from adaptkit.training.recipes.sat import SATRecipe
from adaptkit.training.run import TrainingRun

logger = logging.getLogger(__name__)


def train(
    utterances: Iterable[Utterance],
    lexicon: Lexicon | None = None,
    recipe: Recipe | None = None,
    *,
    model: AcousticModel | None = None,
    front_end: Callable[..., FeatureExtractor] | None = None,
    out: str | Path | None = None,
    grammar: Grammar | None = None,
    held_out: Iterable[str] | None = None,
    skip_unknown: bool = False,
    guess_unknown: bool = False,
    extra_lexicon: str | Path | None = None,
    encoding: str | None = None,
    device: torch.device | str = "auto",
    seed: int = 0,
    batch_frames: int | None = None,
    deterministic: bool = False,
) -> AcousticModel:
    """Train a recogniser. Under ``torchrun``, the processes share the work.

    Args:
        utterances: Transcribed speech.
        lexicon: By default ``model``'s. Without either, every word gets a model of its own.
        recipe: By default ``GMMRecipe()``, or with a ``model`` ``FurtherRecipe()``.
        model: Start from a copy of this one, to fit it to a new group of speakers.
        front_end: A class, or a ``partial`` of one, in place of the recipe's own.
        out: Where to save the model with its metrics. Until then ``OUT.checkpoints`` holds the
            progress, from which the same call resumes.
        grammar: Tunes the decoding weights for this grammar, instead of for any.
        held_out: The speakers on whom to tune and check the model, before it is trained on them
            too. By default a few are drawn.
        skip_unknown: Leave out utterances with words that the lexicon lacks, instead of failing.
        guess_unknown: First guess how such words are said, and the grammar's too. The guesses
            join the model's lexicon, and are saved for correction in ``OUT.guesses.txt``.
        extra_lexicon: A file of entries, which replace any that ``lexicon`` has for their words.
        encoding: That file's code page, if it is not Unicode.
        device: ``auto`` is a GPU if there is one.
        seed: Fixes the held-out speakers and everything else that is drawn.
        batch_frames: The most frames in a batch of utterances. By default it suits the device.
        deterministic: Have a GPU sum in a fixed order, as a CPU always does. That is slower.
    """
    corpus, recipe = Corpus(utterances), _chosen(recipe, model)
    recipe = recipe if front_end is None else _with_front_end(recipe, front_end)
    for utterance in corpus:
        if utterance.words is None:
            raise InputError(f"{utterance.origin or utterance.id}: training needs a transcript.")
    words = [word for utterance in corpus for word in utterance.words or ()]
    if not words:
        raise InputError("There is no transcribed speech to train on.")
    if batch_frames is not None:
        check_count("batch_frames", batch_frames)
    device = processes.join(device)
    if out is not None:
        out = Path(out).resolve()
        check_model_destination(out)
    if lexicon is None and model is not None:
        lexicon = model.lexicon
    if isinstance(lexicon, Letters) and not lexicon.alphabet:
        lexicon = Letters.of(words) if model is None else Letters(model.units.lengths)
    # A word loop is to have the words that it has heard. A checkpoint needs no loop.
    if isinstance(lexicon, Letters) and not (model is not None and model.units.is_ctc):
        lexicon = lexicon.updated(
            {
                w: lexicon[w]
                for w in sorted(filter(None, map(lexicon.find, set(words))))
                if w not in lexicon
            }
        )
    if lexicon is None:
        if extra_lexicon is not None:
            raise InputError(f"There is no lexicon to add to. Give {extra_lexicon} as lexicon=.")
        if guess_unknown:
            logger.warning("guess_unknown does nothing without lexicon=FILE to learn from.")
        lexicon = Lexicon.whole_words(words)
    else:
        writes = out is not None and processes.rank() == 0
        lexicon = extend_lexicon(
            lexicon,
            None if extra_lexicon is None else Path(extra_lexicon),
            needed=words if guess_unknown and not skip_unknown else (),
            wanted=[*words, *(grammar.words if grammar else ())] if guess_unknown else (),
            save_as=Path(f"{out}.guesses.txt") if writes else None,
            units=None if model is None else model.units.lengths,
            encoding=encoding,
        )
    corpus = check_vocabulary(corpus, lexicon, skip_unknown)
    held = None if held_out is None else _held_out_speakers(held_out, corpus)
    classes = [value for value in _settings(recipe) if isinstance(value, type)]
    if model is not None:
        model = copy.deepcopy(model, {id(model.lexicon): lexicon}).to(device)
        classes += map(type, model.modules())

    folder = None
    if out is not None:
        folder = out.with_name(out.name + ".checkpoints")
        if processes.rank() == 0:
            start = "" if model is None else model.fingerprint()
            start += "" if held is None else ascii(held)
            start += "" if batch_frames is None else f" {batch_frames}"
            _prepare(folder, _fingerprint(corpus, lexicon, grammar, recipe, seed) + start)
        processes.wait_for_all()
    given = model, held, batch_frames
    run = TrainingRun(corpus, lexicon, grammar, device, seed, folder, classes, *given)
    try:
        gpus = [device] if device.type == "cuda" else []
        with torch.random.fork_rng(gpus), deterministic_algorithms(deterministic):
            model = recipe.fit(run).eval()
    finally:
        run.close()
    for name, tensor in model.state_dict().items():
        if tensor.isnan().any():
            raise TrainingError(f"Training left NaN in {name}, and saved no model.")
    processes.wait_for_all()
    if out is not None and folder is not None and processes.rank() == 0:
        model.save(out)
        for name in (metrics.TABLE, metrics.EVENTS):
            if (folder / name).exists():
                (folder / name).rename(out / name)
        _remove(folder)
    processes.wait_for_all()
    return model


def _chosen(recipe: Recipe | None, model: AcousticModel | None) -> Recipe:
    if model is not None and "shared" in model.emissions.adaptable():
        if type(recipe) is FurtherRecipe:
            raise InputError("A checkpoint's own weights are never trained. Use recipe=adapters.")
        recipe = recipe or AdapterRecipe()
    if recipe is None:
        return GMMRecipe() if model is None else FurtherRecipe()
    if model is not None and type(recipe) in (GMMRecipe, HybridRecipe, MCERecipe, SATRecipe):
        raise InputError(
            f"{type(recipe).__name__} trains from nothing, and would ignore the model. Leave out "
            "either the recipe or the model."
        )
    return recipe


def _with_front_end(recipe: Any, front_end: Callable[..., FeatureExtractor]) -> Recipe:
    if hasattr(recipe, "base"):
        return replace(recipe, base=_with_front_end(recipe.base, front_end))
    if not hasattr(recipe, "front_end"):
        raise InputError(f"{type(recipe).__name__} has no front end to replace.")
    return replace(recipe, front_end=front_end)


def _held_out_speakers(names: Iterable[str], corpus: Corpus) -> list[str]:
    speakers = sorted(set(map(str, [names] if isinstance(names, str | int) else names)))
    if strangers := sorted(set(speakers).difference(corpus.speakers)):
        raise InputError(
            f"held_out names {some(strangers)}, but the training speakers are "
            f"{some(corpus.speakers)}."
        )
    if len(speakers) == len(corpus.speakers):
        raise InputError("held_out names every speaker, which leaves nobody to train on.")
    return speakers


def _prepare(folder: Path, fingerprint: str) -> None:
    """Keep the checkpoints of this very run, and no other's."""
    stamp = folder / "run"
    if stamp.is_file() and stamp.read_text() == fingerprint:
        logger.info("Resuming from %s.", folder)
        return
    if stamp.is_file():
        logger.warning("%s is from other data or settings, so training starts afresh.", folder)
        _remove(folder)
    elif folder.is_file() or any(not p.name.startswith(".partial-") for p in folder.glob("*")):
        raise InputError(f"{folder} is in the way of this run's checkpoints. Move it.")
    with atomic_file(stamp) as temporary:
        temporary.write_text(fingerprint)


def _remove(folder: Path) -> None:
    # The marks of finished steps go first and the stamp last, so a kill leaves a valid folder.
    for path in sorted(folder.iterdir(), key=lambda p: (p.name == "run", p.suffix != ".json")):
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    folder.rmdir()


def _settings(value: Any) -> Iterator[Any]:
    """Every name, number and class in a recipe, in a fixed order."""
    if isinstance(value, partial):
        value = [value.func, value.args, value.keywords]
    elif hasattr(value, "__qualname__") or not hasattr(value, "__dict__"):
        pass
    elif not isinstance(value, Mapping | list | tuple | torch.Tensor):
        value = [type(value), vars(value)]
    if isinstance(value, Mapping | list | tuple):
        for item in value.items() if isinstance(value, Mapping) else value:
            yield from _settings(item)
    else:
        yield value


def _fingerprint(
    corpus: Corpus, lexicon: Lexicon, grammar: Grammar | None, recipe: Recipe, seed: int
) -> str:
    settings = [getattr(value, "__qualname__", value) for value in _settings(recipe)]
    if isinstance(grammar, NGram):  # Asking for its arcs would expand it.
        words: object = lexicon.to_dict(), grammar.digest
    else:
        words = lexicon.to_dict(), grammar and (grammar.arcs, grammar.finals)
    digest = hashlib.sha256(ascii((settings, words, seed)).encode())
    for utterance in corpus:
        facts = utterance.id, utterance.speaker, utterance.words, utterance.audio.key
        digest.update(ascii(facts).encode())
    return digest.hexdigest()
