"""Balanced soft assignments: Algorithm 2 of the paper."""

import torch
from torch import Tensor

from .precision import upcast

# The paper's δ, which keeps each division finite.
DELTA = 1e-8


@torch.no_grad()
def sinkhorn(scores: Tensor, epsilon: float = 0.05, iterations: int = 3, *, mask: Tensor | None = None) -> Tensor:
    """Assign M tokens to K prototypes so that each prototype gets about the same mass.

    Args:
        scores: (M, K), or (..., K) with all leading dimensions taken as tokens.
        epsilon: The entropic regularisation. The result is finite for any positive value.
        iterations: Rounds of normalising prototypes, then tokens.
        mask: (M,) or (...) booleans. Tokens that are false take no part, and get zero codes.

    Returns:
        Codes of the shape of `scores`, in at least float32, without a gradient. Each token's sum to about 1.
    """
    if not epsilon > 0:
        raise ValueError(f"epsilon must be positive, not {epsilon}.")
    flat = upcast(scores).flatten(0, -2)
    if not flat.numel():
        return flat.reshape(scores.shape)
    valid = flat.new_ones(len(flat), 1, dtype=torch.bool) if mask is None else mask.reshape(-1, 1)
    tokens = valid.sum().clamp(min=1)
    prototypes = flat.shape[1]
    epsilon = max(epsilon, torch.finfo(flat.dtype).tiny)

    # Shifting by the top score avoids overflow. Delta shifts with it, so the result is still the paper's.
    flat = flat.masked_fill(~valid, torch.finfo(flat.dtype).min)
    top = flat.max()
    codes = torch.exp((flat - top) / epsilon) * valid
    codes /= codes.sum() + DELTA * torch.exp(-top / epsilon)
    for _ in range(iterations):
        codes /= prototypes * (codes.sum(dim=0, keepdim=True) + DELTA)
        codes /= tokens * (codes.sum(dim=1, keepdim=True) + DELTA)
    return (codes * tokens).reshape(scores.shape)
