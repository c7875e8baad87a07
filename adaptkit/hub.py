"""Transformers checkpoints, from the Hugging Face Hub or a folder. Nothing else imports either.

No code of a checkpoint's is run, and its weights are read only as tensors.
"""

import hashlib
import json
import logging
import pickle
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Self

from adaptkit.atomic import atomic_folder
from adaptkit.errors import InputError

logger = logging.getLogger(__name__)

CONFIG = "config.json"
_NAME = re.compile(r"(\w[\w.-]*/\w[\w.-]*)(?:@([\w./-]+))?")
_SMALL_FILES = [
    *(CONFIG, "preprocessor_config.json", "processor_config.json", "tokenizer.json", "vocab.json"),
    *("tokenizer_config.json", "special_tokens_map.json", "added_tokens.json"),
    *("model.safetensors.index.json", "pytorch_model.bin.index.json", "language_model/attrs.json"),
]
# The second are fetched only if there are none of the first.
_WEIGHTS = (
    ["model.safetensors", "model-*-of-*.safetensors"],
    ["pytorch_model.bin", "pytorch_model-*-of-*.bin"],
)
_ARPA = ["language_model/*.arpa", "language_model/*.arpa.gz"]


def names_checkpoint(name: str | Path) -> bool:
    """Whether it is a checkpoint's folder, or ``OWNER/NAME`` with no folder called ``OWNER``."""
    path = Path(name)
    if path.is_dir():
        return (path / CONFIG).is_file()
    return bool(_NAME.fullmatch(path.as_posix())) and not Path(path.parts[0]).exists()


@dataclass(frozen=True)
class Checkpoint:
    """A checkpoint's files, which are fetched as they are needed.

    Attributes:
        name: ``OWNER/NAME``, or an absolute path.
        revision: The commit on the Hub, or ``None`` for a folder.
    """

    name: str
    revision: str | None
    folder: Path

    @classmethod
    def find(cls, name: str | Path) -> Self:
        """Fetch what describes a checkpoint, but not yet its weights."""
        if not (find_spec("transformers") and find_spec("huggingface_hub")):
            raise InputError(
                f"{name} is taken for a Transformers checkpoint, which needs the hub extra. "
                "In adaptkit's folder, run: pip install '.[hub]'"
            )
        if (path := Path(name)).is_dir():
            found = cls(str(path.resolve()), None, path.resolve())
        elif match := _NAME.fullmatch(path.as_posix()):
            folder = _download(match[1], match[2], _SMALL_FILES, progress=False)
            found = cls(match[1], folder.name, folder)
        else:
            raise InputError(f"{name} is neither a folder nor a name such as OWNER/NAME.")
        if found.config.get("auto_map"):
            raise InputError(f"{name} brings code of its own, which adaptkit never runs.")
        return found

    def __str__(self) -> str:
        """The name by which a saved model finds these very files again."""
        return f"{self.name}@{self.revision}" if self.revision else self.name

    @cached_property
    def config(self) -> dict[str, Any]:
        return self.settings(CONFIG, needed=True)

    def settings(self, name: str, needed: bool = False) -> dict[str, Any]:
        """One of its JSON files."""
        if not (path := self.folder / name).is_file() and not needed:
            return {}
        try:
            return dict(json.loads(path.read_bytes()))
        except (OSError, ValueError, TypeError) as error:
            cause = getattr(error, "strerror", error)
            raise InputError(f"{self.name}: its {name} cannot be read ({cause}).") from None

    def files(self, patterns: list[str]) -> list[Path]:
        def present() -> list[Path]:
            return sorted(path for pattern in patterns for path in self.folder.glob(pattern))

        # A commit's files never change, so the Hub is asked again only if one may be missing.
        if self.revision and (not present() or any("-of-" in path.name for path in present())):
            _download(self.name, self.revision, patterns, progress=True)
        return present()

    @cached_property
    def weights(self) -> list[Path]:
        if not (found := next(filter(None, map(self.files, _WEIGHTS)), None)):
            raise InputError(
                f"{self.name} has no model.safetensors or pytorch_model.bin, or none is cached and "
                "the Hub cannot be reached."
            )
        return found

    def adapter(self, language: str) -> list[Path]:
        """The weights that MMS keeps for one language."""
        files = (self.files([f"adapter.{language}.{kind}"]) for kind in ("safetensors", "bin"))
        return next(filter(None, files), [])

    @cached_property
    def language_model(self) -> Path | None:
        """Its ARPA file, if it carries one."""
        if not (self.folder / "language_model").is_dir():
            return None
        if not (found := self.files(_ARPA)):
            logger.warning(
                "The language model of %s is a KenLM binary, which cannot be read, so none is "
                "used. Give grammar= the ARPA file that it came from, or one by `adaptkit lm`.",
                self.name,
            )
        return next(iter(found), None)

    def load(self, kind: str, **settings: Any) -> Any:
        """A tokenizer or a feature extractor, by the name of its ``Auto`` class."""
        with self._loading() as transformers:
            return getattr(transformers, kind).from_pretrained(
                self.folder, local_files_only=True, trust_remote_code=False, **settings
            )

    def network(self, kind: str, **settings: Any) -> Any:
        """Frozen, in float32. Only the weight that masks frames in training may be missing."""
        import torch

        safe = self.weights[0].suffix == ".safetensors"
        settings |= {"dtype": torch.float32, "use_safetensors": safe, "weights_only": True}
        with torch.inference_mode(False), torch.random.fork_rng([]):
            network, report = self.load(kind, output_loading_info=True, **settings)
        if missing := sorted(key for key in report["missing_keys"] if "masked_spec" not in key):
            hint = " To train on its frames, give it as front_end=." * ("lm_head" in missing[0])
            raise InputError(f"{self.name} has no weights for {missing[0]}.{hint}")
        return network.requires_grad_(False).eval()

    def write(self, folder: Path, *parts: Any) -> None:
        """Save a network, a tokenizer and a feature extractor, with this one's language model."""
        if folder.is_file() or any(folder.glob("*")):
            raise InputError(f"{folder} is in use. Name a new folder for the checkpoint.")
        with atomic_folder(folder) as temporary:
            with _quiet():
                for part in parts:
                    part.save_pretrained(temporary)
            if arpa := self.language_model:
                (temporary / "language_model").mkdir()
                shutil.copyfile(arpa, temporary / "language_model" / arpa.name)

    def is_for_ctc(self) -> bool:
        with self._loading() as transformers:
            kinds = transformers.models.auto.modeling_auto.MODEL_FOR_CTC_MAPPING_NAMES
        return self.config.get("model_type") in kinds

    @contextmanager
    def _loading(self) -> Iterator[Any]:
        """The library's errors run to many lines."""
        from safetensors import SafetensorError

        try:
            with _quiet() as transformers:
                yield transformers
        except pickle.UnpicklingError:
            raise InputError(
                f"{self.name} has its weights in a pickle that holds more than tensors, and "
                "reading it could run code. Ask for them as safetensors."
            ) from None
        except (
            OSError,
            ValueError,
            TypeError,
            RuntimeError,
            ImportError,
            SafetensorError,
        ) as error:
            cause = str(error).strip().partition("\n")[0][:300].rstrip(".")
            raise InputError(f"{self.name} cannot be loaded: {cause}.") from None


