"""A LoRA layer that computes the same as peft's, with fewer passes over wide tensors."""

from typing import Any

import torch
from peft.tuners import lora
from torch import Tensor, nn

LEVELS = 2**16


def _dropped(inputs: Tensor, layer: nn.Module) -> tuple[Tensor, float]:
    """What a dropout layer keeps, and the factor that the caller must still apply."""
    if not (layer.training and isinstance(layer, nn.Dropout) and 0 < layer.p < 0.99):
        return layer(inputs), 1.0
    if inputs.device.type != "cpu":
        return nn.functional.dropout(inputs, layer.p), 1.0
    # On the CPU, torch draws a number for each element, and keeps the mask as floats. One draw serves four here.
    bits = torch.empty(-(-inputs.numel() // 4), dtype=torch.int64).random_(-(2**63), None)
    dropping = round(layer.p * LEVELS)
    keep = bits.view(torch.int16)[: inputs.numel()].view(inputs.shape) >= dropping - LEVELS // 2
    return inputs * keep.view(torch.uint8), LEVELS / (LEVELS - dropping)


class LeanLoraLinear(lora.Linear):
    """Scales the narrow middle instead of the wide output, and under autocast never widens its input."""

    def forward(self, x: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        if args or kwargs or self.merged or self.disable_adapters or self.lora_variant or len(self.lora_A) != 1:
            return super().forward(x, *args, **kwargs)
        (name,) = self.lora_A
        down, up, result = self.lora_A[name], self.lora_B[name], self.base_layer(x)
        dtype = result.dtype if torch.is_autocast_enabled(x.device.type) else down.weight.dtype
        kept, factor = _dropped(x.to(dtype), self.lora_dropout[name])
        return result + up(down(kept) * (factor * self.scaling[name])).to(result.dtype)


def streamline(model: nn.Module) -> None:
    """Give peft's plain LoRA layers the lean forward pass. Their parameters, names and merging stay peft's."""
    for module in model.modules():
        if type(module) is lora.Linear and not any(module.lora_bias.values()):
            module.__class__ = LeanLoraLinear
