"""Reading tokens off Whisper's decoder.

The library's ``generate`` carries finished windows to the end of the batch, and follows a loop to
the limit of its length.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

# A loop has so many tokens, and so many rounds. What is really said so often is drafted again.
_LOOP_TOKENS, _LOOP_ROUNDS = 24, 4


class Prompt(NamedTuple):
    """What the decoder is told.

    Attributes:
        start, end, suppressed: The tokens to start from, to stop at and never to write.
        limit: The most of all tokens.
        no_speech: A place in ``start``, and the token that would follow it if nobody spoke.
    """

    start: list[int]
    end: int
    suppressed: list[int]
    limit: int
    no_speech: tuple[int, int]


class Decoded(NamedTuple):
    """Tokens with their log probabilities, and the probability that nobody spoke."""

    tokens: list[tuple[int, float]]
    no_speech: float


def greedy(network: Any, heard: Tensor, prompt: Prompt) -> list[Decoded]:
    """For each row of the encoder's output."""
    rows, cache, doubts = list(range(len(heard))), None, list[float]()
    results: list[list[tuple[int, float]]] = [[] for _ in rows]
    tokens = torch.tensor([prompt.start] * len(rows), device=heard.device)
    for _ in range(prompt.limit - len(prompt.start)):
        # The library has renamed the cache, and kept its place.
        states, cache = network.model.decoder(tokens, None, heard, cache, use_cache=True)[:2]
        if not doubts:
            place, silent = prompt.no_speech
            doubts = network.proj_out(states[:, place]).float().softmax(1)[:, silent].tolist()
        scores = network.proj_out(states[:, -1]).float()
        scores[:, prompt.suppressed] = -torch.inf
        best, tokens = scores[:, : prompt.end + 1].log_softmax(1).max(1, keepdim=True)
        going = []
        for place, (token, score) in enumerate(zip(tokens.tolist(), best.tolist(), strict=True)):
            if token[0] != prompt.end:
                (written := results[rows[place]]).append((token[0], score[0]))
                going += [] if is_looping([token for token, _ in written]) else [place]
        if not going:
            break
        if len(going) < len(rows):
            kept, rows = torch.tensor(going, device=heard.device), [rows[n] for n in going]
            cache.batch_select_indices(kept)
            heard, tokens = heard[kept], tokens[kept]
    return list(map(Decoded, results, doubts))


def is_looping(tokens: Sequence[object]) -> bool:
    """Whether they end in one phrase over and over."""
    spans = ((n, max(_LOOP_ROUNDS * n, _LOOP_TOKENS)) for n in range(1, len(tokens) // 4 + 1))
    return any(
        size <= len(tokens) and tokens[-size:-period] == tokens[period - size :]
        for period, size in spans
    )
