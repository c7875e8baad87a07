"""Discriminative losses over word strings, for any emission model."""

from adaptkit.losses.base import SequenceLoss
from adaptkit.losses.lattice_free import LatticeFreeMMILoss
from adaptkit.losses.mce import MCELoss, mce_loss
from adaptkit.losses.mmi import MMILoss
from adaptkit.losses.word_mce import WordMCELoss

__all__ = ["LatticeFreeMMILoss", "MCELoss", "MMILoss", "SequenceLoss", "WordMCELoss", "mce_loss"]
