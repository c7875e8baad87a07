"""What a long list of words costs the search."""

import random
from collections.abc import Iterator
from functools import partial

import torch

from adaptkit import AcousticModel, Recognizer
from adaptkit.data import speechocean
from benchmarks import librispeech
from benchmarks.harness import Bench, Result, Unavailable, row
from experiments.pretrained import CHECKPOINT

_WORDS, _SECONDS = 5000, 120


@row
def word_list(bench: Bench) -> Iterator[Result]:
    """The search under the English language model with 5,000 listed words, beside none."""
    if bench.speechocean is None:
        raise Unavailable("it needs --speechocean, the folder of speechocean762")
    english = Recognizer(AcousticModel.load("english", bench.device))
    # Most of the dictionary's words that the language model lacks are names.
    names = sorted(filter(str.isalpha, {*english.model.lexicon} - {*english.grammar.words}))
    names = [name.title() for name in random.Random(0).sample(names, _WORDS)]
    checkpoint = Recognizer(AcousticModel.load(CHECKPOINT, bench.device), english.grammar)
    for name, plain, speech in (
        ("english", english, librispeech.task(bench).test),
        ("the checkpoint", checkpoint, speechocean(bench.speechocean).test),
    ):
        batches = plain.batches(speech[:: round(speech.seconds / _SECONDS)])
        with torch.no_grad():
            scores = [(plain.model(b.features, b.lengths), b.lengths) for b in batches]
        cost, peer = bench.race(
            *(partial(_search, r, scores) for r in (plain.expecting(names), plain))
        )
        yield Result(f"Searching with {_WORDS:,} words, {name}", cost, "none", peer, 1.2, "time")
        (cost,) = bench.race(partial(plain.expecting, names[:20]))
        yield Result(f"Changing to a list of 20, {name}", cost, kind="seconds")


def _search(recognizer: Recognizer, scores: list[tuple[torch.Tensor, torch.Tensor]]) -> None:
    for emissions, lengths in scores:
        searched = recognizer.balanced(emissions, lengths)
        recognizer.best_hypotheses(searched, lengths, recognizer.lattices(searched, lengths, False))
