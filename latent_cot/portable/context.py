"""The growing sequence, and its cache, on which the latent steps and then transformers' own decoding run."""

import copy
from functools import partial
from types import MethodType
from typing import Any

import torch
from torch import Tensor, nn
from transformers import DynamicCache, GenerationConfig

from .configuration_latent_cot import CACHE


def private_view(module: Any) -> Any:
    """The same weights under new module objects, in evaluation mode. No other caller sees what is done to them."""
    view = object.__new__(type(module))
    state = vars(view)
    state.update(vars(module), training=False, _compiled_call_impl=None)
    state["_modules"] = {
        name: child if child is None else private_view(child) for name, child in module._modules.items()
    }
    for name in ("_buffers", "_forward_hooks", "_forward_pre_hooks"):
        state[name] = copy.copy(state[name])
    for key, hook in module._forward_hooks.items():
        # The trainer's `debug` hook knows only the modules that it was put on.
        if getattr(hook, "__module__", None) == "transformers.debug_utils":
            del state["_forward_hooks"][key]
    # accelerate's hooks tie a module's `forward` to the object.
    for name in state.keys() & {"forward", "_old_forward"}:
        if isinstance(state[name], MethodType):
            state[name] = MethodType(state[name].__func__, view)
        elif isinstance(state[name], partial) and state[name].args == (module,):
            state[name] = partial(state[name].func, view)
    return view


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
        mask = self.mask.new_ones(shape) if active is None else active[:, None].to(self.mask)
        self.mask = torch.cat([self.mask, mask], dim=1)
        self.waiting.append(embeds.to(self.waiting[0]) if self.waiting else embeds)

    def run(self, embeds: Tensor, mask: Tensor, cache: DynamicCache) -> Tensor:
        """One pass of the decoder, without logits. Returns its last state (batch, D)."""
        positions = (mask.cumsum(-1) - 1).clamp(min=0)[:, -embeds.shape[1] :]
        inputs = {"inputs_embeds": embeds, "attention_mask": mask, "position_ids": positions, CACHE: cache}
        return self.backbone.base_model(**inputs, use_cache=True).last_hidden_state[:, -1].to(embeds)

    def advance(self, synced: bool = False) -> Tensor:
        """Run what waits, and return the last state (batch, D). `synced` ranks must take one pass each."""
        embeds, self.waiting = torch.cat(self.waiting, dim=1), []
        return self.run(embeds, self.mask, self.cache)

    def decode(self, config: GenerationConfig, **kwargs: Any) -> Any:
        """Hand over to `generate`, whose first pass takes what waits."""
        cached = self.cache.get_seq_length()
        if (copies := max(config.num_beams or 1, config.num_return_sequences or 1)) > 1:
            self.cache.batch_repeat_interleave(copies)
        # `generate` wants embeddings for the whole length, and reads only the part that is not cached.
        embeds = nn.functional.pad(torch.cat(self.waiting, dim=1), (0, 0, cached, 0))
        inputs = {"input_ids": self.ids, "inputs_embeds": embeds, "attention_mask": self.mask, CACHE: self.cache}
        return self.backbone.generate(**inputs, generation_config=config, **kwargs)
