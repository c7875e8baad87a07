"""A second device that needs no hardware: it computes on the CPU, and refuses what CUDA refuses.

Meta tensors would show a wrong device too, but they have no values, so no trainer can run on
them. Registering a device cannot be undone, so call :func:`register` in a process of its own.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

NAME = "simulated"

aten = torch.ops.aten

# Their first argument decides the device, and their indices may also be on the CPU.
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
# Besides the pointwise operators, these take a CPU tensor with no dimensions for a number.
_TAKE_SCALARS = {*_INDEXING, aten.fill_, aten.masked_fill, aten.masked_fill_, aten.where}
_TAKE_SCALARS |= {aten.floor_divide}
_PRODUCTS = {aten.mm, aten.bmm, aten.mv, aten.dot, aten.addmm, aten.addmv, aten.baddbmm}
# Their result is a number, or has a shape that depends on the values.
_WAITING = {aten._local_scalar_dense, aten.equal, aten.nonzero, aten.masked_select, aten.bincount}


@dataclass
class State:
    has_float64: bool = True  # Apple's MPS has none.
    waits: int = 0  # How often the host would have waited for a GPU: for a result, or to copy.


state = State()
_libraries = []


class Simulated(Tensor):
    """A CPU tensor, ``host``, that claims to be elsewhere."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, host):
        if host.dtype == torch.float64 and not state.has_float64:
            raise TypeError("This device has no float64.")
        # The wrapper's storage is only a size, and must leave room for any change of shape.
        layout = host.shape, host.stride(), host.storage_offset()
        tensor = Tensor._make_wrapper_subclass(
            cls, *layout, dtype=host.dtype, device=_DEVICE, storage_size=1 << 40
        )
        tensor.host = host
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        if operator.namespace == "adaptkit":
            # The searches move their own data, which is part of what is tested.
            key = torch._C.DispatchKey.CompositeExplicitAutograd
            return operator._op_dk(key, *args, **kwargs or {})
        return _run(operator, *args, **kwargs or {})

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"Cannot convert a {NAME} tensor to numpy. Use Tensor.cpu() first.")
        return self.detach().cpu().numpy()

    def tolist(self):
        return self.cpu().tolist()

    def __format__(self, spec):
        return format(self.detach().cpu(), spec)

    def __repr__(self):
        return f"Simulated({self.host!r})"


_DEVICE = torch.device("privateuseone", 0)


def register():
    """Make ``device="simulated"`` work in this process."""
    _setup_privateuseone_for_python_backend(NAME)
    torch.get_device_module(NAME).get_amp_supported_dtype = lambda: [torch.float16]
    # A device written in Python has no thread of its own for the backward pass.
    torch.autograd.set_multithreading_enabled(False)
    # Assigning to a parameter's ``data`` would lose the wrapper.
    torch.__future__.set_overwrite_module_params_on_conversion(True)
    every, own = torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")
    every.fallback(_run, "PrivateUse1")
    # ``torch.tensor`` copies its data with ``__torch_dispatch__`` switched off.
    own.impl(
        "_copy_from",
        lambda source, to, *rest: _run(aten.copy_.default, to, source, *rest),
        "PrivateUse1",
    )
    _libraries.extend([every, own])


def _run(operator, *args, **kwargs):
    """Check an operator's arguments, and run it on the CPU."""
    kind, tensors = operator.overloadpacket, []

    def unwrapped(value):
        if isinstance(value, list | tuple):
            return [unwrapped(item) for item in value]
        if isinstance(value, Tensor):
            tensors.append(value)
        return value.host if isinstance(value, Simulated) else value

    host_args, host_kwargs = unwrapped(args), {k: unwrapped(v) for k, v in kwargs.items()}
    _check(operator, args, kwargs, tensors)
    leaves = kwargs.get("device") is not None and kwargs["device"].type == "cpu"
    if "device" in kwargs:
        host_kwargs["device"] = "cpu"
    indices = args[1] if kind in _INDEXING else ()
    blocking = not (kwargs.get("non_blocking") or (args and args[-1] is True))
    state.waits += bool(
        kind in _WAITING
        or (kind is aten._to_copy and (leaves or (args[0].is_cpu and blocking)))
        or (kind is aten.copy_ and (args[0].is_cpu or (args[1].is_cpu and blocking)))
        or any(i is not None and (i.dtype == torch.bool or i.is_cpu) for i in indices)
    )
    result = operator(*host_args, **host_kwargs)
    given = {id(getattr(tensor, "host", tensor)): tensor for tensor in tensors}

    def wrapped(value):
        if isinstance(value, list | tuple):
            return type(value)(map(wrapped, value))
        if not isinstance(value, Tensor) or leaves:
            return value
        if not (operator._schema.is_mutable and id(value) in given):
            return Simulated(value)
        changed = given[id(value)]
        if (changed.shape, changed.stride()) != (value.shape, value.stride()):
            with torch._C._DisableTorchDispatch():
                changed.as_strided_(value.shape, value.stride(), value.storage_offset())
        return changed

    return wrapped(result)


def _check(operator, args, kwargs, tensors):
    kind = operator.overloadpacket
    if kwargs.get("generator") is not None:
        raise RuntimeError(f"{operator} on the {NAME} device was given a generator of the CPU.")
    if kind in _PRODUCTS and not args[0].is_floating_point():
        raise RuntimeError(f"{operator} is not implemented for {args[0].dtype} on a GPU.")
    strays = [tensor for tensor in tensors if not isinstance(tensor, Simulated)]
    if not strays or kind is aten.copy_:
        return
    if kind in _INDEXING:
        strays = [tensor for tensor in strays if not any(tensor is index for index in args[1])]
    if kind in _TAKE_SCALARS or torch.Tag.pointwise in operator.tags:
        decides = kind in _INDEXING or operator._schema.is_mutable
        deciding = kwargs.get("out", args[0]) if decides else None
        strays = [tensor for tensor in strays if tensor.dim() or tensor is deciding]
    if strays:
        raise RuntimeError(
            f"Expected all tensors to be on the same device, but {operator} was given one of "
            f"shape {tuple(strays[0].shape)} on {strays[0].device} and others on {NAME}."
        )
