"""Gradient descent: the one loop, its step and its variables."""
