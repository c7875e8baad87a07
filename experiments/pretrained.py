"""What the studies of a CTC checkpoint share: speech that it never heard, and its logits."""

import hashlib
from collections.abc import Sequence
from pathlib import Path

import torch
from safetensors.torch import load_file, save_file
from torch import Tensor

from adaptkit import AcousticModel, Corpus
from adaptkit.files import atomic_file, safe_name

CHECKPOINT = "facebook/wav2vec2-base-960h"


def remembering(name: str, out: Path, device: str = "cpu") -> AcousticModel:
    """A checkpoint whose logits for each waveform are computed once, and kept under ``out``."""
    model = AcousticModel.load(name, device)
    compute, folder = model.emissions._logits, out / "logits" / safe_name(name)
    folder.mkdir(parents=True, exist_ok=True)

    def logits(waveform: Tensor) -> Tensor:
        path = folder / hashlib.sha256(waveform.cpu().numpy().tobytes()).hexdigest()[:24]
        if not path.exists():
            save_file({"logits": compute(waveform).cpu()}, path)
        return load_file(path)["logits"].to(waveform.device)

    def with_layers(features: Tensor, depths: Sequence[float]) -> tuple[Tensor, Tensor]:
        key = hashlib.sha256(features.cpu().numpy().tobytes()).hexdigest()[:24]
        if not (path := folder / f"{key}-{'-'.join(map(str, depths))}").exists():
            scores, hidden = look(features, depths)
            with atomic_file(path) as temporary:
                save_file({"scores": scores.cpu(), "hidden": hidden.half().cpu()}, temporary)
        kept = load_file(path)
        return kept["scores"], kept["hidden"].float()

    look = model.emissions.with_layers
    model.emissions._logits, model.emissions.with_layers = logits, with_layers
    return model


@torch.no_grad()
def emissions_of(model: AcousticModel, speech: Corpus) -> list[Tensor]:
    """``(T, P)`` for each utterance."""
    rate = model.front_end.sample_rate
    return [model(*model.front_end(u.load(rate)[None].to(model.device)))[0].cpu() for u in speech]
