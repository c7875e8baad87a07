"""Finds the memory errors that Triton's interpreter forgives but a GPU would not.

The interpreter runs a block in lockstep, so a missing barrier changes nothing there. This holds
the kernels to the rule in ``adaptkit.search.gpu.blocks``, whichever thread gets which element.
"""

import dataclasses
import sys
from functools import cache

import numpy as np
import torch
from triton.runtime import interpreter

_UNWRITTEN = -1234567


class Watcher:
    """Fails a launch that races, leaves its tensors, or reads what nothing has written.

    Attributes:
        barriers: The file and line of each barrier that has been reached.
        ignored: A barrier to leave out, to see whether it is missed.
    """

    def __init__(self, monkeypatch):
        self.barriers, self.ignored = set(), None
        builder = interpreter.interpreter_builder
        self._spy(monkeypatch, interpreter.GridExecutor, "__call__", self._launch)
        self._spy(monkeypatch, builder, "set_grid_idx", self._program)
        self._spy(monkeypatch, builder, "create_barrier", self._barrier)
        self._spy(monkeypatch, builder, "create_masked_load", self._load)
        self._spy(monkeypatch, builder, "create_masked_store", self._store)
        self._spy(monkeypatch, builder, "create_atomic_rmw", self._add)

        monkeypatch.setattr(torch.Tensor, "new_empty", _marked_empty)

        # Half of the interpreter's time goes on patching the language again at every call, and
        # on overflow checks whose results it discards.
        self._patch_once = cache(interpreter._patch_lang)
        monkeypatch.setattr(interpreter, "_patch_lang", self._patch_once)
        options = dataclasses.replace(builder.options, sanitize_overflow=False)
        monkeypatch.setattr(builder, "options", options)

    @staticmethod
    def _spy(monkeypatch, owner, name, before):
        original = getattr(owner, name)

        def spied(*arguments, **options):
            before(*arguments)
            return original(*arguments, **options)

        monkeypatch.setattr(owner, name, spied)

    def _launch(self, executor, *arguments):
        self._patch_once.cache_clear()
        parts = [x for each in arguments for x in (each if isinstance(each, tuple) else [each])]
        self._tensors = [(x.data_ptr(), x.nbytes) for x in parts if isinstance(x, torch.Tensor)]
        self._since_barrier, self._program_total, self._other_programs = (
            _Accesses() for _ in range(3)
        )

    def _program(self, *index):
        self._program_total.take(self._since_barrier)
        self._other_programs.take(self._program_total)

    def _barrier(self):
        frame = sys._getframe()
        while frame.f_globals["__package__"] != "adaptkit.search.gpu":
            frame = frame.f_back
        place = frame.f_code.co_filename, frame.f_lineno
        self.barriers.add(place)
        if place != self.ignored:
            self._program_total.take(self._since_barrier)

    def _load(self, pointers, mask, *_):
        addresses = self._addresses(pointers, mask)
        assert self._since_barrier.written.isdisjoint(addresses), "race: read after write"
        assert self._other_programs.written.isdisjoint(addresses), "race: another program's output"
        self._since_barrier.read.update(addresses)
        dtype = interpreter._get_np_dtype(pointers.get_element_ty())
        other = np.zeros(mask.data.shape, dtype)
        values = interpreter._interpreter.load(pointers.data, mask.data, other, dtype)
        assert not (values == _UNWRITTEN).any(), "read of memory that was never written"

    def _store(self, pointers, values, mask, *_):
        addresses = self._addresses(pointers, mask)
        assert len(set(addresses)) == len(addresses), "race: two threads write one address"
        for earlier in (self._since_barrier, self._other_programs):
            assert earlier.written.isdisjoint(addresses), "race: write after write"
            assert earlier.read.isdisjoint(addresses), "race: write after read"
        self._since_barrier.written.update(addresses)

    def _add(self, operation, pointers, values, mask, *_):
        self._store(pointers, values, mask)

    def _addresses(self, pointers, mask):
        addresses = pointers.data[mask.data.astype(bool)].tolist()
        if addresses:
            low, high = min(addresses), max(addresses)
            inside = (start <= low and high < start + size for start, size in self._tensors)
            assert any(inside), "access out of bounds"
        return addresses


def _marked_empty(like, *shape, _new_empty=torch.Tensor.new_empty, **options):
    tensor = _new_empty(like, *shape, **options)
    return tensor.fill_(_UNWRITTEN) if tensor.element_size() >= 4 else tensor


@dataclasses.dataclass
class _Accesses:
    read: set = dataclasses.field(default_factory=set)
    written: set = dataclasses.field(default_factory=set)

    def take(self, other):
        self.read |= other.read
        self.written |= other.written
        other.read, other.written = set(), set()
