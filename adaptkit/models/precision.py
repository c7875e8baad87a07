"""A pretrained network in narrower numbers, which give up a little accuracy for speed."""

import copy
import warnings
from typing import Any

import torch
from torch import Tensor, nn

from adaptkit.devices import cpu_has_bfloat16
from adaptkit.errors import InputError

PRECISIONS = ("float32", "fast", "bfloat16", "int8")


def has_fast_precision() -> bool:
    """Whether ``fast`` is known to be quicker on this CPU."""
    return cpu_has_bfloat16() or torch.backends.quantized.engine in ("x86", "fbgemm")


def in_precision(network: Any, precision: str) -> nn.Module:
    """A copy that shares what it can. ``fast`` is ``bfloat16`` where the device has it, or int8."""
    if precision not in PRECISIONS:
        raise InputError(f"precision must be one of {', '.join(PRECISIONS)}, not {precision!r}.")
    on_cpu = next(network.parameters()).is_cpu
    if precision == "float32":
        return network
    if precision == "bfloat16" or (precision == "fast" and (not on_cpu or cpu_has_bfloat16())):
        halves = {id(p): nn.Parameter(p.bfloat16(), False) for p in network.parameters()}
        return copy.deepcopy(network, halves).bfloat16()
    if not on_cpu:
        raise InputError("precision=int8 is for a CPU. Use precision=fast.")
    # The first and last layers lose the most, and attention may read its weights directly.
    wavlm = network.config.model_type == "wavlm"
    chosen = [
        name
        for name, layer in network.named_modules()
        if type(layer) is nn.Linear and ".layers." in name and not (wavlm and ".attention." in name)
    ]
    twin = copy.deepcopy(network, {id(p): p for p in network.parameters()})
    for name in chosen:
        twin.set_submodule(name, _Int8Linear(twin.get_submodule(name)))
    return twin


class _Int8Linear(nn.Module):
    """Each frame gets its own scale. With torch's one for all, a few outliers blur the rest."""

    def __init__(self, layer: nn.Linear) -> None:
        super().__init__()
        self.bias: Tensor | None = layer.bias
        layer.register_parameter("bias", None)
        plan = {"0": torch.ao.quantization.per_channel_dynamic_qconfig}
        # In place, since torch's copy of the layer would stay until the garbage is collected.
        with warnings.catch_warnings(action="ignore"):
            (self.product,) = torch.ao.quantization.quantize_dynamic(
                nn.Sequential(layer), plan, inplace=True
            )

    def forward(self, inputs: Tensor) -> Tensor:
        scales = inputs.abs().amax(-1, keepdim=True).clamp(min=1e-12)
        outputs = self.product(inputs / scales).mul_(scales)
        return outputs if self.bias is None else outputs.add_(self.bias)
