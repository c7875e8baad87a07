"""Emissions, durations, their statistics and updates, and the model that holds them."""

from adaptkit.models.acoustic import AcousticModel, DecodingWeights
from adaptkit.models.ctc import CTCEmissions
from adaptkit.models.duration_prior import DurationPrior
from adaptkit.models.durations import (
    BoundedDurations,
    ConstrainedDurations,
    Durations,
    GammaDurations,
    GaussianDurations,
    GeometricDurations,
    HistogramDurations,
)
from adaptkit.models.emissions import Emissions
from adaptkit.models.hybrid import HybridEmissions, SpeakerUnits
from adaptkit.models.mixture_prior import MixturePrior
from adaptkit.models.mixtures import GaussianMixture
from adaptkit.models.networks import RecurrentNetwork, TimeDelayNetwork
from adaptkit.models.profile import Profile, load_profiles, save_profiles
from adaptkit.models.projection import Projection
from adaptkit.models.state_bigram import StateBigram
from adaptkit.models.statistics import DurationStats, GaussianStats, TransformStats

__all__ = [
    "AcousticModel",
    "BoundedDurations",
    "CTCEmissions",
    "ConstrainedDurations",
    "DecodingWeights",
    "DurationPrior",
    "DurationStats",
    "Durations",
    "Emissions",
    "GammaDurations",
    "GaussianDurations",
    "GaussianMixture",
    "GaussianStats",
    "GeometricDurations",
    "HistogramDurations",
    "HybridEmissions",
    "MixturePrior",
    "Profile",
    "Projection",
    "RecurrentNetwork",
    "SpeakerUnits",
    "StateBigram",
    "TimeDelayNetwork",
    "TransformStats",
    "load_profiles",
    "save_profiles",
]
