"""Running the network of a Transformers checkpoint on one waveform."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from adaptkit.checks import check_count
from adaptkit.errors import InputError
from adaptkit.hub import Checkpoint

# Attention costs the square of the length, so a long sound is heard in overlapping windows.
_WHOLE_SECONDS, _WINDOW_SECONDS, _OVERLAP_SECONDS = 60, 30, 3
# The default layer, as a share of them all. The last ones know a language, and less of the sound.
_DEPTH, _WHISPER_DEPTH = 0.45, 0.6


class Hearing:
    """A checkpoint's own feature extractor, which sets the rate, the scaling and any mask."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        self.extractor = checkpoint.load("AutoFeatureExtractor")
        self.sample_rate: int = self.extractor.sampling_rate

    def __call__(self, waveform: Tensor, like: Tensor, **settings: Any) -> dict[str, Tensor]:
        """A network's arguments, as a batch of one: padding would change what it gives."""
        samples = waveform.detach().float().cpu().numpy()
        made = self.extractor(
            samples, sampling_rate=self.sample_rate, return_tensors="pt", **settings
        )
        return {k: v.to(like if v.is_floating_point() else like.device) for k, v in made.items()}

    def hop(self, config: Any, run: Callable[[Tensor], Tensor]) -> int:
        """The samples between the frames that ``run`` gives."""
        if hasattr(config, "inputs_to_logits_ratio") and not getattr(config, "add_adapter", False):
            return config.inputs_to_logits_ratio
        size = round(1.28 * self.sample_rate)
        short, long = (len(run(torch.arange(n * size).sin())) for n in (1, 2))
        return round(size / (long - short))


def in_windows(
    run: Callable[[Tensor], Tensor],
    waveform: Tensor,
    rate: int,
    hop: int,
    whole: float = _WHOLE_SECONDS,
) -> Tensor:
    """``run(waveform)``, with bounded memory if the sound lasts over ``whole`` seconds."""
    if len(waveform) <= whole * rate:
        return run(waveform)
    overlap = _OVERLAP_SECONDS * rate // hop
    step, parts = _WINDOW_SECONDS * rate // hop - 2 * overlap, []
    for first in range(0, len(waveform) // hop, step):
        start = max(first - overlap, 0)
        parts.append(
            run(waveform[start * hop : (first + step + overlap) * hop])[first - start :][:step]
        )
    return torch.cat(parts)


class HubEncoder(nn.Module):
    """A checkpoint's first layers, from ``(1, samples)`` to ``(1, frames, size)``.

    Attributes:
        name: With its revision.
        layer: The last that is run, counted from 1.
        hop: The samples between frames.
    """

    def __init__(self, name: str, layer: int | None) -> None:
        super().__init__()
        checkpoint = Checkpoint.find(name)
        self._whisper = checkpoint.config.get("model_type") == "whisper"
        if not (self._whisper or checkpoint.is_for_ctc()):
            raise InputError(f"{name} is no encoder of speech, such as wav2vec 2.0 or Whisper.")
        key = "encoder_layers" if self._whisper else "num_hidden_layers"
        depth, share = checkpoint.config[key], _WHISPER_DEPTH if self._whisper else _DEPTH
        self.name, self.layer = (
            str(checkpoint),
            max(round(share * depth), 1) if layer is None else layer,
        )
        if check_count("layer", self.layer) > depth:
            raise InputError(f"{name} has {depth} layers, and no layer {layer}.")
        smaller = {key: self.layer} | ({"decoder_layers": 0} if self._whisper else {})
        network = checkpoint.network("AutoModel", **smaller)
        self.network, self._hear = (
            network.encoder if self._whisper else network,
            Hearing(checkpoint),
        )
        if hasattr(self.network, "masked_spec_embed"):  # It is never used, and may be random.
            self.network.masked_spec_embed.zero_()
        self.sample_rate = self._hear.sample_rate
        self.hop = self._hear.hop(network.config, self._run)

    def forward(self, waveforms: Tensor) -> Tensor:
        whole = _WINDOW_SECONDS if self._whisper else _WHOLE_SECONDS
        return in_windows(self._run, waveforms[0], self.sample_rate, self.hop, whole)[None]

    def _run(self, waveform: Tensor) -> Tensor:
        network, like = self.network, next(self.network.parameters())
        if not self._whisper:
            return network(**self._hear(waveform, like)).last_hidden_state[0]
        # Its own forward insists on 30 s, of which a sentence would fill a tenth.
        frames = self._hear(waveform, like, padding="longest")["input_features"]
        frames = functional.gelu(network.conv2(functional.gelu(network.conv1(frames)))).mT
        frames = frames + network.embed_positions.weight[: frames.shape[1]]
        for layer in network.layers:
            given = layer(frames, None)
            frames = given[0] if isinstance(given, tuple) else given  # As in Transformers 5.0.
        return network.layer_norm(frames)[0]
