"""Random changes to finished features, from which a network learns what does not matter."""

import math

import torch
from torch import Tensor

from adaptkit.devices import upload
from adaptkit.features.extractor import FeatureExtractor
from adaptkit.features.front_end import FrontEnd

_BANDS, _BAND_WIDTH, _GAP_SECONDS, _GAP_SHARE = 2, 0.2, 0.06, 0.05
# How far a warp moves a filter, as a share of them all; and the size of a change in colour.
_WARP, _COLOR, _COLOR_TERMS = 0.03, 0.15, 4


def perturb(features: Tensor, front_end: FeatureExtractor) -> Tensor:
    """Blank bands and moments of ``(B, T, F)``, as SpecAugment does (Park and others, 2019).

    Filter banks are also warped, as by another vocal tract, and coloured, as by another microphone.
    """
    (batch, frames, _), device, gap = (
        features.shape,
        features.device,
        front_end.frames(_GAP_SECONDS),
    )
    gaps = torch.rand(batch, -(-frames // gap), device=device) < _GAP_SHARE
    if isinstance(front_end, FrontEnd) and front_end.spectral:
        features = (_filter_bank if front_end.kind == "fbank" else _cepstra)(features, front_end)
    return features * ~gaps.repeat_interleave(gap, 1)[:, :frames, None]


def _filter_bank(features: Tensor, front_end: FrontEnd) -> Tensor:
    batch, count, device = len(features), front_end.num_cepstra, features.device
    points = torch.linspace(0, 1, count, device=device)
    phases = math.pi * torch.arange(_COLOR_TERMS, device=device)[:, None] * points
    bends = (2 * torch.rand(batch, 2, device=device) - 1) * upload([_WARP, _WARP / 2], device)
    sources = (points + bends @ phases[1:3].sin()).clamp(0, 1)
    warps = (1 - (count - 1) * (points[:, None] - sources[:, None]).abs()).clamp(min=0)
    kept = ~_blank_bands(batch, points)[:, None]
    features = features @ _for_each_order(warps * kept, front_end)
    colors = _COLOR * torch.randn(batch, 1, _COLOR_TERMS, device=device) @ phases.cos()
    features[..., :count] += colors * kept
    return features


def _cepstra(features: Tensor, front_end: FrontEnd) -> Tensor:
    """Flatten bands of the spectrum that the cepstra describe."""
    count, scale = front_end.num_cepstra, front_end.scale
    points = (torch.arange(2 * count, device=scale.device) + 0.5) / (2 * count)
    cosines = (math.pi * points[:, None] * torch.arange(1, count + 1, device=scale.device)).cos()
    removed = cosines.T @ (_blank_bands(len(features), points)[..., None] * cosines) / count
    filters = _for_each_order(torch.eye(count, device=scale.device) - removed, front_end)
    return features @ (filters * scale / scale[:, None])


def _blank_bands(batch: int, points: Tensor) -> Tensor:
    centers, widths = torch.rand(2, batch, _BANDS, 1, device=points.device)
    return ((points - centers).abs() < widths * _BAND_WIDTH / 2).any(1)


def _for_each_order(maps: Tensor, front_end: FrontEnd) -> Tensor:
    """``(B, F, F)``, which applies ``maps`` to the spectrum and its deltas, and keeps energy."""
    size, count = front_end.num_features, maps.shape[1]
    whole = torch.eye(size, device=maps.device).repeat(len(maps), 1, 1)
    for first in range(0, size, size // (front_end.deltas + 1)):
        whole[:, first : first + count, first : first + count] = maps
    return whole
