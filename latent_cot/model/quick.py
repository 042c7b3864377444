"""Quicker passes for `generate_latent`, on a `private_view`. Exports do without them, and give the same answers."""

from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from transformers import DynamicCache, DynamicLayer
from transformers.pytorch_utils import Conv1D

from ..portable.context import Context
from ..products import gains, linear

# On a CPU, one more pass over the weights costs about as much as this many positions.
GROUP_PADDING = 32
# A cache has room for so many more positions before it is copied.
ROOM = 32


def quicken_products(model: nn.Module) -> None:
    """Use `linear` in stock layers that gain by it. One whose `forward` was replaced, as offloading does, stays."""
    layer: Any
    for layer in model.modules():
        is_stock = type(layer) in (nn.Linear, Conv1D) and "forward" not in vars(layer)
        if is_stock and type(layer.weight) is nn.Parameter and gains(layer.weight):
            weight = layer.weight.T if type(layer) is Conv1D else layer.weight
            vars(layer)["forward"] = partial(linear, weight=weight, bias=layer.bias)


class RoomyLayer(DynamicLayer):
    """A cache layer that appends in place, where the stock one copies all its keys and values in every pass."""

    buffers: list[Tensor] | None = None

    def update(self, key_states: Tensor, value_states: Tensor, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        if not self.is_initialized:
            self.lazy_initialization(key_states, value_states)
        start, new = self.get_seq_length(), (key_states, value_states)
        end, buffers = start + key_states.shape[2], self.buffers
        # Reordering, as for beams, leaves the keys somewhere else.
        if not buffers or end > buffers[0].shape[2] or self.keys.data_ptr() != buffers[0].data_ptr():
            buffers = self.buffers = [part.new_empty(*part.shape[:2], end + ROOM, part.shape[3]) for part in new]
            if start:
                buffers[0][:, :, :start], buffers[1][:, :, :start] = self.keys, self.values
        buffers[0][:, :, start:end], buffers[1][:, :, start:end] = new
        self.keys: Tensor = buffers[0][:, :, :end]
        self.values: Tensor = buffers[1][:, :, :end]
        return self.keys, self.values


def _groups(lengths: list[int]) -> list[list[int]]:
    """Rows of like length, the longest first."""
    groups: list[list[int]] = []
    for row in sorted(range(len(lengths)), key=lambda row: -lengths[row]):
        if not groups or sum(lengths[groups[-1][0]] - lengths[other] for other in [*groups[-1], row]) > GROUP_PADDING:
            groups.append([])
        groups[-1].append(row)
    return groups


class QuickContext(Context):
    """It puts hooks on its backbone, which must therefore be a `private_view`."""

    def __init__(self, backbone: Any, ids: Tensor, mask: Tensor, cache: DynamicCache) -> None:
        layers = cache.layers or [DynamicLayer()] * backbone.config.num_hidden_layers
        cache.layers = [RoomyLayer() if type(layer) is DynamicLayer else layer for layer in layers]
        super().__init__(backbone, ids, mask, cache)

    def run(self, embeds: Tensor, mask: Tensor, cache: DynamicCache, keep: int) -> Tensor:
        """Spare the final layer's MLP all positions but the last: no key or value depends on the others."""
        stacks = [child for child in self.backbone.base_model.children() if isinstance(child, nn.ModuleList)]
        length = embeds.shape[1]

        def narrow(_: nn.Module, args: tuple[Tensor, ...]) -> Any:
            return (args[0][:, -keep:].contiguous(),) if len(args) == 1 else None

        def widen(_: nn.Module, __: Any, output: Any) -> Any:
            narrowed = isinstance(output, Tensor) and output.shape[1] == keep
            return nn.functional.pad(output, (0, 0, length - keep, 0)) if narrowed else None

        with ExitStack() as hooks:
            if len(stacks) == 1 and length > keep and (mlp := getattr(stacks[0][-1], "mlp", None)) is not None:
                hooks.enter_context(mlp.register_forward_pre_hook(narrow))
                hooks.enter_context(mlp.register_forward_hook(widen))
            return super().run(embeds, mask, cache, keep)

    def _run_waiting(self, embeds: Tensor, keep: int, synced: bool) -> Tensor:
        """Prefill each group of rows without the padding that only longer rows need, and join the caches."""
        # A GPU is quicker to compute padding than to start more passes.
        if synced or not self.mask.is_cpu or self.cached:
            return super()._run_waiting(embeds, keep, synced)
        if len(groups := _groups(lengths := self.mask.sum(dim=1).tolist())) == 1:
            return super()._run_waiting(embeds, keep, synced)
        state, caches = torch.empty_like(embeds[:, :keep]), [DynamicCache() for _ in groups]
        for rows, cache in zip(groups, caches, strict=True):
            own = rows, slice(-lengths[rows[0]], None)
            state[rows] = self.run(embeds[own], self.mask[own], cache, keep)
        for number, layer in enumerate(caches[0].layers):
            keys, values = (part.new_zeros(len(embeds), *part.shape[1:]) for part in (layer.keys, layer.values))
            for rows, cache in zip(groups, caches, strict=True):
                part, width = cache.layers[number], lengths[rows[0]]
                keys[rows, :, -width:], values[rows, :, -width:] = part.keys, part.values
                part.keys = part.values = None
            self.cache.update(keys, values, number)
        return state
