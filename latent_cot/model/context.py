"""The growing sequence, and its cache, on which the latent steps and then transformers' own decoding run."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from threading import get_ident
from typing import Any

import torch
from torch import Tensor, nn
from transformers import DynamicCache, GenerationConfig

# On a CPU, one more pass over the weights costs about as much as this many positions.
GROUP_PADDING = 32


def _groups(lengths: list[int]) -> list[list[int]]:
    """Rows of like length, the longest first."""
    groups: list[list[int]] = []
    for row in sorted(range(len(lengths)), key=lambda row: -lengths[row]):
        if not groups or sum(lengths[groups[-1][0]] - lengths[other] for other in [*groups[-1], row]) > GROUP_PADDING:
            groups.append([])
        groups[-1].append(row)
    return groups


@contextmanager
def _only_last_state(decoder: nn.Module, length: int) -> Iterator[None]:
    """Spare the final layer's MLP all positions but the last: no key or value depends on the others."""
    stacks = [child for child in decoder.children() if isinstance(child, nn.ModuleList)]
    mlp = getattr(stacks[0][-1], "mlp", None) if len(stacks) == 1 and length > 1 else None
    # Another thread may be using the same model.
    caller = get_ident()

    def narrow(_: nn.Module, args: tuple[Tensor, ...]) -> Any:
        return (args[0][:, -1:],) if len(args) == 1 and get_ident() == caller else None

    def widen(_: nn.Module, __: Any, output: Any) -> Any:
        narrowed = isinstance(output, Tensor) and output.shape[1] == 1 and get_ident() == caller
        return output.repeat(1, length, 1) if narrowed else None

    with ExitStack() as hooks:
        if mlp is not None:
            hooks.enter_context(mlp.register_forward_pre_hook(narrow))
            hooks.enter_context(mlp.register_forward_hook(widen))
        yield


class Context:
    """A growing, left-padded sequence. Inputs wait until a state is needed, so that neighbours share a pass."""

    def __init__(self, backbone: Any, ids: Tensor, mask: Tensor) -> None:
        self.backbone, self.ids, self.mask = backbone, ids, mask
        self.cache = DynamicCache(config=backbone.config)
        self.waiting = [backbone.get_input_embeddings()(ids)]

    def append(self, embeds: Tensor, ids: Tensor | None = None, active: Tensor | None = None) -> None:
        """Add (batch, n, D) inputs. Rows that are not `active` get padding instead."""
        shape = embeds.shape[:2]
        # Logits processors read the ids. A latent repeats the id before it, which tells them nothing new.
        self.ids = torch.cat([self.ids, self.ids[:, -1:].expand(shape) if ids is None else ids], dim=1)
        mask = self.mask.new_ones(shape) if active is None else active[:, None].to(self.mask.dtype)
        self.mask = torch.cat([self.mask, mask], dim=1)
        self.waiting.append(embeds.to(self.waiting[0].dtype) if self.waiting else embeds)

    def _run(self, embeds: Tensor, mask: Tensor, cache: DynamicCache) -> Tensor:
        positions = (mask.cumsum(-1) - 1).clamp(min=0)[:, -embeds.shape[1] :]
        with _only_last_state(decoder := self.backbone.base_model, embeds.shape[1]):
            output = decoder(
                inputs_embeds=embeds, attention_mask=mask, position_ids=positions, cache=cache, use_cache=True
            )
        return output.last_hidden_state[:, -1]

    def _prefill_in_groups(self, embeds: Tensor, lengths: list[int], groups: list[list[int]]) -> Tensor:
        """Run each group without the padding that only longer rows need, and join the caches."""
        state, caches = torch.empty_like(embeds[:, 0]), [DynamicCache() for _ in groups]
        for rows, cache in zip(groups, caches, strict=True):
            own = rows, slice(-lengths[rows[0]], None)
            state[rows] = self._run(embeds[own], self.mask[own], cache).to(state.dtype)
        for number, layer in enumerate(caches[0].layers):
            keys, values = (part.new_zeros(len(embeds), *part.shape[1:]) for part in (layer.keys, layer.values))
            for rows, cache in zip(groups, caches, strict=True):
                part, width = cache.layers[number], lengths[rows[0]]
                keys[rows, :, -width:], values[rows, :, -width:] = part.keys, part.values
                part.keys = part.values = None
            self.cache.update(keys, values, number)
        return state

    def advance(self, synced: bool = False) -> Tensor:
        """Run what waits, without logits, and return the last state (batch, D). `synced` ranks take one pass each."""
        embeds, self.waiting = torch.cat(self.waiting, dim=1), []
        # A GPU is quicker to compute padding than to start more passes.
        if embeds.shape[1] == self.mask.shape[1] and embeds.device.type == "cpu" and not synced:
            lengths = self.mask.sum(dim=1).tolist()
            if len(groups := _groups(lengths)) > 1:
                return self._prefill_in_groups(embeds, lengths, groups)
        return self._run(embeds, self.mask, self.cache)

    def decode(self, config: GenerationConfig, **kwargs: Any) -> Any:
        """Hand over to `generate`, whose first pass takes what waits."""
        cached = self.cache.get_seq_length()
        if (copies := max(config.num_beams or 1, config.num_return_sequences or 1)) > 1:
            self.cache.batch_repeat_interleave(copies)
        # `generate` wants embeddings for the whole length, and reads only the part that is not cached.
        embeds = nn.functional.pad(torch.cat(self.waiting, dim=1), (0, 0, cached, 0))
        inputs = {"input_ids": self.ids, "inputs_embeds": embeds, "attention_mask": self.mask, "cache": self.cache}
        return self.backbone.generate(**inputs, generation_config=config, **kwargs)
