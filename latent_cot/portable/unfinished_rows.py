"""Spares `generate` the rows of a batch that have ended."""

from typing import Any

import torch
from torch import Tensor
from transformers import PreTrainedModel
from transformers.utils import ModelOutput

from .configuration_latent_cot import CACHE


class UnfinishedRows:
    """A forward pass that runs only the rows without an EOS. `generate` ignores what the others get."""

    def __init__(self, backbone: PreTrainedModel, eos_token_id: int | list[int]) -> None:
        self.backbone = backbone
        self.eos_ids = torch.as_tensor(eos_token_id, device=backbone.device)
        self.rows: Tensor | None = None  # of the batch, those that the cache still holds

    def __call__(self, **kwargs: Any) -> ModelOutput:
        ids = kwargs.get("input_ids")
        if ids is None:
            return self.backbone(**kwargs)
        rows = torch.arange(len(ids), device=ids.device) if self.rows is None else self.rows
        unfinished = torch.isin(ids[rows, -1], self.eos_ids.to(ids.device), invert=True).nonzero()[:, 0]
        if 0 < len(unfinished) < len(rows):
            kwargs[CACHE].reorder_cache(unfinished)
            rows = self.rows = rows[unfinished]
        if self.rows is None:
            return self.backbone(**kwargs)

        for name in ("input_ids", "attention_mask", "position_ids"):
            if kwargs.get(name) is not None and len(kwargs[name]) == len(ids):
                kwargs[name] = kwargs[name][rows]
        output = self.backbone(**kwargs)
        # A finished row gets a copy of the first row's output.
        source = rows.new_zeros(len(ids)).index_copy_(0, rows, torch.arange(len(rows), device=rows.device))
        output.logits = output.logits[source.to(output.logits.device)]
        if output.hidden_states is not None:
            output.hidden_states = tuple(states[source.to(states.device)] for states in output.hidden_states)
        return output
