"""The growing sequence, and its cache, on which the latent steps and then transformers' own decoding run."""

import copy
from functools import partial
from types import MethodType
from typing import Any

import torch
from torch import Tensor, nn
from transformers import EosTokenCriteria, GenerationConfig

from .configuration_latent_cot import CACHE
from .decoders import UnfinishedRows, with_forward


def is_compiled(module: nn.Module) -> bool:
    """Whether `module.compile()` was called, or `torch.compile` was put around its `forward`."""
    whole = getattr(module, "_compiled_call_impl", None) is not None
    return whole or hasattr(vars(module).get("forward"), "_torchdynamo_orig_callable")


def private_view(module: Any) -> Any:
    """The same weights under new module objects, in evaluation mode. No other caller sees what is done to them."""
    view = object.__new__(type(module))
    state = vars(view)
    state.update(vars(module), training=False, _compiled_call_impl=None)
    # What was compiled would run the original, dropout and all.
    state.pop("_compiled_call", None)
    if "forward" in state and is_compiled(view):
        state["forward"] = state["forward"].__wrapped__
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

    def __init__(self, backbone: Any, ids: Tensor, mask: Tensor, cache: Any) -> None:
        self.backbone, self.ids, self.mask, self.cache, self.cached = backbone, ids, mask, cache, 0
        self.waiting = [backbone.get_input_embeddings()(ids)]

    def append(self, embeds: Tensor, ids: Tensor | None = None, active: Tensor | None = None) -> None:
        """Add (batch, n, D) inputs. Rows that are not `active` get padding instead."""
        shape = embeds.shape[:2]
        # Logits processors read the ids. A latent repeats the id before it, which tells them nothing new.
        self.ids = torch.cat([self.ids, self.ids[:, -1:].expand(shape) if ids is None else ids], dim=1)
        mask = self.mask.new_ones(shape) if active is None else active[:, None].to(self.mask)
        self.mask = torch.cat([self.mask, mask], dim=1)
        self.waiting.append(embeds.to(self.waiting[0]) if self.waiting else embeds)

    def repeat(self, copies: int, rows: Tensor) -> Tensor:
        """Make so many rows of each row, and of each of `rows`, which are returned."""
        if copies == 1:
            return rows
        index = torch.arange(len(self.ids), device=self.ids.device).repeat_interleave(copies)
        self.ids, self.mask, *self.waiting = (part[index] for part in (self.ids, self.mask, *self.waiting))
        if self.cached:
            self.cache.reorder_cache(index)
        return rows[index]

    def _crop(self, count: int) -> None:
        self.cache.crop(-count)

    def rewind(self, count: int) -> None:
        """Forget the last positions. Nothing may be waiting."""
        self.ids, self.mask, self.cached = self.ids[:, :-count], self.mask[:, :-count], self.cached - count
        self._crop(count)

    @staticmethod
    def inputs(embeds: Tensor, mask: Tensor, cache: Any) -> dict[str, Any]:
        """The backbone's arguments for the last positions of `mask`."""
        positions = (mask.cumsum(-1) - 1).clamp(min=0)[:, -embeds.shape[1] :]
        inputs = {"inputs_embeds": embeds, "attention_mask": mask, "position_ids": positions}
        return inputs | {CACHE: cache, "use_cache": True}

    def run(self, embeds: Tensor, mask: Tensor, cache: Any, keep: int) -> Tensor:
        """One pass of the decoder, without logits. Returns its last states (batch, keep, D)."""
        return self.backbone.base_model(**self.inputs(embeds, mask, cache)).last_hidden_state[:, -keep:].to(embeds)

    def _run_waiting(self, embeds: Tensor, keep: int, synced: bool) -> Tensor:
        return self.run(embeds, self.mask, self.cache, keep)

    def advance(self, keep: int, synced: bool) -> Tensor:
        """Run what waits, and return the last states (batch, keep, D). `synced` ranks must take one pass each."""
        embeds, self.waiting = torch.cat(self.waiting, dim=1), []
        states, self.cached = self._run_waiting(embeds, keep, synced), self.mask.shape[1]
        return states

    def _decoder(self, config: GenerationConfig, options: dict[str, Any]) -> Any:
        """What `generate` runs on. Finished rows are left out, unless something would still look at them."""
        looks = config.output_scores or config.output_logits or config.output_attentions or (config.num_beams or 1) > 1
        rows = len(self.ids) * (config.num_return_sequences or 1)
        ends_otherwise = any(isinstance(each, EosTokenCriteria) for each in options.get("stopping_criteria") or ())
        if looks or options.get("synced_gpus") or rows == 1 or config.eos_token_id is None or ends_otherwise:
            return self.backbone
        return with_forward(self.backbone, UnfinishedRows(self.backbone, config.eos_token_id))

    def decode(self, config: GenerationConfig, **kwargs: Any) -> Any:
        """Hand over to `generate`, whose first pass takes what waits."""
        if self.cached and (copies := max(config.num_beams or 1, config.num_return_sequences or 1)) > 1:
            self.cache.reorder_cache(torch.arange(len(self.ids), device=self.ids.device).repeat_interleave(copies))
        # `generate` wants embeddings for the whole length, and reads only the part that is not cached.
        embeds = nn.functional.pad(torch.cat(self.waiting, dim=1), (0, 0, self.cached, 0))
        inputs = {"input_ids": self.ids, "inputs_embeds": embeds, "attention_mask": self.mask, CACHE: self.cache}
        decoder = self._decoder(config, kwargs)
        config.cache_implementation = config.max_cache_len = None
        return decoder.generate(**inputs, generation_config=config, **kwargs)
