"""A pretrained CTC checkpoint, beside the Transformers pipeline and other beam searches."""

import tempfile
from collections.abc import Callable, Iterator
from functools import cache, partial
from importlib.util import find_spec
from itertools import product
from pathlib import Path

import numpy as np
import soundfile
from torch.nn.utils.rnn import pad_sequence

import adaptkit
from adaptkit import AcousticModel, Corpus, Recognizer
from adaptkit.data import read_transcripts, speechocean, write_manifest
from adaptkit.devices import cpu_has_bfloat16
from benchmarks import librispeech
from benchmarks.ctc_peers import Peers
from benchmarks.harness import Bench, Cost, Result, Unavailable, row
from benchmarks.programs import COMMAND, measured
from benchmarks.rows.long_audio import with_gap, write_joined
from experiments.pretrained import CHECKPOINT, emissions_of, remembering

Words = list[list[str]]

_PIPELINE = f"""
import sys, soundfile, transformers
hear = transformers.pipeline("automatic-speech-recognition", "{CHECKPOINT}", device="cpu")
for path in sys.argv[1:]:
    hear(soundfile.read(path, dtype="float32")[0])
"""


def _learners(bench: Bench, count: int) -> Corpus:
    if bench.speechocean is None:
        raise Unavailable("it needs --speechocean, the folder of speechocean762")
    speech = speechocean(bench.speechocean, "dev").test
    return speech[:: len(speech) // count][:count]


@row
def ctc_search(bench: Bench) -> Iterator[Result]:
    """A checkpoint's emissions to words under the large trigram, at equal word error."""
    speech, arpa = _learners(bench, 200), librispeech.trigram(bench, "large")
    model = remembering(CHECKPOINT, Path("results"))
    recognizer, peers = Recognizer(model, adaptkit.read_grammar(arpa)), Peers(model, arpa)
    rows = dict(zip((u.id for u in speech), emissions_of(model, speech), strict=True))
    batches = [
        (pad_sequence([rows[u.id] for u in batch.utterances], batch_first=True), batch.lengths)
        for batch in recognizer.batches(speech)
    ]
    names = [u.id for batch in recognizer.batches(speech) for u in batch.utterances]
    theirs = [peers.columns(rows[name]) for name in names]

    def ours(beam: float | None, tokens: int | None) -> Words:
        recognizer.beam, recognizer.max_tokens, found = beam, tokens, []
        for emissions, lengths in batches:
            scores = recognizer.balanced(emissions, lengths)
            lattices = recognizer.lattices(scores, lengths, wide=False)
            found += recognizer.best_hypotheses(scores, lengths, lattices)
        return [list(hypothesis.words) for hypothesis in found]

    def flashlight(size: int, threshold: float) -> Words:
        return list(map(peers.flashlight(2.0, 0.0, size, threshold), theirs))

    def pyctcdecode(width: int) -> Words:
        return list(map(peers.pyctcdecode(0.7, 0.5, width), theirs))

    @cache
    def trial(decode: Callable[..., Words], *setting: float | None) -> tuple[float, float]:
        found: Words = []
        seconds = bench.time(lambda: found.extend(decode(*setting)))
        return seconds, adaptkit.score(speech, dict(zip(names, found, strict=True))).wer

    narrow = [*product((5, 6, 7, 8, 12), (15, 20, 30, 45, 60, 120)), (None, None)]
    contenders = {
        "flashlight": (flashlight, [*product((5, 10, 15, 20, 30, 50), (6, 8, 12)), (100, 50)], 3),
        "pyctcdecode": (pyctcdecode, [(5,), (10,), (25,), (100,)], 20),
    }
    if not (find_spec("pyctcdecode") and find_spec("kenlm")):
        del contenders["pyctcdecode"]
    ours(None, None)
    for name, (peer, settings, target) in contenders.items():
        peer(*settings[0])
        # Both must come within half a point of the worse of their widest settings.
        most = max(trial(ours, *narrow[-1])[1], trial(peer, *settings[-1])[1]) + 0.5
        mine, other = (
            min((s for s in tried if trial(work, *s)[1] <= most), key=lambda s: trial(work, *s))
            for work, tried in ((ours, narrow), (peer, settings))
        )
        costs = bench.race(partial(ours, *mine), partial(peer, *other))
        beside = f"{name} at {other}, WER {trial(peer, *other)[1]:.1f}%"
        work = (
            f"{speech.seconds:.0f} s to words and times at {mine}, WER {trial(ours, *mine)[1]:.1f}%"
        )
        yield Result(work, costs[0], beside, costs[1], target)
        (default, wer), (wide, wide_wer) = trial(ours, *narrow[-1]), trial(peer, *settings[-1])
        beside = f"{name} at {settings[-1]}, WER {wide_wer:.1f}%"
        yield Result(f"At the widest, WER {wer:.1f}%", Cost(default), beside, Cost(wide))
    if "pyctcdecode" not in contenders:  # It asks for an old NumPy, and works with the new.
        raise Unavailable("one peer needs `pip install --no-deps pyctcdecode pygtrie kenlm`")


@row
def ctc_command(bench: Bench) -> Iterator[Result]:
    """adaptkit recognize with a checkpoint, beside the pipeline, and at each precision."""
    speech = _learners(bench, 100)
    with tempfile.TemporaryDirectory() as folder:
        write_manifest(speech, data := Path(folder, "speech.csv"))

        def run(precision: str) -> tuple[str, Cost]:
            out = Path(folder, f"{precision}.trn")
            settings = f"model={CHECKPOINT}", f"data={data}", f"out={out}", "device=cpu"
            cost = measured(COMMAND, "recognize", *settings, f"precision={precision}")
            return (
                f"{precision}, WER {adaptkit.score(speech, read_transcripts(out)).wer:.1f}%",
                cost,
            )

        exact, pipeline = run("float32"), measured(_PIPELINE, *(str(u.audio.path) for u in speech))
        yield Result(f"{speech.seconds:.0f} s in {exact[0]}", exact[1], "the pipeline", pipeline, 1)
        # A CPU without bfloat16 imitates it, many times more slowly.
        for precision in ("bfloat16", "int8") if cpu_has_bfloat16() else ("int8",):
            yield Result(*run(precision), *exact, 1.7)


def _error(said: Corpus, words: list[str]) -> float:
    return adaptkit.score({"all": [w for u in said for w in u.words]}, {"all": words}).wer


def _error_as_files(said: Corpus) -> float:
    files = Recognizer(remembering(CHECKPOINT, Path("results"))).recognize(said)
    return _error(said, [word for found in files.values() for word in found])


@row
def ctc_live(bench: Bench) -> Iterator[Result]:
    """A checkpoint on live audio, beside the same speech as files."""
    learners = _learners(bench, 100)
    recognizer = Recognizer(AcousticModel.load(CHECKPOINT, bench.device))
    sound, heard = np.concatenate(list(map(with_gap, learners))), []

    def listen() -> None:
        listener = recognizer.listen(16000)
        pieces = [listener.feed(sound[n : n + 1600]) for n in range(0, len(sound), 1600)]
        heard.extend(
            result for piece in [*pieces, listener.finish()] for result in piece if result.final
        )

    cost, live = Cost(bench.time(listen)), [word for result in heard for word in result.words]
    work = (
        f"Listening, WER {_error(learners, live):.1f}% ({_error_as_files(learners):.1f}% as files)"
    )
    yield Result(work, cost, "the audio's length", Cost(len(sound) / 16000), 2)


@row
def ctc_long(bench: Bench) -> Iterator[Result]:
    """A checkpoint on an hour in one file, beside the same speech as files."""
    speech = librispeech.task(bench).test[::6]
    with tempfile.TemporaryDirectory() as folder:
        write_joined(speech, 3600, path := Path(folder, "talk.wav"))
        settings = (
            f"model={CHECKPOINT}",
            f"data={path}",
            f"out={folder}/a.trn",
            f"device={bench.device}",
        )
        cost = measured(COMMAND, "recognize", *settings)
        said, found = (read_transcripts(source) for source in (path, Path(folder, "a.trn")))
        work = f"{soundfile.info(path).duration / 60:.0f} minutes in one file, WER "
        work += f"{adaptkit.score(said, found).wer:.1f}% ({_error_as_files(speech):.1f}% as files)"
        yield Result(work, cost, "nothing", Cost(bytes=0), 2500, "megabytes")