@contextmanager
def _quiet() -> Iterator[Any]:
    """The library's reports are of what is checked here."""
    import transformers

    logs = transformers.utils.logging
    level, bars = logs.get_verbosity(), logs.is_progress_bar_enabled()
    logs.set_verbosity_error()
    logs.disable_progress_bar()
    try:
        yield transformers
    finally:
        logs.set_verbosity(level)
        if bars:
            logs.enable_progress_bar()


def whisper_languages() -> dict[str, str]:
    """Whisper's code for each language's English name."""
    from transformers.models.whisper.tokenization_whisper import TO_LANGUAGE_CODE

    return dict(TO_LANGUAGE_CODE)


def digest_of(files: list[Path]) -> bytes:
    """The same wherever the files lie."""
    digest = hashlib.sha256()
    for path in files:
        with path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.digest()


def _download(name: str, revision: str | None, patterns: list[str], progress: bool) -> Path:
    """Without a network, this gives what is cached."""
    from huggingface_hub import errors, hf_hub_download, snapshot_download
    from huggingface_hub.utils import tqdm

    class Hidden(tqdm):
        def __init__(self, *given: Any, **settings: Any) -> None:
            super().__init__(*given, **settings | {"disable": True})

    def snapshot(revision: str | None) -> Path:
        bar = None if progress else Hidden
        return Path(
            snapshot_download(name, revision=revision, allow_patterns=patterns, tqdm_class=bar)
        )

    try:
        try:
            return snapshot(revision)
        except (errors.LocalEntryNotFoundError, errors.HfHubHTTPError) as error:
            # Some versions of the library wrap the server's answer, and some do not.
            if not any(isinstance(e, errors.HfHubHTTPError) for e in (error, error.__cause__)):
                raise
        # A mirror's index may name a commit that it lacks. A file says which one it has.
        config = hf_hub_download(name, CONFIG, revision=revision, tqdm_class=Hidden)
        return snapshot(Path(config).parent.name)
    except errors.GatedRepoError:
        cause = "is gated. Accept its terms on its page of the Hub, and run `hf auth login`"
    except errors.RevisionNotFoundError:
        cause = f"has no revision {revision}"
    except (errors.RepositoryNotFoundError, errors.HFValidationError):
        cause = "is neither a folder nor a public model on the Hub. Check the name"
    except Exception as error:  # Those of its HTTP library have no base class that stays the same.
        reason = str(error.__cause__ or error).strip().partition("\n")[0][:200].rstrip(".")
        cause = f"is no folder, is not cached, and cannot be fetched from the Hub ({reason})"
    raise InputError(f"{name} {cause}.")
