"""Bare pointers for the kernels, and the workspace that they point into.

Numba counts references to every array that a function touches, and tests every index for being
negative. Pointers cost neither. A kernel cuts what it needs from an arena with :func:`take`, and
must see that it all :func:`fits` before it writes to any of it. If not, it hands control back
and :class:`Arena` grows to the size that was asked for.
"""

import operator
import os
import threading
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from adaptkit.errors import InputError
from adaptkit.search.cpu.compiling import inline, intrinsic

Pointer = Any

_LINE = 64
# An arena begins with the number of bytes that are taken, and the number that there are.
_TAKEN, _SIZE = 0, 1
# An arena up to this size is kept for the next call, since fresh pages cost as much as a search.
_KEPT_BYTES = 64 << 20


class _PointerType(types.CPointer):
    """A C pointer to which an integer can be added."""

    def __init__(self, dtype: types.Type) -> None:
        super().__init__(dtype)
        self.name = f"Pointer({dtype})"


register_model(_PointerType)(models.PointerModel)


class _RecordPointerType(_PointerType):
    """Indexing it gives the record in place, so that its fields can be assigned to."""


register_model(_RecordPointerType)(models.PointerModel)


@lower_builtin(operator.getitem, _RecordPointerType, types.Integer)
def _record(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return _advance(context, builder, signature, values)


@type_callable(operator.add)
def _type_advance(context: Any) -> Any:
    return lambda pointer, count: pointer if isinstance(pointer, _PointerType) else None


@lower_builtin(operator.add, _PointerType, types.Integer)
def _advance(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.gep(values[0], [context.cast(builder, values[1], signature.args[1], types.intp)])


def _pointer_to(kind: Any) -> _PointerType:
    if isinstance(kind, types.Record):
        return _RecordPointerType(kind)
    return _PointerType(kind.instance_type if isinstance(kind, types.NumberClass) else kind)


@intrinsic
def point(typing: Any, address: Any, kind: Any) -> Any:
    """A pointer to ``address``. ``kind`` is a numpy type, or a value of the type that is meant."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(signature.return_type))

    return _pointer_to(kind)(types.intp, kind), generate


@intrinsic
def pointers(typing: Any, fields: Any) -> Any:
    """The same named tuple, with a pointer in place of each contiguous array."""
    kinds = [_pointer_to(k.dtype) if isinstance(k, types.Array) else k for k in fields]
    result = types.BaseTuple.from_types(kinds, fields.instance_class)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = zip(fields, cgutils.unpack_tuple(builder, values[0]), strict=True)
        bare = [
            context.make_array(kind)(context, builder, part).data
            if isinstance(kind, types.Array)
            else part
            for kind, part in parts
        ]
        return context.make_tuple(builder, result, bare)

    return result(fields), generate


@intrinsic
def take(typing: Any, arena: Any, kind: Any, count: Any) -> Any:
    """Reserve ``count`` values of a ``kind``, uninitialised, from the start of a cache line."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        header, whole = values[0], cgutils.intp_t
        result = context.get_value_type(signature.return_type)
        size = builder.mul(values[2], whole(context.get_abi_sizeof(result.pointee)))
        size = builder.and_(builder.add(size, whole(_LINE - 1)), whole(-_LINE))
        taken = builder.load(header)
        builder.store(builder.add(taken, size), header)
        return cgutils.pointer_add(builder, header, taken, result)

    return _pointer_to(kind)(arena, kind, types.intp), generate


@inline
def clear(arena: Pointer) -> None:
    arena[_TAKEN] = _LINE


@inline
def fits(arena: Pointer) -> bool:
    return arena[_TAKEN] <= arena[_SIZE]


@inline
def room(arena: Pointer) -> int:
    """The bytes that can still be taken, allowing for a few pieces to be rounded up."""
    return arena[_SIZE] - arena[_TAKEN] - 32 * _LINE


@inline
def ask_for_more(arena: Pointer) -> None:
    """For a search that cannot know its needs in advance, and has run out."""
    arena[_TAKEN] = 3 * arena[_SIZE]


class Arena(threading.local):
    """Each thread's workspace."""

    def __init__(self) -> None:
        self._allocate(1 << 20)

    def grow(self, sharers: int, cure: str) -> None:
        """Make room for what the kernel asked, as ``sharers`` threads may do at the same time."""
        needed = int(self._header[_TAKEN])
        check_memory(needed * sharers, cure)
        self._allocate(needed + needed // 4)

    def trim(self, kept: int = _KEPT_BYTES) -> None:
        if self._header[_SIZE] > kept:
            self._allocate(1 << 20)

    def _allocate(self, size: int) -> None:
        block = np.empty((size + _LINE) // 8, np.int64)
        self._header = block[-block.ctypes.data % _LINE // 8 :]
        self._header[_SIZE] = self._header.nbytes
        self.address = self._header.ctypes.data


def check_memory(needed: int, cure: str) -> None:
    """Refuse a search that needs more bytes than the machine has."""
    if needed > _memory():
        raise InputError(
            f"The search needs {needed / 1e9:,.1f} GB, and this machine has "
            f"{_memory() / 1e9:,.1f} GB. {cure}"
        )


@cache
def _memory() -> float:
    """The machine's memory, or the container's if that is less."""
    if not hasattr(os, "sysconf"):
        return np.inf  # Windows does not overcommit, so there the allocation itself fails.
    total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    limit = Path("/sys/fs/cgroup/memory.max")
    text = limit.read_text().strip() if os.access(limit, os.R_OK) else ""
    return min(total, int(text)) if text.isdigit() else total
