"""A front end on top of a pretrained waveform encoder, such as wav2vec 2.0 or HuBERT."""

import hashlib
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn import functional

from adaptkit.checks import check_count, check_number
from adaptkit.data.sound.torchaudio_loader import load_torchaudio
from adaptkit.devices import full_precision
from adaptkit.errors import InputError
from adaptkit.features.extractor import FeatureExtractor
from adaptkit.features.frames import frame_mask
from adaptkit.features.front_end import FrontEnd
from adaptkit.features.hub_encoder import HubEncoder
from adaptkit.features.normalization import inverse_deviation
from adaptkit.hub import names_checkpoint

# The frames that an encoder may gain or lose at the ends, and those by which its rate is checked.
_EDGE_FRAMES, _PROBE_FRAMES = 4, 100
# The normalisation is fitted to an even sample of the batches, of at most so many numbers.
_KEPT_CELLS = 1 << 27
_PHONE_SECONDS = 0.08


class EncoderFrontEnd(FrontEnd):
    """A frozen encoder's outputs, cut down by PCA, take the place of the cepstra.

    Args:
        encoder: A Transformers checkpoint, as ``OWNER/NAME`` or a folder, or the name of a bundle
            in ``torchaudio.pipelines``. Their weights stay where they are. Or a module's class or
            a ``partial`` of one, which maps ``(1, samples)`` to ``(1, frames, size)``, and whose
            weights are saved with the model.
        sample_rate: The encoder's, in hertz; one that is named knows its own.
        hop_seconds: The time between its frames.
        layer: Which transformer layer to take, from 1. By default it is a bundle's last, and one
            from the middle of a checkpoint.
        dimensions: Principal components kept, if the encoder has as many. ``None`` keeps all.
        normalization, deltas: As for :class:`FrontEnd`.
    """

    spectral = False
    statistics = (*FrontEnd.statistics, "components")
    components: Tensor
    encoder_digest: Tensor

    def __init__(
        self,
        encoder: str | Callable[[], nn.Module],
        sample_rate: int = 16000,
        hop_seconds: float = 0.02,
        layer: int | None = None,
        dimensions: int | None = 46,
        normalization: str = "mean",
        deltas: int = 0,
    ) -> None:
        check_number("hop_seconds", hop_seconds)
        self._name, self._layer = encoder if isinstance(encoder, str) else None, layer
        if self._name is None and not isinstance(getattr(encoder, "func", encoder), type):
            raise InputError(
                "encoder must be the name of a bundle, a module's class or a partial of one, so "
                f"that a saved model can build it again; not a {type(encoder).__name__}."
            )
        if layer is not None and self._name is None:
            raise InputError("layer is for a bundle. Have your own module give the layer you want.")
        rate, self._from_hub = sample_rate, isinstance(encoder, str) and _is_on_hub(encoder)
        if self._from_hub:
            hub = _hub_encoder(self._name, layer, torch.device("cpu"))
            rate, hop_seconds = hub.sample_rate, hub.hop / hub.sample_rate
            self.arguments.update(encoder=hub.name, layer=hub.layer)
        elif self._name is not None:
            rate = int(_bundle(self._name).sample_rate)
        # The energy comes from the waveform, for the flat start and for telling speech.
        shape = {"window_seconds": max(hop_seconds, 0.025), "hop_seconds": hop_seconds}
        settings: dict[str, Any] = shape | {"normalization": normalization, "deltas": deltas}
        super().__init__(rate, "fbank", num_filters=1, level="local", **settings)
        self.encoder = None if isinstance(encoder, str) else encoder().requires_grad_(False).eval()
        self.register_buffer("encoder_digest", _digest(self._module()))
        self.register_load_state_dict_pre_hook(_check_bundle)

        frames, self._size = self.extract(torch.zeros(_PROBE_FRAMES * self.hop)).shape
        if abs(frames - _PROBE_FRAMES) > _EDGE_FRAMES:
            raise InputError(
                f"The encoder gives a frame about every {hop_seconds * _PROBE_FRAMES / frames:.3f} "
                f"s at {rate} Hz, not every {hop_seconds} s. Set hop_seconds and sample_rate."
            )
        kept = self._size if dimensions is None else check_count("dimensions", dimensions)
        self.num_cepstra = min(kept, self._size)
        self.register_buffer("components", torch.eye(self._size, self.num_cepstra))
        self._register_statistics()

    @property
    def static_size(self) -> int:
        return self._size + 1

    @property
    def static_settings(self) -> dict[str, Any]:
        encoder = (
            self.arguments["encoder"] if self._name else repr(self.encoder),
            self.arguments["layer"],
        )
        made = getattr(self.arguments["encoder"], "keywords", None)
        return {"encoder": encoder, "made": made, "grid": (self.sample_rate, self.hop)}

    def train(self, mode: bool = True) -> Self:
        """The encoder stays in evaluation mode."""
        self.training = mode
        return self

    @torch.no_grad()
    def fit(self, batches: Iterable[tuple[Tensor, Tensor]]) -> Self:
        """Find the principal components, and then the statistics of what they give.

        A checkpoint's are those of the frames' changes from one phone to the next, each number
        scaled alike. Otherwise they would tell the position, the voice, and a few huge activations.
        """
        lag = self.frames(_PHONE_SECONDS) * self._from_hub
        moments = self.components.new_zeros(self._size + 1, self._size + 1, dtype=torch.float64)
        kept, step = list[tuple[Tensor, Tensor]](), 1
        for number, (static, lengths) in enumerate(batches):
            rows = static[:, lag:] - static[:, :-lag] if lag else static
            rows = rows[frame_mask(lengths - lag, rows.shape[1])][:, :-1].double()
            rows = functional.pad(rows, (0, 1), value=1.0)
            moments += rows.T @ rows
            kept += [(static, lengths)] * (number % step == 0)
            if len(kept) > 1 and sum(batch.numel() for batch, _ in kept) > _KEPT_CELLS:
                kept, step = kept[::2], 2 * step
        if kept:
            moments = moments / moments[-1, -1]
            covariance = moments[:-1, :-1] - moments[-1, :-1].outer(moments[-1, :-1])
            scales = inverse_deviation(covariance.diagonal()) ** int(self._from_hub)
            vectors = torch.linalg.eigh(covariance * scales.outer(scales))[1] * scales[:, None]
            vectors = vectors.flip(1)[:, : self.num_cepstra]
            # An eigenvector's sign is arbitrary, and would make equal runs look different.
            self.components.copy_(vectors * vectors.gather(0, vectors.abs().argmax(0)[None]).sign())
        return super().fit(kept)

    def _static(self, waveforms: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        spectrum, frames = super()._static(waveforms, lengths)
        encoded = FeatureExtractor._static(self, waveforms, lengths)[0]
        return torch.cat([encoded, spectrum[..., -1:]], 2), frames

    def _weigh(self, static: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        with full_precision(static.device):
            reduced = static[..., :-1] @ self.components.to(static)
        return super()._weigh(torch.cat([reduced, static[..., -1:]], 2), lengths)

    def _module(self) -> nn.Module:
        if self._from_hub:
            return _hub_encoder(self._name, self._layer, self.device)
        if self.encoder is None:
            return _pretrained(self._name, self.shift.device)
        return self.encoder

    @torch.no_grad()
    def extract(self, waveform: Tensor) -> Tensor:
        module: Any = self._module()
        inputs = waveform[None].to(self.shift)
        if self._name is None or self._from_hub:
            outputs = module(inputs)
        else:
            try:
                outputs = module.extract_features(inputs, num_layers=self._layer)[0][-1]
            except ValueError as error:
                raise InputError(f"{self._name} has no layer {self._layer}: {error}.") from None
        first = outputs if isinstance(outputs, Tensor) else outputs[0]  # The rest may be lengths.
        if first.dim() != 3 or len(first) != 1:
            raise InputError(f"An encoder must give (1, frames, size), not {tuple(first.shape)}.")
        return first[0].to(waveform)


def _is_on_hub(name: str) -> bool:
    return "/" in name or names_checkpoint(name)


@lru_cache(2)
def _hub_encoder(name: str, layer: int | None, device: torch.device) -> HubEncoder:
    """Shared by every copy of a model, and by none of its checkpoints."""
    return HubEncoder(name, layer).to(device)


def _bundle(name: str) -> Any:
    pipelines = load_torchaudio().pipelines
    known = [n for n, kind in vars(pipelines).items() if isinstance(kind, pipelines.Wav2Vec2Bundle)]
    if name not in known:
        raise InputError(f"torchaudio has no encoder {name!r}. Choose from {', '.join(known)}.")
    return getattr(pipelines, name)


@lru_cache(2)
def _pretrained(name: str, device: torch.device) -> nn.Module:
    """Shared by every copy of a model, and by none of its checkpoints."""
    try:
        with torch.inference_mode(False):
            return _bundle(name).get_model().requires_grad_(False).eval().to(device)
    except OSError as error:
        folder = f"{torch.hub.get_dir()}/checkpoints"
        raise InputError(f"{name} is not in {folder}, and cannot be fetched: {error}.") from None


def _digest(module: nn.Module) -> Tensor:
    digest = hashlib.sha256()
    for tensor in module.state_dict().values():
        digest.update(tensor.cpu().reshape(-1).contiguous().view(torch.uint8).numpy())
    return torch.tensor(list(digest.digest()), dtype=torch.uint8)


def _check_bundle(
    front_end: EncoderFrontEnd, state: dict[str, Tensor], prefix: str, *_: Any
) -> None:
    saved = state.get(f"{prefix}encoder_digest", front_end.encoder_digest)
    if front_end.encoder is None and saved.tolist() != front_end.encoder_digest.tolist():
        cure = f"Delete them from {torch.hub.get_dir()} to fetch them again."
        raise InputError(
            f"The weights of {front_end.arguments['encoder']} are not those that the model was "
            f"trained on. {'Restore them.' if front_end._from_hub else cure}"
        )
