"""Recipes, and the trainers that they are made of."""

from adaptkit import processes as processes  # Where recipes of one's own have found it.
from adaptkit.training.driver import train
from adaptkit.training.em import EMTrainer
from adaptkit.training.episodes import PriorTrainer
from adaptkit.training.further import FurtherRecipe
from adaptkit.training.gmm import GMMRecipe
from adaptkit.training.gradient import GradientTrainer
from adaptkit.training.gradient_step import MaskedLosses
from adaptkit.training.hybrid import HybridRecipe
from adaptkit.training.mce import MCERecipe
from adaptkit.training.network import LatticeFreeTraining
from adaptkit.training.recipe import Recipe
from adaptkit.training.run import TrainingRun
from adaptkit.training.sat import SATRecipe
from adaptkit.training.sequence import SequenceTrainer, WordTraining
from adaptkit.training.tying import StateTying

__all__ = [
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
