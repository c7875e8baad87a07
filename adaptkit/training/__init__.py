"""Recipes, and the trainers that they are made of."""

from adaptkit import processes as processes  # Where recipes of one's own have found it.
from adaptkit.moved import moved_attributes
from adaptkit.training.descent.gradient import GradientTrainer
from adaptkit.training.descent.gradient_step import MaskedLosses
from adaptkit.training.discriminative.sequence import SequenceTrainer, WordTraining
from adaptkit.training.driver import train
from adaptkit.training.episodes import PriorTrainer
from adaptkit.training.likelihood.em import EMTrainer
from adaptkit.training.likelihood.tying import StateTying
from adaptkit.training.networks.network import LatticeFreeTraining
from adaptkit.training.recipes.adapters import AdapterRecipe
from adaptkit.training.recipes.further import FurtherRecipe
from adaptkit.training.recipes.gmm import GMMRecipe
from adaptkit.training.recipes.hybrid import HybridRecipe
from adaptkit.training.recipes.mce import MCERecipe
from adaptkit.training.recipes.recipe import Recipe
from adaptkit.training.recipes.sat import SATRecipe
from adaptkit.training.run import TrainingRun

__all__ = [
    "AdapterRecipe",
    "EMTrainer",
    "FurtherRecipe",
    "GMMRecipe",
    "GradientTrainer",
    "HybridRecipe",
    "LatticeFreeTraining",
    "MCERecipe",
    "MaskedLosses",
    "PriorTrainer",
    "Recipe",
    "SATRecipe",
    "SequenceTrainer",
    "StateTying",
    "TrainingRun",
    "WordTraining",
    "train",
]

__getattr__ = moved_attributes(__name__)
