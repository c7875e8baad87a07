"""Modules that remember how they were built, so that a saved model needs no pickle."""

import copy
import inspect
from typing import Any, Self, TypeVar

from torch import nn

Module = TypeVar("Module", bound=nn.Module)


class Component(nn.Module):
    """A module that can be rebuilt from its constructor's arguments and its ``state_dict``.

    Arguments must be JSON values, classes, or ``functools.partial`` objects over classes.

    Attributes:
        arguments: What the constructor was given, defaults included, so that a saved model
            does not change when a default does.
    """

    arguments: dict[str, Any]

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        self = super().__new__(cls)
        signature = inspect.signature(cls.__init__)
        bound = signature.bind_partial(self, *args, **kwargs)
        bound.apply_defaults()
        self.arguments = {}
        for name, value in list(bound.arguments.items())[1:]:
            kind = signature.parameters[name].kind
            if kind is inspect.Parameter.VAR_KEYWORD:
                self.arguments.update(value)
            elif kind is not inspect.Parameter.VAR_POSITIONAL:
                self.arguments[name] = value
        return self


def shallow_copy(module: Module) -> Module:
    """Its tensors and its children are the same, and can be replaced without touching the first."""
    twin = copy.copy(module)
    for registry in ("_parameters", "_buffers", "_modules"):
        twin.__dict__[registry] = module.__dict__[registry].copy()
    return twin
