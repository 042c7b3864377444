"""Stand-ins for the backbone, on which transformers' own `generate` runs with another forward pass."""

import copy
from collections.abc import Callable
from functools import wraps
from typing import Any

import torch
from torch import Tensor

from .configuration_latent_cot import CACHE


def with_forward(backbone: Any, call: Callable[..., Any]) -> Any:
    """A stand-in that hands each pass to `call`. The backbone itself is not changed."""
    stand_in = copy.copy(backbone)
    # `generate` reads the signature. The backbone's hooks run when `call` reaches it.
    forward = wraps(backbone.forward)(lambda **inputs: call(**inputs))
    vars(stand_in).update(forward=forward, _forward_hooks={}, _forward_pre_hooks={}, _compiled_call_impl=None)
    return stand_in


class UnfinishedRows:
    """Runs only the rows that have not yet written an EOS. `generate` ignores what the others get."""

    def __init__(self, backbone: Any, eos: Any) -> None:
        self.backbone, self.eos = backbone, torch.as_tensor(eos, device=backbone.device)
        self.rows: Tensor | None = None  # of the batch, those that the cache still holds

    def __call__(self, **inputs: Any) -> Any:
        if (ids := inputs.get("input_ids")) is None:
            return self.backbone(**inputs)
        rows = torch.arange(len(ids), device=ids.device) if self.rows is None else self.rows
        going = torch.isin(ids[rows, -1], self.eos.to(ids.device), invert=True).nonzero()[:, 0]
        if 0 < len(going) < len(rows):
            inputs[CACHE].reorder_cache(going)
            rows = self.rows = rows[going]
        if self.rows is None:
            return self.backbone(**inputs)
        for name in ("input_ids", "attention_mask", "position_ids"):
            if inputs.get(name) is not None and len(inputs[name]) == len(ids):
                inputs[name] = inputs[name][rows]
        output = self.backbone(**inputs)
        source = rows.new_zeros(len(ids)).index_copy_(0, rows, torch.arange(len(rows), device=rows.device))
        output.logits = output.logits[source.to(output.logits.device)]
        if output.hidden_states is not None:
            output.hidden_states = tuple(states[source.to(states.device)] for states in output.hidden_states)
        return output
