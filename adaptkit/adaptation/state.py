"""Typed views of what a method keeps in a profile."""

from dataclasses import dataclass, fields
from typing import Self

import torch
from torch import Tensor

Tensors = dict[str, Tensor]


def halved(tensors: Tensors) -> Tensors:
    """As a profile keeps its large tensors."""
    return {name: value.detach().half() for name, value in tensors.items()}


@dataclass
class State:
    """Named parts of a profile's ``state``. Subclass it as a dataclass with defaults.

    A field is a ``float``, or a tensor that is ``None`` until there is one. Its name is its key in
    the profile's file, and so cannot change. Sums of statistics have a view of their own,
    ``Statistics.added_to``.
    """

    @classmethod
    def read(cls, state: Tensors) -> Self:
        """The fields that ``state`` has, and defaults for the rest."""
        own = cls()
        for field in fields(cls):
            if field.name in state:
                value = state[field.name]
                setattr(
                    own, field.name, float(value) if isinstance(field.default, float) else value
                )
        return own

    def write(self, state: Tensors) -> None:
        """Put the fields into ``state``, beside whatever else it holds."""
        for field in fields(self):
            value = getattr(self, field.name)
            if isinstance(value, Tensor):
                state[field.name] = value
            elif value is not None:
                state[field.name] = torch.tensor(value, dtype=torch.float64)
