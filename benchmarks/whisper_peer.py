"""faster-whisper on the same checkpoint, in int8 and otherwise at its default settings."""

import json
import tempfile
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path

import adaptkit
from adaptkit import Corpus
from adaptkit.data import read_transcripts, write_manifest
from adaptkit.evaluation import Score
from adaptkit.files import safe_name
from adaptkit.hub import Checkpoint
from benchmarks.harness import Cost, Unavailable
from benchmarks.programs import COMMAND, measured

WHISPER = "openai/whisper-small"

_PEER = """
import json, sys, faster_whisper
folder, out, *paths = sys.argv[1:]
model = faster_whisper.WhisperModel(folder, "cpu", compute_type="int8", cpu_threads=1)
texts = ["".join(s.text for s in model.transcribe(path, language="en")[0]) for path in paths]
json.dump(texts, open(out, "w"))
"""


def theirs(speech: Corpus, name: str = WHISPER) -> tuple[dict[str, str], Cost]:
    """The text of each file, and the cost of the whole program."""
    if not find_spec("faster_whisper"):
        raise Unavailable("it needs pip install faster-whisper")
    from ctranslate2.converters import TransformersConverter

    if not (converted := Path("results", "ctranslate2", safe_name(name))).exists():
        found = Checkpoint.find(name)
        found.files([found.weights[0].name, "generation_config.json"])
        kept = ["tokenizer.json", "preprocessor_config.json"]
        TransformersConverter(str(found.folder), copy_files=kept).convert(
            str(converted), None, "int8"
        )
    with tempfile.TemporaryDirectory() as folder:
        out, paths = Path(folder, "texts.json"), (str(each.audio.path) for each in speech)
        cost = measured(_PEER, str(converted), str(out), *paths)
        return dict(zip((u.id for u in speech), json.loads(out.read_text()), strict=True)), cost


def ours(speech: Corpus, name: str = WHISPER) -> tuple[dict[str, str], Cost]:
    """The same of ``adaptkit recognize``, which starts with an empty cache."""
    with tempfile.TemporaryDirectory() as folder:
        write_manifest(speech, data := Path(folder, "speech.csv"))
        settings = "model=english", f"draft={name}", f"data={data}", f"out={folder}/a.trn"
        cost = measured(
            COMMAND, "recognize", *settings, "language=en", "device=cpu", ADAPTKIT_CACHE=folder
        )
        return read_transcripts(Path(folder, "a.trn")).written, cost


def scored(speech: Corpus, texts: Mapping[str, str]) -> Score:
    """Under Whisper's normaliser of English."""
    from transformers import AutoTokenizer

    normal = AutoTokenizer.from_pretrained(WHISPER).normalize
    said = {each.id: normal(" ".join(each.words)).split() for each in speech}
    return adaptkit.score(said, {name: normal(text).split() for name, text in texts.items()})
