"""Reading tokens off Whisper's decoder.

The library's ``generate`` carries finished windows to the end of the batch, follows a loop to the
limit of its length, and copies what each beam has heard at every step.
"""

from collections.abc import Sequence
from statistics import fmean
from typing import Any, NamedTuple

import torch
from torch import Tensor

# A loop has so many tokens, and so many rounds. What is really said so often is drafted again.
_LOOP_TOKENS, _LOOP_ROUNDS = 24, 4
# A beam search is worth its time for at least so many tokens, with a lower mean log probability.
_BEAM, _BEAM_TOKENS, _BEAM_BELOW = 4, 8, -0.25
# A text gets likelier by leaving out what is hard to hear, and by repeating itself. So the beam's
# has between these shares of the greedy one's tokens.
_LEAST_KEPT, _MOST_GROWN = 0.85, 1.5

Tokens = list[tuple[int, float]]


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

    tokens: Tokens
    no_speech: float


def decode(network: Any, heard: Tensor, prompt: Prompt) -> list[Decoded]:
    """Each row of the encoder's output: greedily, and again with a beam if that is unsure."""
    results = _greedy(network, heard, prompt)
    for row, (tokens, no_speech) in enumerate(results):
        if len(tokens) >= _BEAM_TOKENS and _mean(tokens) < _BEAM_BELOW:
            limit = min(prompt.limit, len(prompt.start) + int(_MOST_GROWN * len(tokens)))
            better = _beam_search(network, heard[row : row + 1], prompt._replace(limit=limit))
            if len(better) >= (1 if _loops(tokens) else _LEAST_KEPT * len(tokens)):
                results[row] = Decoded(better, no_speech)
    return results


def _greedy(network: Any, heard: Tensor, prompt: Prompt) -> list[Decoded]:
    rows, cache, doubts = list(range(len(heard))), None, list[float]()
    results: list[Tokens] = [[] for _ in rows]
    tokens = torch.tensor([prompt.start] * len(rows), device=heard.device)
    for _ in range(prompt.limit - len(prompt.start)):
        scores, states, cache = _step(network, tokens, heard, cache, prompt)
        if not doubts:
            place, silent = prompt.no_speech
            doubts = network.proj_out(states[:, place]).float().softmax(1)[:, silent].tolist()
        best, tokens = scores.max(1, keepdim=True)
        going = []
        for place, (token, score) in enumerate(zip(tokens.tolist(), best.tolist(), strict=True)):
            if token[0] != prompt.end:
                (written := results[rows[place]]).append((token[0], score[0]))
                going += [] if _loops(written) else [place]
        if not going:
            break
        if len(going) < len(rows):
            kept, rows = torch.tensor(going, device=heard.device), [rows[n] for n in going]
            cache.batch_select_indices(kept)
            heard, tokens = heard[kept], tokens[kept]
    return list(map(Decoded, results, doubts))


def _beam_search(network: Any, heard: Tensor, prompt: Prompt) -> Tokens:
    """The likeliest text for its length. One that loops is lost."""
    beams, ended, cache, width = [Tokens()], list[Tokens](), None, _BEAM
    tokens = torch.tensor([prompt.start], device=heard.device)
    for step in range(prompt.limit - len(prompt.start)):
        scores, _, cache = _step(network, tokens, heard, cache, prompt)
        totals = scores.new_tensor([sum(score for _, score in beam) for beam in beams])
        going = list[tuple[int, Tokens]]()
        places = (scores + totals[:, None]).flatten().topk(3 * width).indices
        for best, score in zip(places.tolist(), scores.flatten()[places].tolist(), strict=True):
            origin, token = divmod(best, scores.shape[1])
            longer = [*beams[origin], (token, score)]
            if token == prompt.end:
                ended.append(longer)
            elif not _loops(longer):
                going.append((origin, longer))
            if len(going) == width:
                break
        ended = sorted(ended, key=_mean)[-width:]
        if len(going) < width or (len(ended) == width and _mean(going[0][1]) < _mean(ended[0])):
            break
        origins, beams = (list(part) for part in zip(*going, strict=True))
        if not step:
            cache.batch_repeat_interleave(width)
        cache.self_attention_cache.reorder_cache(tokens.new_tensor(origins))
        tokens = tokens.new_tensor([[beam[-1][0]] for beam in beams])
    return ended[-1][:-1] if ended else []


def _step(
    network: Any, tokens: Tensor, heard: Tensor, cache: Any, prompt: Prompt
) -> tuple[Tensor, Tensor, Any]:
    """The next token's log probabilities, the decoder's states, and its cache."""
    # The library has renamed the cache, and kept its place.
    states, cache = network.model.decoder(tokens, None, heard, cache, use_cache=True)[:2]
    scores = network.proj_out(states[:, -1]).float()
    scores[:, prompt.suppressed] = -torch.inf
    return scores[:, : prompt.end + 1].log_softmax(1), states, cache


def _mean(tokens: Tokens) -> float:
    return fmean(score for _, score in tokens)


def _loops(tokens: Tokens) -> bool:
    return is_looping([token for token, _ in tokens])


def is_looping(tokens: Sequence[object]) -> bool:
    """Whether they end in one phrase over and over."""
    spans = ((n, max(_LOOP_ROUNDS * n, _LOOP_TOKENS)) for n in range(1, len(tokens) // 4 + 1))
    return any(
        size <= len(tokens) and tokens[-size:-period] == tokens[period - size :]
        for period, size in spans
    )
