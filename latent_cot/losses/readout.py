"""The read-out term: each chain token must be readable from the latents near its place. It is not the paper's."""

import torch
from torch import Tensor

from .sinkhorn_knopp import widened


def readout_loss(logits: Tensor, chain_ids: Tensor, chain_mask: Tensor, beta: float) -> Tensor:
    """For chain token j of C, `−log Σ_i w_ji · softmax(logits_i)[c_j]`, where w is a softmax over the N latents of
    `−β·((j + ½)/C − (i + ½)/N)²`.

    Args:
        logits: (B, N, V) the LM head's output at each latent state.
        chain_ids: (B, C) the chains' tokens. Padding may hold anything.
        chain_mask: (B, C) booleans, right-padded. A row may have no chain.
        beta: How strongly a token is tied to the nearest latents. At 0, any latent may hold it.

    Returns:
        Losses (B, C) in at least float32, which are 0 at padding.
    """
    if logits.ndim != 3 or chain_ids.shape != chain_mask.shape or chain_ids.shape[:-1] != logits.shape[:1]:
        shapes = ", ".join(str(tuple(tensor.shape)) for tensor in (logits, chain_ids, chain_mask))
        raise ValueError(f"Expected shapes (B, N, V), (B, C) and (B, C), but got {shapes}.")
    log_probs, chain_mask, count = widened(logits).log_softmax(dim=-1), chain_mask.bool(), logits.shape[1]
    read = log_probs.gather(2, (chain_ids * chain_mask)[:, None].expand(-1, count, -1)).mT  # (B, C, N)
    token, latent = (torch.arange(size, device=read.device, dtype=read.dtype) + 0.5 for size in read.shape[1:])
    distance = (token / chain_mask.sum(dim=1, keepdim=True).clamp(min=1))[..., None] - latent / count
    return -(read + (-beta * distance**2).log_softmax(dim=-1)).logsumexp(dim=-1).masked_fill(~chain_mask, 0)
