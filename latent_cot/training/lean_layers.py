"""LoRA and dropout layers that compute what the stock ones do, with fewer wide tensors along the way."""

from typing import Any

import torch
from peft.tuners import lora
from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

LEVELS = 2**16


def _draw_mask(inputs: Tensor, layer: Any) -> tuple[Tensor | None, float]:
    """A dropout layer's mask as bytes, if it drops anything, and the factor that keeps the mean."""
    if not layer.training or not getattr(layer, "p", 0):
        return None, 1.0
    if inputs.device.type != "cpu":
        return torch.empty_like(inputs, dtype=torch.uint8).bernoulli_(1 - layer.p), 1 / (1 - layer.p)
    # On a CPU, torch draws a number for each element. One draw serves four here.
    bits = torch.empty(-(-inputs.numel() // 4), dtype=torch.int64).random_(-(2**63), None)
    dropped = int(layer.p * LEVELS)
    keep = bits.view(torch.int16)[: inputs.numel()].view(inputs.shape) >= dropped - LEVELS // 2
    return keep.view(torch.uint8), LEVELS / (LEVELS - dropped)


class _AdaptedLinear(torch.autograd.Function):
    """`x·W + b + scale·((keep ⊙ x)·Aᵀ)·Bᵀ`, summed in place in both directions. Only A and B train."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, down: Tensor, up: Tensor, *fixed: Any) -> Tensor:
        weight, bias, keep, ctx.scale = fixed
        kept = x if keep is None else keep.to(x.dtype).mul_(x)
        narrow = (kept @ down.to(x.dtype).T).mul_(ctx.scale)
        ctx.save_for_backward(kept, narrow, down, up, weight, keep)
        output = nn.functional.linear(x, weight.to(x.dtype), None if bias is None else bias.to(x.dtype))
        return output.addmm_(narrow, up.to(x.dtype).T)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        kept, narrow, down, up, weight, keep = ctx.saved_tensors
        narrow_grad, x_grad = (upstream @ up.to(kept.dtype)).mul_(ctx.scale), None
        if ctx.needs_input_grad[0]:
            x_grad = narrow_grad @ down.to(kept.dtype)
            x_grad = (x_grad if keep is None else x_grad.mul_(keep)).addmm_(upstream, weight.to(kept.dtype))
        return x_grad, narrow_grad.T @ kept, upstream.T @ narrow, None, None, None, None


class LeanLoraLinear(lora.Linear):
    """Falls back on peft's own pass for all but one plain adapter, and under ZeRO-3, which must see each module run."""

    def forward(self, x: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        base, device = self.base_layer, x.device.type
        unusual = args or kwargs or self.merged or self.disable_adapters or self.lora_variant or len(self.lora_A) != 1
        if unusual or hasattr(base.weight, "ds_id") or any(part.requires_grad for part in base.parameters()):
            return super().forward(x, *args, **kwargs)
        (name,) = self.lora_A
        dtype = torch.get_autocast_dtype(device) if torch.is_autocast_enabled(device) else x.dtype
        rows = x.reshape(-1, x.shape[-1]).to(dtype)
        keep, factor = _draw_mask(rows, self.lora_dropout[name])
        fixed = base.weight.T if self.fan_in_fan_out else base.weight, base.bias, keep, factor * self.scaling[name]
        output = _AdaptedLinear.apply(rows, self.lora_A[name].weight, self.lora_B[name].weight, *fixed)
        return output.unflatten(0, x.shape[:-1])


class LeanDropout(nn.Dropout):
    """On a CPU, keeps its mask as bytes. Other devices have a fused kernel that does."""

    def forward(self, inputs: Tensor) -> Tensor:
        keep, factor = _draw_mask(inputs, self) if inputs.device.type == "cpu" else (None, 1.0)
        return super().forward(inputs) if keep is None else (inputs * keep).mul_(factor)


def streamline(model: nn.Module) -> None:
    """Give layers the lean forward passes. Their parameters, names and merging stay as they are."""
    module: Any
    for module in model.modules():
        if type(module) is nn.Dropout and module.p < 1:
            module.__class__ = LeanDropout
        elif type(module) is lora.Linear and type(module.base_layer) in (nn.Linear, Conv1D):
            rates = [getattr(layer, "p", 0) for layer in module.lora_dropout.values()]
            if max(rates) < 1 and not any(module.lora_bias.values()):
                module.__class__ = LeanLoraLinear
