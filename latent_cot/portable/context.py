"""The growing sequence, and its cache, on which the latent steps and then transformers' own decoding run."""

from types import MethodType
from typing import Any

import torch
from torch import Tensor
from transformers import Cache, DynamicCache, EosTokenCriteria, GenerationConfig, PreTrainedModel, StoppingCriteriaList
from transformers.generation import GenerateDecoderOnlyOutput, GenerationMixin
from transformers.utils import ModelOutput

from .backbone import VECTOR, decoder_of, embedded_inputs, position_inputs
from .configuration_latent_cot import CACHE
from .position_limit import PositionLimit, max_positions
from .traits import Traits
from .unfinished_rows import UnfinishedRows
from .views import with_forward


class Context:
    """A growing, left-padded sequence. Inputs wait until a state is needed, so that neighbours share a pass.

    Attributes:
        embeds: (batch, length, D) the inputs.
        fed_ids: (batch, length) their tokens, or `VECTOR`.
        ids: (batch, length) what logits processors see of the sequence.
        mask: (batch, length) zero at padding.
        cached_length: How many of the positions have run. The others wait.
    """

    def __init__(self, backbone: PreTrainedModel, ids: Tensor, mask: Tensor, cache: Cache) -> None:
        self.backbone = backbone
        self.embeds = backbone.get_input_embeddings()(ids)
        self.fed_ids = ids
        self.ids = ids
        self.mask = mask
        self.cache = cache
        self.caches_only_keys = Traits.of(backbone.config).cache == "keys"
        self.limit = max_positions(backbone.config)
        self.cached_length = 0

    def append(self, embeds: Tensor, ids: Tensor | None = None, active: Tensor | None = None) -> None:
        """Add (batch, n, D) inputs, which are vectors unless they have `ids`. Rows not `active` get padding instead."""
        shape = embeds.shape[:2]
        mask = self.mask.new_ones(shape) if active is None else active[:, None].to(self.mask)
        self.embeds = torch.cat([self.embeds, embeds.to(self.embeds)], dim=1)
        self.fed_ids = torch.cat([self.fed_ids, self.ids.new_full(shape, VECTOR) if ids is None else ids], dim=1)
        # Logits processors read the ids. A latent repeats the id before it, which tells them nothing new.
        self.ids = torch.cat([self.ids, self.ids[:, -1:].expand(shape) if ids is None else ids], dim=1)
        self.mask = torch.cat([self.mask, mask], dim=1)

    def _select(self, *index: Tensor | slice) -> None:
        """Keep some of the rows, or of their positions."""
        self.embeds = self.embeds[index]
        self.fed_ids = self.fed_ids[index]
        self.ids = self.ids[index]
        self.mask = self.mask[index]

    def _repeating_index(self, copies: int) -> Tensor:
        return torch.arange(len(self.ids), device=self.ids.device).repeat_interleave(copies)

    def repeat(self, copies: int, rows: Tensor) -> Tensor:
        """Make so many rows of each row, and of each of `rows`, which are returned."""
        if copies == 1:
            return rows
        index = self._repeating_index(copies)
        self._select(index)
        if self.cached_length:
            self.cache.reorder_cache(index)
        return rows[index]

    def _crop_cache(self, count: int) -> None:
        self.cache.crop(-count)

    def _empty_cache(self) -> None:
        """Let every position wait again."""
        self.cache = DynamicCache(config=self.backbone.config)
        self.cached_length = 0

    def rewind(self, count: int) -> None:
        """Forget the last positions. Nothing may be waiting."""
        self._select(slice(None), slice(-count))
        if self.caches_only_keys:
            self.cached_length -= count
            self._crop_cache(count)
        else:
            self._empty_cache()

    def close_gaps(self, synced: bool) -> None:
        """Move the padding that `append` has added to the left, if a window or a recurrent state would count it."""
        config = self.backbone.config
        has_window = getattr(config, "sliding_window", None) or getattr(config, "attention_chunk_size", None)
        if self.caches_only_keys and not has_window:
            return
        # Ranks that must take the same passes cannot decide this each for itself.
        if synced or not self.mask[:, -1].all():
            rows = torch.arange(len(self.mask), device=self.mask.device)[:, None]
            self._select(rows, self.mask.argsort(dim=1, stable=True))
            self._empty_cache()

    def model_inputs(self, embeds: Tensor, ids: Tensor, mask: Tensor, cache: Cache) -> dict[str, Any]:
        """The backbone's arguments for the last positions of `mask`."""
        # Only padding can stand beyond the limit.
        positions = (mask.cumsum(-1) - 1).clamp(min=0, max=None if self.limit is None else self.limit - 1)
        return {
            **embedded_inputs(self.backbone, embeds, ids),
            **position_inputs(self.backbone, positions[:, -embeds.shape[1] :]),
            "attention_mask": mask,
            CACHE: cache,
            "use_cache": True,
        }

    def run(self, embeds: Tensor, ids: Tensor, mask: Tensor, cache: Cache, keep: int) -> Tensor:
        """One pass of the decoder, without logits. Returns its last states (batch, keep, D)."""
        output = decoder_of(self.backbone)(**self.model_inputs(embeds, ids, mask, cache))
        return output.last_hidden_state[:, -keep:].to(embeds)

    def _run_waiting(self, keep: int, synced: bool) -> Tensor:
        waiting = slice(self.cached_length, None)
        return self.run(self.embeds[:, waiting], self.fed_ids[:, waiting], self.mask, self.cache, keep)

    def advance(self, keep: int, synced: bool) -> Tensor:
        """Run what waits, and return the last states (batch, keep, D). `synced` ranks must take one pass each."""
        states = self._run_waiting(keep, synced)
        self.cached_length = self.mask.shape[1]
        return states

    def _decoder(self, config: GenerationConfig, options: dict[str, Any]) -> PreTrainedModel:
        """What `generate` runs on. Finished rows are left out, unless something would still look at them."""
        returns_every_row = config.output_scores or config.output_logits or config.output_attentions
        needs_every_row = returns_every_row or (config.num_beams or 1) > 1 or options.get("synced_gpus")
        has_own_eos = any(isinstance(each, EosTokenCriteria) for each in options.get("stopping_criteria") or ())
        num_rows = len(self.ids) * (config.num_return_sequences or 1)
        if needs_every_row or has_own_eos or num_rows == 1 or config.eos_token_id is None:
            return self.backbone
        return with_forward(self.backbone, UnfinishedRows(self.backbone, config.eos_token_id))

    def _knowing_tokens(self, decoder: PreTrainedModel) -> PreTrainedModel:
        """The decoder, whose first pass gets embeddings from `generate`, and must be told which of them are tokens."""

        def forward(**inputs: Any) -> ModelOutput:
            embeds = inputs.get("inputs_embeds")
            if embeds is not None:
                rows = self._repeating_index(len(embeds) // len(self.ids))
                inputs |= embedded_inputs(self.backbone, embeds, self.fed_ids[rows, self.cached_length :])
            return decoder(**inputs)

        stand_in = with_forward(decoder, forward)
        # A family's own version may refuse embeddings, or drop the cache and with it the latents.
        prepare = MethodType(GenerationMixin.prepare_inputs_for_generation, stand_in)
        vars(stand_in)["prepare_inputs_for_generation"] = prepare
        return stand_in

    def decode(self, config: GenerationConfig, **kwargs: Any) -> Tensor | GenerateDecoderOnlyOutput:
        """Hand over to `generate`, whose first pass takes what waits."""
        copies = max(config.num_beams or 1, config.num_return_sequences or 1)
        if self.cached_length and copies > 1:
            self.cache.reorder_cache(self._repeating_index(copies))
        inputs = {"input_ids": self.ids, "inputs_embeds": self.embeds, "attention_mask": self.mask, CACHE: self.cache}
        return self._generate(self._knowing_tokens(self._decoder(config, kwargs)), inputs, config, kwargs)

    def _generate(
        self, decoder: PreTrainedModel, inputs: dict[str, Any], config: GenerationConfig, kwargs: dict[str, Any]
    ) -> Tensor | GenerateDecoderOnlyOutput:
        """The decoder's `generate`, within the backbone's positions."""
        config.cache_implementation = None
        config.max_cache_len = None
        if self.limit is None or self.mask.shape[1] + config.max_new_tokens <= self.limit + 1:
            return decoder.generate(**inputs, generation_config=config, **kwargs)

        limit = PositionLimit(self.limit, self.mask, start=self.ids.shape[1])
        config.max_new_tokens = min(config.max_new_tokens, int(limit.room.max()))
        kwargs["stopping_criteria"] = StoppingCriteriaList([*(kwargs.get("stopping_criteria") or []), limit])
        output = limit.within(decoder).generate(**inputs, generation_config=config, **kwargs)
        limit.warn_of_cut_rows(output if isinstance(output, Tensor) else output.sequences, config.eos_token_id)
        return output
