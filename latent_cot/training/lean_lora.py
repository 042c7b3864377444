"""A LoRA layer that computes what peft's does, and does once a step what peft's does in each of its passes."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from peft.tuners import lora
from torch import Tensor

from ..engine.dropout import drop
from ..products import linear

# Passes wait for one product until they have this many rows, which bounds the memory that waiting takes.
MOST_WAITING_ROWS = 512
_shared: ContextVar[dict[Any, Any] | None] = ContextVar("shared", default=None)


@contextmanager
def one_step() -> Iterator[None]:
    """The passes that run inside share each adapter's cast, and the products that give its gradient."""
    token = _shared.set({})
    try:
        yield
    finally:
        _shared.reset(token)


class _Gradient:
    """Sums `scale · leftᵀ·right` over the passes of one backward run, for each of an adapter's two matrices."""

    def __init__(self, scale: float) -> None:
        self.scale, self.run = scale, None
        self.waiting: list[tuple[Tensor, ...]] = []
        self.sums: list[Tensor] = []

    def add(self, *factors: Tensor) -> None:
        # A run that asked only for other gradients has left its factors behind.
        if self.run != (run := torch._C._current_graph_task_id()):
            self.run, self.waiting, self.sums = run, [], []  # type: ignore[assignment]
        self.waiting.append(factors)
        if sum(len(each[0]) for each in self.waiting) >= MOST_WAITING_ROWS:
            self._multiply()

    def _multiply(self) -> None:
        factors = [torch.cat(parts) if len(parts) > 1 else parts[0] for parts in zip(*self.waiting, strict=True)]
        pairs, self.waiting = list(zip(factors[::2], factors[1::2], strict=True)), []
        beta = 1 if self.sums else 0
        self.sums = self.sums or [left.new_empty(left.shape[1], right.shape[1]) for left, right in pairs]
        for total, (left, right) in zip(self.sums, pairs, strict=True):
            total.addmm_(left.T, right, beta=beta, alpha=self.scale)

    def take(self) -> list[Tensor]:
        if self.waiting:
            self._multiply()
        sums, self.sums = self.sums, []
        return sums


class _Cast(torch.autograd.Function):
    """A and B in the dtype of the passes. Autograd comes back here after all of them, and is given their gradient."""

    @staticmethod
    def forward(ctx: Any, down: Tensor, up: Tensor, dtype: torch.dtype, gradient: _Gradient) -> tuple[Tensor, Tensor]:
        ctx.set_materialize_grads(False)
        ctx.gradient = gradient
        return down.detach().to(dtype), up.detach().to(dtype)

    @staticmethod
    def backward(ctx: Any, *_: Any) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        return *(ctx.gradient.take() or (None, None)), None, None


class _AdaptedLinear(torch.autograd.Function):
    """`x·W + b + scale·(dropout(x)·Aᵀ)·Bᵀ`, summed in place in both directions. Only A and B train."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, down: Tensor, up: Tensor, *fixed: Any) -> Tensor:
        ctx.gradient, weight, bias, dropout = fixed
        # Reshaped in here, where a view adds nothing to the graph.
        ctx.shape, rows = x.shape, x.reshape(-1, x.shape[-1])
        kept, keep, ctx.factor = drop(rows, *dropout)
        narrow = kept @ down.T
        ctx.save_for_backward(kept, narrow, down, up, weight, keep)
        output = linear(rows, weight.to(x.dtype), None if bias is None else bias.to(x.dtype))
        # Detached, it no longer counts as a view, which the backbone could not change in place.
        return output.addmm_(narrow, up.T, alpha=ctx.gradient.scale).view(*x.shape[:-1], len(up)).detach()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        kept, narrow, down, up, weight, keep = ctx.saved_tensors
        upstream = upstream.reshape(-1, len(up))
        narrow_grad, x_grad = upstream @ up, None
        if any(ctx.needs_input_grad[1:3]):
            ctx.gradient.add(narrow_grad, kept, upstream, narrow)
        if ctx.needs_input_grad[0]:
            x_grad, scale = linear(upstream, weight.to(kept.dtype).T), ctx.gradient.scale * ctx.factor
            if keep is None:
                x_grad.addmm_(narrow_grad, down, alpha=scale)
            else:
                x_grad.addcmul_(narrow_grad @ down, keep, value=scale)
        return None if x_grad is None else x_grad.view(ctx.shape), None, None, None, None, None, None


class LeanLoraLinear(lora.Linear):
    """Falls back on peft's own pass for all but one plain adapter; under ZeRO-3, which must see each module run; and
    under `torch.compile`, which does its own fusing."""

    def _is_plain(self) -> bool:
        base = self.base_layer
        if self.merged or self.disable_adapters or self.lora_variant or len(self.lora_A) != 1:
            return False
        return not hasattr(base.weight, "ds_id") and not any(part.requires_grad for part in base.parameters())

    def _prepare(self, dtype: torch.dtype) -> tuple[Any, ...]:
        """The arguments of `_AdaptedLinear` that follow its input."""
        (name,), base = self.lora_A, self.base_layer
        gradient, dropout = _Gradient(self.scaling[name]), self.lora_dropout[name]
        matrices = _Cast.apply(self.lora_A[name].weight, self.lora_B[name].weight, dtype, gradient)
        weight = base.weight.T if self.fan_in_fan_out else base.weight
        drawing = getattr(dropout, "p", 0) * dropout.training, getattr(dropout, "draws_as_released", False)
        return *matrices, gradient, weight, base.bias, drawing

    def forward(self, x: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        if args or kwargs or torch.compiler.is_compiling():
            return super().forward(x, *args, **kwargs)
        device, shared = x.device.type, _shared.get()
        dtype = torch.get_autocast_dtype(device) if torch.is_autocast_enabled(device) else x.dtype
        shared, key = {} if shared is None else shared, (self, dtype, self.training, torch.is_grad_enabled())
        if key not in shared:
            shared[key] = self._prepare(dtype) if self._is_plain() else None
        if shared[key] is None:
            return super().forward(x)
        return _AdaptedLinear.apply(x if x.dtype == dtype else x.to(dtype), *shared[key])
