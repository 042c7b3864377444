"""Scaled dot-product attention with grouped keys, in one call of torch's fused kernel where there is one.

Shapes: B rows, H query heads, G key heads, W queries, S keys, d a head's width.
"""

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.nn.attention import SDPBackend, sdpa_kernel

from ..losses.precision import upcast
from .layer_settings import Scoring

# All but cuDNN, which plans anew for each shape, and every batch brings new ones.
BACKENDS = [SDPBackend.FLASH_ATTENTION, SDPBackend.EFFICIENT_ATTENTION, SDPBackend.OVERRIDEABLE, SDPBackend.MATH]


def as_bias(visible: Tensor, query: Tensor, key: Tensor) -> Tensor:
    """Booleans (B or 1, 1, W, S) in the form that `attention` takes. All the layers of a pass can share it."""
    group_size = query.shape[1] // key.shape[1]
    bias = torch.where(visible, 0.0, -torch.inf).to(query.dtype)
    return bias.repeat(1, 1, group_size, 1)


def _unfused(query: Tensor, key: Tensor, value: Tensor, bias: Tensor | None, scoring: Scoring) -> Tensor:
    """The formula spelled out, for the caps and sinks that no fused kernel of torch has."""
    if bias is None:
        causal = query.new_ones(1, 1, query.shape[2], key.shape[2], dtype=torch.bool).tril()
        bias = as_bias(causal, query, key)
    rows = query.reshape(*key.shape[:2], -1, query.shape[3])
    scores = upcast(rows @ key.mT) * scoring.scale
    if scoring.cap is not None:
        scores = scoring.cap * torch.tanh(scores / scoring.cap)
    # Finite, because padding may see no key at all.
    scores = scores + bias.clamp(min=torch.finfo(bias.dtype).min / 2)
    if scoring.sinks is not None:
        sinks = scoring.sinks.repeat_interleave(query.shape[2]).view(1, key.shape[1], -1, 1)
        scores = torch.cat([scores, sinks.to(scores.dtype).expand(len(scores), -1, -1, -1)], dim=-1)
    weights = F.dropout(scores.softmax(dim=-1)[..., : key.shape[2]].to(value.dtype), scoring.dropout)
    return (weights @ value).reshape(*query.shape[:3], -1)


def attention(query: Tensor, key: Tensor, value: Tensor, bias: Tensor | None, scoring: Scoring) -> Tensor:
    """(B, H, W, d) from queries of that shape, and keys and values (B, G, S, d). Without a `bias` it is causal."""
    if not scoring.is_fusable:
        return _unfused(query, key, value, bias, scoring)
    dropout = scoring.dropout
    scale = scoring.scale
    with sdpa_kernel(BACKENDS):
        if bias is None:
            is_grouped = key.shape[1] != query.shape[1]
            return F.scaled_dot_product_attention(
                query, key, value, dropout_p=dropout, scale=scale, is_causal=True, enable_gqa=is_grouped
            )
        # Fused kernels take grouped keys or a mask, not both. So the heads of a group become rows of one head.
        rows = query.reshape(*key.shape[:2], -1, query.shape[3])
        output = F.scaled_dot_product_attention(rows, key, value, bias, dropout_p=dropout, scale=scale)
    return output.reshape(*query.shape[:3], -1)
