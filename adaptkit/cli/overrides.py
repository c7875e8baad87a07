"""From what a person types to what Hydra's parser accepts."""

import os
import re
from collections.abc import Sequence

from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.types import Quote, QuotedString

from adaptkit.errors import InputError
from adaptkit.hub import names_checkpoint

_PATH_KEYS = {
    "baseline",
    "corpus.grammar",
    "corpus.lexicon",
    "corpus.root",
    "data",
    "extra_lexicon",
    "grammar",
    "hyp",
    "lexicon",
    "model",
    "out",
    "profiles",
    "ref",
}
_HYDRA_FLAG = re.compile(
    r"-(c|cd|cn|cp|i|m|p|r|sc)|--(cfg|config-(dir|name|path)|experimental-rerun|hydra-help|info"
    r"|multirun|package|resolve|run|shell-completion|version)"
)


def completed(command: str, words: Sequence[str]) -> list[str]:
    """Given a model and no recipe, ``train`` trains it further and ``run`` uses it as it is."""
    if "method=null" in words and command in ("adapt", "run"):
        raise InputError(f"adaptkit {command} needs a method. Leave it out for method=auto.")
    words = [word for word in words if word != "method=null"]  # Hydra cannot parse the default.
    keys = {word.partition("=")[0].lstrip("+~") for word in words if word != "model=null"}
    if "model" not in keys or "recipe" in keys:
        return words
    model = [word.partition("=")[2] for word in words if word.lstrip("+").startswith("model=")]
    further = "adapters" if any(map(names_checkpoint, model[-1:])) else "further"
    return {"train": [f"recipe={further}"], "run": ["~recipe"]}.get(command, []) + words


def for_hydra(words: Sequence[str]) -> list[str]:
    """Quote paths, define chains of methods, and put the flags after the settings."""
    sweep = bool({"-m", "--multirun"} & set(words))
    settings, flags = [], []
    for previous, word in zip(["", *words], words, strict=False):
        key, equals, value = word.partition("=")
        if word.startswith("-") and not _HYDRA_FLAG.fullmatch(key):
            raise InputError(f"There is no flag {key}. Write settings as key=value (see --help).")
        if word.startswith("-") or (not equals and previous.startswith("-")):
            flags.append(word)
        elif not equals and not word.startswith("~"):
            raise InputError(
                f"{word!r} is not a setting. Write key=value, with no spaces around the =, and "
                "put a path that has spaces in quotes."
            )
        elif key.lstrip("+") in _PATH_KEYS:
            settings.append(f"{key}={_paths(key, value, sweep)}")
        elif key in ("encoding", "speaker") and value.isdigit():
            settings.append(f"{key}='{value}'")
        elif key == "front_end" and ("/" in value or names_checkpoint(value)):
            settings += ["front_end=encoder", f"front_end.encoder={_paths(key, value, sweep)}"]
        elif key.lstrip("+").startswith("front_end."):  # Its choices list only what differs.
            settings.append(f"++{word.lstrip('+')}")
        else:
            settings.append(word)
            if key == "method":
                for chain in re.findall(r"\w+(?:\+\w+)+", value):
                    _define_chain(chain)
    return settings + flags


def _paths(key: str, value: str, sweep: bool) -> str:
    if not value:
        raise InputError(f"{key}= needs a path after it.")
    if os.path.lexists(value):
        # OmegaConf would read this as an interpolation.
        value = re.sub(r"(\\*)\$\{", r"\1\1\\${", value)
    elif value == "null" or (len(value) > 1 and value[0] == value[-1] in "'\""):
        return value
    elif sweep and key != "out":
        return ",".join(_paths(key, part, False) for part in value.split(","))
    return QuotedString(value, Quote.single).with_quotes()


def _define_chain(chain: str) -> None:
    """Make ``a+b`` a choice of method, whose steps' settings are ``method.a`` and ``method.b``."""
    steps = chain.split("+")
    keys = [f"{step}_{n + 1}" if step in steps[:n] else step for n, step in enumerate(steps)]
    node = {
        "defaults": ["_self_", *(f"/method/{s}@{k}" for s, k in zip(steps, keys, strict=True))],
        "_target_": "adaptkit.adaptation.Chain",
        "passes": 1,
        "min_confidence": 0.0,
        "confidence_power": 0.0,
    }
    ConfigStore.instance().store(chain, node, group="method")
