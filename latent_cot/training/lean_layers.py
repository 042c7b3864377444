"""Layers that compute what the stock ones do, with fewer operators and fewer wide tensors along the way."""

import inspect
from functools import cache, partial
from typing import Any

import torch
from peft.tuners import lora
from torch import Tensor, nn
from torch.nn import functional as F
from transformers import PreTrainedModel
from transformers.pytorch_utils import Conv1D

from ..engine.dropout_masks import drop, is_slow_to_draw, masked
from ..losses.precision import upcast
from ..model.weights import isolated_init, shape_of
from ..portable.views import eval_view
from .lean_lora import LeanLoraLinear


class _Dropout(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, inputs: Tensor, rate: float) -> Tensor:
        output, keep, ctx.factor = drop(inputs, rate)
        ctx.save_for_backward(keep)
        return output

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        return masked(upstream, ctx.saved_tensors[0], ctx.factor), None


class LeanDropout(nn.Dropout):
    """Keeps its mask as bytes on a CPU too."""

    def forward(self, inputs: Tensor) -> Tensor:
        if not self.training or not self.p:
            return inputs
        if is_slow_to_draw(inputs):
            return _Dropout.apply(inputs, self.p)
        return torch.native_dropout(inputs, self.p, True)[0]


class _RMSNorm(torch.autograd.Function):
    """For a frozen weight. It keeps its input and one number for each row, and computes in at least float32."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, epsilon: float) -> Tensor:
        scale = torch.linalg.vector_norm(x, dim=-1, keepdim=True, dtype=upcast(x[:0]).dtype)
        scale = torch.addcmul(_number(epsilon, scale.dtype), scale, scale, value=1 / x.shape[-1]).rsqrt_()
        ctx.save_for_backward(x, weight, scale)
        return weight * torch.mul(x, scale, out=torch.empty_like(x))

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        x, weight, scale = ctx.saved_tensors
        unit = x * scale
        grad = (upstream * scale).mul_(weight)
        along = (grad[..., None, :] @ unit[..., None])[..., 0]
        return torch.addcmul(grad, unit, along, value=-1 / x.shape[-1], out=torch.empty_like(x)), None, None


@cache
def _number(value: float, dtype: torch.dtype) -> Tensor:
    return torch.tensor(value, dtype=dtype, device="cpu")


def _rms_norm(module: nn.Module, x: Tensor) -> Tensor:
    """Elsewhere than on a CPU, torch has one kernel for this."""
    weight = module.get_parameter("weight")
    epsilon = vars(module)["variance_epsilon"]
    if torch.compiler.is_compiling() or weight.dtype != x.dtype or (x.is_cpu and weight.requires_grad):
        return type(module).forward(module, x)
    if x.is_cpu:
        return _RMSNorm.apply(x, weight, epsilon)
    with torch.autocast(x.device.type, enabled=False):
        return F.rms_norm(x, weight.shape, weight, epsilon)


@torch.no_grad()
def _is_rms_norm(module: nn.Module) -> bool:
    """Each backbone spells this layer out in a class of its own, and some compute something else under the name."""
    if [name for name, _ in module.named_parameters()] != ["weight"]:
        return False
    if len(inspect.signature(module.forward).parameters) != 1:
        return False
    shape = shape_of(module, "weight")
    with isolated_init(), torch.device("cpu"):
        x = torch.randn(2, 3, *shape)
        weight = torch.randn(shape)
        probe = eval_view(module)
        vars(probe).update(_parameters={"weight": weight}, variance_epsilon=0.5)
        try:
            is_same = torch.allclose(probe.forward(x), F.rms_norm(x, shape, weight, 0.5), atol=1e-5)
        except (AttributeError, RuntimeError, TypeError):
            return False
    return is_same and "variance_epsilon" in vars(module)


def use_lean_layers(model: PreTrainedModel) -> None:
    """Give layers the lean forward passes. Their parameters, names and merging stay as they are."""
    for module in model.modules():
        kind: type = type(module)
        if kind is nn.Dropout and module.p < 1:
            module.__class__ = LeanDropout
        elif kind is lora.Linear and type(module.base_layer) in (nn.Linear, Conv1D):
            rates = [getattr(layer, "p", 0) for layer in module.lora_dropout.values()]
            if max(rates) < 1 and not any(module.lora_bias.values()):
                module.__class__ = LeanLoraLinear
        elif kind.__name__.endswith("RMSNorm") and "forward" not in vars(module) and _is_rms_norm(module):
            module.forward = partial(_rms_norm, module)
