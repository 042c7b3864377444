"""Scaled dot-product attention, in as few operators as the device allows.

Shapes: B rows, H query heads, G key heads, W queries, S keys, d a head's width.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.nn.attention import SDPBackend, sdpa_kernel

from ..losses.sinkhorn_knopp import widened
from .dropout import drop

# All but cuDNN, which plans anew for each shape, and every batch brings new ones.
BACKENDS = [SDPBackend.FLASH_ATTENTION, SDPBackend.EFFICIENT_ATTENTION, SDPBackend.OVERRIDEABLE, SDPBackend.MATH]


def is_fused(query: Tensor, dropout: float) -> bool:
    """A CPU has no fused attention with dropout, and torch's substitute copies the keys in every call."""
    return not (query.is_cpu and 0 < dropout < 1) or torch.compiler.is_compiling()


class _WithDropout(torch.autograd.Function):
    """Attention over (B·G, W, d) queries. Scores are in float32, as a fused kernel keeps them."""

    @staticmethod
    def forward(ctx: Any, query: Tensor, key: Tensor, value: Tensor, bias: Tensor, rate: float, scale: float) -> Tensor:
        with torch.autocast("cpu", enabled=False):
            weights = torch.baddbmm(bias, widened(query), widened(key).mT, alpha=scale).softmax(-1).to(value.dtype)
            dropped, keep, factor = drop(weights, rate)
            ctx.save_for_backward(query, key, value, weights, dropped, keep)
            ctx.scale = scale * factor
            return dropped.bmm(value)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        query, key, value, weights, dropped, keep = ctx.saved_tensors
        scores = torch.baddbmm(dropped, upstream, value.mT, beta=0, alpha=ctx.scale).mul_(keep)
        scores = torch.ops.aten._softmax_backward_data(scores, weights, -1, weights.dtype)
        return scores.bmm(key), scores.mT.bmm(query), dropped.mT.bmm(upstream), None, None, None


def as_bias(visible: Tensor, query: Tensor, key: Tensor, dropout: float) -> Tensor:
    """Booleans (B or 1, 1, W, S) in the form that `attention` takes. All the layers of a pass can share it."""
    fused, heads = is_fused(query, dropout), key.shape[1]
    bias = torch.where(visible, 0.0, -torch.inf).to(query.dtype if fused else widened(query[:0]).dtype)
    bias = bias.repeat(1, 1 if fused or len(bias) == 1 else heads, query.shape[1] // heads, 1)
    return bias if fused else bias.flatten(0, 1)


def attention(query: Tensor, key: Tensor, value: Tensor, bias: Tensor | None, dropout: float, scale: float) -> Tensor:
    """(B, H, W, d) from keys and values (B, G, S, d). Without a `bias` it is causal, which needs `is_fused`."""
    options: dict[str, Any] = {"dropout_p": dropout, "scale": scale}
    if bias is None:
        options |= {"is_causal": True, "enable_gqa": key.shape[1] != query.shape[1]}
        rows = query
    else:
        # Fused kernels take grouped keys or a mask, not both. So the heads of a group become rows of one head.
        rows = query.reshape(*key.shape[:2], -1, query.shape[3])
    if is_fused(query, dropout):
        with sdpa_kernel(BACKENDS):
            output = F.scaled_dot_product_attention(rows, key, value, bias, **options)
    else:
        output = _WithDropout.apply(*(part.flatten(0, 1) for part in (rows, key, value)), bias, dropout, scale)
    return output.reshape(*query.shape[:3], -1)
