"""Large float32 products on an x86 CPU, through oneDNN.

torch's default BLAS may leave a product of few rows to one thread, and does not use the widest registers on every CPU.
"""

import platform

import torch
from torch import Tensor, nn

# With a smaller weight, the call costs more than it saves.
SMALLEST_WEIGHT = 2**18
# A private operator, by which torch's own compiler reaches oneDNN.
AVAILABLE = platform.machine().lower() in ("x86_64", "amd64") and hasattr(torch.ops.mkldnn, "_linear_pointwise")


def gains(weight: Tensor) -> bool:
    """Whether oneDNN is the quicker for this weight. `torch.backends.mkldnn.enabled = False` turns it off."""
    suits = weight.is_cpu and weight.dtype == torch.float32 and weight.numel() >= SMALLEST_WEIGHT
    return suits and AVAILABLE and bool(torch.backends.mkldnn.enabled) and not torch.is_autocast_enabled("cpu")


def linear(inputs: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """`F.linear` for inputs (..., in) and a weight (out, in), which may be a transposed view. Only rounding differs."""
    if not gains(weight) or torch.is_grad_enabled() or inputs.dtype != weight.dtype or not inputs.numel():
        return nn.functional.linear(inputs, weight, bias)
    rows = torch.ops.mkldnn._linear_pointwise(inputs.reshape(-1, inputs.shape[-1]), weight, bias, "none", [], "")
    return rows.view(*inputs.shape[:-1], -1)
