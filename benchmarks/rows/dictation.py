"""Recognition of LibriSpeech's dev speakers with trigrams of 35,000 words."""

import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

import adaptkit
from adaptkit import Recognizer
from adaptkit.data import Corpus
from adaptkit.data.formats.writing import write_manifest
from adaptkit.features import Batch, FeatureLoader
from adaptkit.language.ngrams.arpa import parse_arpa
from benchmarks import librispeech, trigrams
from benchmarks.harness import Bench, Cost, Disagreement, Result, Unavailable, row
from benchmarks.programs import COMMAND, measured, python
from benchmarks.rows.speech import geometric, observed
from benchmarks.settings import Setting, Trial, cheapest
from benchmarks.sphinx import Sphinx

# The words and the score of each utterance.
Decoded = dict[str, tuple[Sequence[str], float]]

_MINUTES, _FEW_MINUTES = 5, 1
_WER_MARGIN = 0.5
# The defaults of Kaldi's decode.sh, with the beams in units of the language weight.
_KALDI_BEAM, _KALDI_BEAM_DELTA, _KALDI_TOKENS, _KALDI_LEAST_TOKENS = 13.0, 0.5, 7000, 20
# Kaldi's back-off arcs let it score a little higher, and either side may miss the best path.
_SCORE_TOLERANCE = 5e-4

_LOAD = """
import sys, time
from adaptkit.language import read_grammar
start = time.{clock}()
read_grammar(sys.argv[1])
print(time.{clock}() - start)
"""


@row
def dictation(bench: Bench) -> Iterator[Result]:
    """LibriSpeech from features to words with the small trigram, beside Kaldi at equal WER."""
    arpa, speech = librispeech.trigram(bench, "small"), librispeech.sample(bench, _MINUTES)
    from benchmarks import kaldi, kaldi_graph

    model = geometric(librispeech.model(bench))
    recognizer = Recognizer(model, adaptkit.read_grammar(arpa))
    batches, scale = list(recognizer.batches(speech)), model.weights.language
    features, mixtures = observed(model, batches), kaldi.mixtures(model.mixture)
    fst, words = kaldi_graph.decoding_graph(
        arpa, model.lexicon, model.units, model.weights, *recognizer.log_durations()
    )

    def ours(setting: Setting) -> Decoded:
        recognizer.beam, recognizer.max_tokens = setting
        return _decode(recognizer, batches)

    def scored() -> list[np.ndarray]:
        return [
            matrix[:size].cpu().numpy()
            for batch in batches
            for matrix, size in zip(model(batch.features, batch.lengths), batch.sizes, strict=True)
        ]

    def theirs(inputs: Iterable[np.ndarray], setting: Setting, **scoring: Any) -> Decoded:
        limits = {"least_tokens": _KALDI_LEAST_TOKENS, "max_active": setting.tokens}
        found = kaldi.decode(
            fst, inputs, setting.beam, **scoring, **limits, beam_delta=scale * _KALDI_BEAM_DELTA
        )
        strings = (([words[n] for n in labels], score) for labels, score in found)
        return dict(zip(features, strings, strict=True))

    default = Setting(*recognizer.pruning)
    _warm_up(recognizer, speech)
    our_wide = Setting(1.25 * default.beam, 2 * default.tokens)
    their_wide = Setting(scale * _KALDI_BEAM, _KALDI_TOKENS)
    our_trial = cache(partial(_trial, bench, speech, ours))
    # Ready scores give Kaldi the same words as its own, and make the many trials cheap.
    their_trial = cache(partial(_trial, bench, speech, partial(theirs, scored())))
    wide = our_trial(our_wide), their_trial(their_wide)
    if abs(np.median(np.divide(wide[0].scores, wide[1].scores)) - 1) > _SCORE_TOLERANCE:
        raise Disagreement("The best scores under wide beams differ")
    most_wer = max(trial.wer for trial in wide) + _WER_MARGIN
    our_best = cheapest(our_trial, our_wide, most_wer)
    their_best = cheapest(their_trial, their_wide, most_wer)

    contenders = (
        partial(ours, our_best),
        partial(ours, default),
        partial(theirs, features.values(), their_best, decodable=mixtures),
        lambda: theirs(scored(), their_best),
    )
    tuned, usual, lazy, helped = (_trial(bench, speech, work) for work in contenders)
    frames, peer = sum(map(len, features.values())), Cost(lazy.seconds)
    work = f"Small trigram, {frames:,} frames to words, {_describe(our_best, tuned, wide[0])}"
    beside = f"Kaldi, {_describe(their_best, lazy, wide[1])}"
    yield Result(work, Cost(tuned.seconds), beside, peer, 3)
    yield Result(work, Cost(tuned.seconds), "Kaldi, scored by adaptkit", Cost(helped.seconds))
    work = f"The same by default, {_describe(default, usual, wide[0])}"
    yield Result(work, Cost(usual.seconds), beside, peer)


