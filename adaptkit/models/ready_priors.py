"""The shared adapters that come with adaptkit, each for the very weights that it was trained on."""

from pathlib import Path

import torch
from torch import nn

from adaptkit.models import storage
from adaptkit.models.ctc import CTCEmissions

FOLDER = Path(__file__).parent / "priors"
# Weights of no other size are hashed to see whether they have a prior.
_BY_SIZE = {377_607_901: "wav2vec2-base-960h"}


def attach_ready_prior(emissions: CTCEmissions, priors: nn.ModuleDict) -> None:
    """It does nothing until a profile switches it on."""
    name = _BY_SIZE.get(sum(path.stat().st_size for path in emissions.checkpoint.weights))
    if name is None:
        return
    description, tensors = storage.read_model(FOLDER / name)
    if not torch.equal(tensors["emissions._extra_state"], emissions.get_extra_state()):
        return
    with torch.random.fork_rng([]):  # Loading a checkpoint draws none of a program's numbers.
        shared = storage.build(description["emissions"]["arguments"]["shared"], [])
    units = storage.build(description["priors"]["speakers"], [])
    for prefix, part in (("emissions.shared.", shared), ("priors.speakers.", units)):
        own = {k.removeprefix(prefix): v for k, v in tensors.items() if k.startswith(prefix)}
        part.load_state_dict(own)
    emissions.share(shared)
    priors["speakers"] = units
