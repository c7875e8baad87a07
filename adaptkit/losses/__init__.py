"""Discriminative losses over word strings, for any emission model."""

from adaptkit.losses.base import SequenceLoss
from adaptkit.losses.mce import MCELoss, mce_loss
from adaptkit.losses.mmi import MMILoss

__all__ = ["MCELoss", "MMILoss", "SequenceLoss", "mce_loss"]