@row
def sphinx(bench: Bench) -> Iterator[Result]:
    """LibriSpeech from audio to words with the large trigram, beside PocketSphinx's defaults."""
    arpa, speech = librispeech.trigram(bench, "large"), librispeech.sample(bench, _FEW_MINUTES)
    theirs = partial(Sphinx(arpa).decode, speech)
    recognizer = Recognizer(librispeech.model(bench), adaptkit.read_grammar(arpa))

    def ours() -> Decoded:
        return _decode(recognizer, FeatureLoader(recognizer.model.front_end, speech, cache=False))

    _warm_up(recognizer, speech)
    own, peer = (_trial(bench, speech, decode) for decode in (ours, theirs))
    work = f"Large trigram, {speech.seconds:.0f} s of audio to words, WER {own.wer:.1f}%"
    beside = f"PocketSphinx, WER {peer.wer:.1f}%"
    cost, peer_cost = bench.race(ours, theirs)
    yield Result(work, Cost(cost.seconds), beside, Cost(peer_cost.seconds), 10)


@row
def trigram_loading(bench: Bench) -> Iterator[Result]:
    """Reading the large trigram for the first time, and then from the cache."""
    arpa, code = librispeech.trigram(bench, "large"), _LOAD.format(clock=bench.clock.__name__)
    with tempfile.TemporaryDirectory() as empty:
        first, again = (float(python(code, str(arpa), ADAPTKIT_CACHE=empty)) for _ in range(2))
    yield Result("The large trigram, first load", Cost(first), target=15, kind="seconds")
    yield Result("The large trigram, from the cache", Cost(again), target=1, kind="seconds")


@row
def trigram_memory(bench: Bench) -> Iterator[Result]:
    """The peak memory of adaptkit recognize with the large trigram, above that of torch."""
    arpa, speech = librispeech.trigram(bench, "large"), librispeech.sample(bench, _MINUTES)
    if not Path("/proc/self/status").exists():
        raise Unavailable("only Linux tells a process's peak memory")
    _warm_up(Recognizer(librispeech.model(bench), adaptkit.read_grammar(arpa)), speech)
    torch = measured("import torch")
    with tempfile.TemporaryDirectory() as folder:
        write_manifest(speech, f"{folder}/dev.csv")
        settings = [f"model={librispeech.model_folder(bench)}", f"grammar={arpa}"]
        settings += [f"data={folder}/dev.csv", f"device={bench.device}"]
        for trigram, target in ("first load", None), ("cached", 400):
            out = f"out={folder}/{target}.trn"
            cost = measured(COMMAND, "recognize", *settings, out, ADAPTKIT_CACHE=folder)
            shutil.rmtree(Path(folder, "features"))
            work = f"adaptkit recognize, large trigram, {trigram}"
            yield Result(work, cost, "import torch", torch, target, "megabytes")


@row
def trigram_growth(bench: Bench) -> Iterator[Result]:
    """Decoding with the large trigram, beside the same model with a tenth of its n-grams."""
    large, small = (librispeech.trigram(bench, size) for size in ("large", "small"))
    speech, model = librispeech.sample(bench, _FEW_MINUTES), librispeech.model(bench)
    count = trigrams.count_ngrams(large)
    cut = trigrams.commonest(trigrams.read(small), count // 10)
    tenth = parse_arpa(trigrams.as_arpa(cut), "The cut trigram")
    recognizers = [Recognizer(model, grammar) for grammar in (adaptkit.read_grammar(large), tenth)]
    batches = list(recognizers[0].batches(speech))
    for recognizer in recognizers:
        _warm_up(recognizer, speech)
    ten, one = bench.race(*(partial(_decode, recognizer, batches) for recognizer in recognizers))
    yield Result(f"Decoding with {count:,} n-grams", ten, f"{len(cut):,} n-grams", one, 2, "time")


def _decode(recognizer: Recognizer, batches: Iterable[Batch]) -> Decoded:
    return {
        utterance.id: (hypothesis.words, hypothesis.score)
        for batch in batches
        for utterance, hypothesis in zip(batch.utterances, recognizer.decode(batch), strict=True)
    }


def _warm_up(recognizer: Recognizer, speech: Corpus) -> None:
    """The first search builds the tree, and compiles or loads the kernels."""
    _decode(recognizer, recognizer.batches([min(speech, key=lambda each: each.audio.seconds)]))


def _trial(
    bench: Bench, speech: Corpus, decode: Callable[..., Decoded], *setting: Setting
) -> Trial:
    decoded: Decoded = {}
    seconds = bench.time(lambda: decoded.update(decode(*setting)))
    wer = adaptkit.score(speech, {name: words for name, (words, _) in decoded.items()}).wer
    return Trial(seconds, wer, [decoded[utterance.id][1] for utterance in speech])


def _describe(setting: Setting, trial: Trial, wide: Trial) -> str:
    pruning = f"beam {setting.beam:.0f}, {setting.tokens:,} tokens"
    return f"{pruning}, WER {trial.wer:.1f}% ({wide.wer:.1f}% if wide)"
