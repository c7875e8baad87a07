"""Whole ways to train a model, each a sequence of stages."""
