"""Cross-entropy straight from hidden states, so that the logits of a large vocabulary never exist all at once."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..products import linear
from .sinkhorn_knopp import widened

CHUNK_ELEMENTS = 2**24


def _chunks(
    states: Tensor, weight: Tensor, bias: Tensor | None, labels: Tensor, shares: Tensor
) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """For a few rows at a time: their place, their losses, and the gradient of each loss to its logits."""
    size = max(CHUNK_ELEMENTS // len(weight), 1)
    for start in range(0, len(states), size):
        rows = slice(start, start + size)
        log_probs = widened(linear(states[rows], weight, bias)).log_softmax(dim=-1)
        losses = -(log_probs.gather(1, labels[rows]) * shares[rows]).sum(dim=1)
        yield rows, losses, log_probs.exp_().scatter_add_(1, labels[rows], -shares[rows]).to(weight.dtype)


class _LinearCrossEntropy(torch.autograd.Function):
    """Takes the states' gradient while a chunk's logits are at hand. Only a trainable head recomputes them."""

    @staticmethod
    def forward(ctx: Any, states: Tensor, weight: Tensor, bias: Tensor | None, *targets: Any) -> Tensor:
        labels, shares, needs_grad = targets
        losses, state_grads = shares.new_empty(len(states)), torch.empty_like(states)
        for rows, chunk_losses, logit_grads in _chunks(states, weight, bias, labels, shares):
            losses[rows] = chunk_losses
            if needs_grad:
                state_grads[rows] = linear(logit_grads, weight.T)
        head = (states, weight, bias, labels, shares) if any(ctx.needs_input_grad[1:3]) else ()
        ctx.save_for_backward(state_grads, *head)
        return losses

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        state_grads, *head = ctx.saved_tensors
        weight_grad = bias_grad = None
        if head:
            states, weight, bias = head[:3]
            weight_grad = torch.zeros_like(weight)
            bias_grad = None if bias is None else torch.zeros_like(bias)
            for rows, _, logit_grads in _chunks(*head):
                logit_grads *= upstream[rows, None]
                weight_grad.addmm_(logit_grads.T, states[rows])
                if bias_grad is not None:
                    bias_grad += logit_grads.sum(dim=0)
        return (state_grads * upstream[:, None]).to(state_grads.dtype), weight_grad, bias_grad, None, None, None


def linear_cross_entropy(
    states: Tensor, weight: Tensor, bias: Tensor | None, labels: Tensor, shares: Tensor | None = None
) -> Tensor:
    """The cross-entropy (M,) of `linear(states, weight, bias)`, in at least float32.

    Args:
        states: (M, D).
        weight: (V, D).
        bias: (V,) or `None`.
        labels: (M,) token ids, or (M, K) with `shares`.
        shares: (M, K) the probabilities of soft labels. Each row sums to 1.
    """
    device = states.device.type
    dtype = torch.get_autocast_dtype(device) if torch.is_autocast_enabled(device) else weight.dtype
    if shares is None:
        labels, shares = labels[:, None], weight.new_ones(len(labels), 1)
    with torch.autocast(device, enabled=False):
        head = weight.to(dtype), None if bias is None else bias.to(dtype)
        return _LinearCrossEntropy.apply(states.to(dtype), *head, labels, widened(shares), torch.is_grad_enabled())
