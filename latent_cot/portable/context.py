"""The growing sequence, and its cache, on which the latent steps and then transformers' own decoding run."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F
from transformers import Cache, EosTokenCriteria, GenerationConfig, PreTrainedModel, StoppingCriteriaList
from transformers.generation import GenerateDecoderOnlyOutput

from .configuration_latent_cot import CACHE
from .position_limit import PositionLimit, max_positions
from .unfinished_rows import UnfinishedRows
from .views import with_forward


class Context:
    """A growing, left-padded sequence. Inputs wait until a state is needed, so that neighbours share a pass.

    Attributes:
        ids: (batch, length) what logits processors see of the sequence.
        mask: (batch, length) zero at padding.
        cached_length: How many of the positions have run.
        waiting: The input embeddings of the others, each (batch, n, D).
    """

    def __init__(self, backbone: PreTrainedModel, ids: Tensor, mask: Tensor, cache: Cache) -> None:
        self.backbone = backbone
        self.ids = ids
        self.mask = mask
        self.cache = cache
        self.limit = max_positions(backbone.config)
        self.cached_length = 0
        self.waiting: list[Tensor] = [backbone.get_input_embeddings()(ids)]

    def append(self, embeds: Tensor, ids: Tensor | None = None, active: Tensor | None = None) -> None:
        """Add (batch, n, D) inputs. Rows that are not `active` get padding instead."""
        shape = embeds.shape[:2]
        if ids is None:
            # Logits processors read the ids. A latent repeats the id before it, which tells them nothing new.
            ids = self.ids[:, -1:].expand(shape)
        mask = self.mask.new_ones(shape) if active is None else active[:, None].to(self.mask)
        self.ids = torch.cat([self.ids, ids], dim=1)
        self.mask = torch.cat([self.mask, mask], dim=1)
        self.waiting.append(embeds.to(self.waiting[0]) if self.waiting else embeds)

    def _repeating_index(self, copies: int) -> Tensor:
        return torch.arange(len(self.ids), device=self.ids.device).repeat_interleave(copies)

    def repeat(self, copies: int, rows: Tensor) -> Tensor:
        """Make so many rows of each row, and of each of `rows`, which are returned."""
        if copies == 1:
            return rows
        index = self._repeating_index(copies)
        self.ids = self.ids[index]
        self.mask = self.mask[index]
        self.waiting = [embeds[index] for embeds in self.waiting]
        if self.cached_length:
            self.cache.reorder_cache(index)
        return rows[index]

    def _crop_cache(self, count: int) -> None:
        self.cache.crop(-count)

    def rewind(self, count: int) -> None:
        """Forget the last positions. Nothing may be waiting."""
        self.ids = self.ids[:, :-count]
        self.mask = self.mask[:, :-count]
        self.cached_length -= count
        self._crop_cache(count)

    def model_inputs(self, embeds: Tensor, mask: Tensor, cache: Cache) -> dict[str, Any]:
        """The backbone's arguments for the last positions of `mask`."""
        # Only padding can stand beyond the limit.
        positions = (mask.cumsum(-1) - 1).clamp(min=0, max=None if self.limit is None else self.limit - 1)
        return {
            "inputs_embeds": embeds,
            "attention_mask": mask,
            "position_ids": positions[:, -embeds.shape[1] :],
            CACHE: cache,
            "use_cache": True,
        }

    def run(self, embeds: Tensor, mask: Tensor, cache: Cache, keep: int) -> Tensor:
        """One pass of the decoder, without logits. Returns its last states (batch, keep, D)."""
        output = self.backbone.base_model(**self.model_inputs(embeds, mask, cache))
        return output.last_hidden_state[:, -keep:].to(embeds)

    def _run_waiting(self, embeds: Tensor, keep: int, synced: bool) -> Tensor:
        return self.run(embeds, self.mask, self.cache, keep)

    def advance(self, keep: int, synced: bool) -> Tensor:
        """Run what waits, and return the last states (batch, keep, D). `synced` ranks must take one pass each."""
        embeds = torch.cat(self.waiting, dim=1)
        self.waiting = []
        states = self._run_waiting(embeds, keep, synced)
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

    def decode(self, config: GenerationConfig, **kwargs: Any) -> Tensor | GenerateDecoderOnlyOutput:
        """Hand over to `generate`, whose first pass takes what waits."""
        copies = max(config.num_beams or 1, config.num_return_sequences or 1)
        if self.cached_length and copies > 1:
            self.cache.reorder_cache(self._repeating_index(copies))
        # `generate` wants embeddings for the whole length, and reads only the part that is not cached.
        embeds = F.pad(torch.cat(self.waiting, dim=1), (0, 0, self.cached_length, 0))
        inputs = {"input_ids": self.ids, "inputs_embeds": embeds, "attention_mask": self.mask, CACHE: self.cache}
        decoder = self._decoder(config, kwargs)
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
