"""Recipes, and the trainers that they are made of."""

from adaptkit.training.em import EMTrainer
from adaptkit.training.gmm import GMMRecipe
from adaptkit.training.gradient import GradientTrainer
from adaptkit.training.recipe import Recipe, train
from adaptkit.training.run import TrainingRun
from adaptkit.training.sat import SATRecipe
from adaptkit.training.tying import StateTying

__all__ = [
    "EMTrainer",
    "GMMRecipe",
    "GradientTrainer",
    "Recipe",
    "SATRecipe",
    "StateTying",
    "TrainingRun",
    "train",
]
