"""The attention function that the backbone calls, with a plan in its keyword arguments.

Shapes: T packed tokens, B examples, H query heads, G key heads, d a head's width.
"""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from transformers import AttentionInterface, AttentionMaskInterface

from ..losses.sinkhorn_knopp import widened
from ..model.backbones import unsupported
from .layout import Fork, Packing

IMPLEMENTATION = "latent_cot"
QUESTION = -1
# Arguments by which a backbone asks for more than scaled, masked attention.
UNSUPPORTED_ARGUMENTS = ("softcap", "s_aux", "position_bias")


@dataclass
class Plan:
    """One pass: trunk tokens, then branch tokens. Either part may be absent.

    `memory` holds keys and values by (layer, step), and an entry is never replaced. Recomputing a layer therefore
    changes nothing, which makes activation checkpointing correct here; an appending cache would be corrupted.
    """

    trunk: Packing | None = None
    fork: Fork | None = None
    step: int = 0
    tail: Packing | None = None
    kept_steps: Tensor | None = None  # (B,) how many of the earlier steps each row's tail sees
    memory: dict[tuple[int, int], tuple[Tensor, Tensor]] = field(default_factory=dict)
    hidden: dict[int | None, Tensor] = field(default_factory=dict)  # branch masks by window, shared by the layers


def _window(module: Any) -> int | None:
    """This layer's sliding window, read as transformers' masks read it."""
    layer_types = getattr(module.config, "layer_types", None)
    slides = layer_types is None or layer_types[module.layer_idx] == "sliding_attention"
    return getattr(module.config, "sliding_window", None) if slides else None


def _bucketed(tokens: Tensor, packing: Packing) -> list[Tensor]:
    """(T, heads, d) as (sequences, heads, width, d) for each bucket."""
    slots = tokens.index_select(0, packing["scatter"]).split([rows * width for rows, width in packing["shapes"]])
    return [part.unflatten(0, shape).transpose(1, 2) for part, shape in zip(slots, packing["shapes"], strict=True)]


def _packed(buckets: list[Tensor], packing: Packing) -> Tensor:
    return torch.cat([bucket.transpose(1, 2).flatten(0, 1) for bucket in buckets]).index_select(0, packing["gather"])


def _attend_trunk(qkv: list[Tensor], trunk: Packing, window: int | None, scale: float, dropout: float) -> Tensor:
    outputs = []
    for number, (query, key, value) in enumerate(zip(*(_bucketed(part, trunk) for part in qkv), strict=True)):
        mask, width, groups = trunk["masks"][number] if "masks" in trunk else None, key.shape[2], query.shape[1]
        if window is not None and window < width:
            near = torch.ones(width, width, dtype=torch.bool, device=key.device).tril().triu(1 - window)
            mask = near if mask is None else mask & near
        if mask is not None:
            # SDPA's fused kernels take grouped keys or a mask, not both.
            key, value = (part.repeat_interleave(groups // part.shape[1], dim=1) for part in (key, value))
        grouped = key.shape[1] != groups
        outputs.append(
            F.scaled_dot_product_attention(
                query, key, value, mask, dropout, is_causal=mask is None, scale=scale, enable_gqa=grouped
            )
        )
    return _packed(outputs, trunk)


def _hidden_keys(plan: Plan, width: int, window: int | None) -> Tensor:
    """(B, 1, 1, width, question and branch keys): true where a branch query must not look."""
    assert plan.fork is not None
    lengths = plan.fork["lengths"][:, None, None]
    question = torch.arange(plan.fork["index"].shape[1], device=lengths.device)
    branch = torch.arange(plan.step + width, device=lengths.device)
    queries = branch[plan.step :, None]
    kept = plan.step if plan.kept_steps is None else plan.kept_steps[:, None, None]
    skipped = plan.step - kept
    in_question = (question >= lengths).expand(-1, width, -1)
    in_branch = ((branch > queries) | ((branch >= kept) & (branch < plan.step))).expand(len(lengths), -1, -1)
    if window is not None:
        in_question = in_question | (lengths + queries - skipped - question >= window)
        in_branch = in_branch | (queries - branch - skipped * (branch < plan.step) >= window)
    return torch.cat([in_question, in_branch], dim=-1)[:, None, None]


def _attend_branch(qkv: list[Tensor], plan: Plan, layer: int, window: int | None, scale: float, drop: float) -> Tensor:
    query, key, value = (part[:, :, None] if plan.tail is None else _bucketed(part, plan.tail)[0] for part in qkv)
    if plan.tail is None:
        plan.memory.setdefault((layer, plan.step), (key, value))
    steps = [*(plan.memory[layer, step] for step in range(plan.step)), (key, value)]
    key, value = (torch.cat(parts, dim=2) for parts in zip(*steps, strict=True))
    question_key, question_value = plan.memory[layer, QUESTION]
    batch, heads, width, _ = query.shape
    if window not in plan.hidden:
        plan.hidden[window] = _hidden_keys(plan, width, window)

    # Scored apart and joined in one softmax, so that the question's keys are never copied again.
    query = widened(query.reshape(batch, key.shape[1], -1, key.shape[3]))  # (B, G, H/G * width, d)
    # In float32, as fused attention keeps them: 16 bits cannot tell large scores apart.
    with torch.autocast(query.device.type, enabled=False):
        scores = torch.cat([query @ question_key.mT, query @ widened(key).mT], dim=-1) * scale
    scores = scores.unflatten(2, (-1, width)).masked_fill(plan.hidden[window], -torch.inf).flatten(2, 3)
    weights = scores.softmax(dim=-1).to(value.dtype)
    on_question, on_branch = F.dropout(weights, drop).split([question_key.shape[2], key.shape[2]], dim=-1)
    output = (on_question @ question_value + on_branch @ value).view(batch, heads, width, -1)
    return output[:, :, 0] if plan.tail is None else _packed([output], plan.tail)


def attend(
    module: nn.Module, query: Tensor, key: Tensor, value: Tensor, attention_mask: Tensor | None, **kwargs: Any
) -> tuple[Tensor, None]:
    """Attention over (1, heads, T, d) packed tokens. Without a plan it is SDPA, so the model still generates."""
    plan: Plan | None = kwargs.pop("latent_plan", None)
    if plan is None:
        return AttentionInterface()["sdpa"](module, query, key, value, attention_mask, **kwargs)
    for name in UNSUPPORTED_ARGUMENTS:
        if kwargs.get(name) is not None:
            raise unsupported(type(module).__name__, f"its attention uses {name}")
    layer: Any = module.layer_idx
    settings = _window(module), kwargs.get("scaling") or query.shape[-1] ** -0.5, kwargs.get("dropout", 0.0)
    # Under autocast, rotary embeddings leave queries and keys wider than the values.
    qkv = [part.squeeze(0).transpose(0, 1).to(value.dtype) for part in (query, key, value)]  # (T, heads, d)
    if plan.trunk is None:
        return _attend_branch(qkv, plan, layer, *settings)[None], None
    if plan.fork is None:
        return _attend_trunk(qkv, plan.trunk, *settings)[None], None

    # The branch's first step rides behind the trunk's tokens, which saves a pass and needs no mask.
    index, sizes = plan.fork["index"], [len(plan.trunk["ids"]), len(plan.fork["lengths"])]
    trunk, first = (list(parts) for parts in zip(*(part.split(sizes) for part in qkv), strict=True))
    keys, values = (
        part.index_select(0, index.flatten()).unflatten(0, index.shape).transpose(1, 2).contiguous()
        for part in trunk[1:]
    )
    plan.memory.setdefault((layer, QUESTION), (widened(keys), values))
    outputs = [_attend_trunk(trunk, plan.trunk, *settings), _attend_branch(first, plan, layer, *settings)]
    return torch.cat(outputs)[None], None


AttentionInterface.register(IMPLEMENTATION, attend)
AttentionMaskInterface.register(IMPLEMENTATION, AttentionMaskInterface()["sdpa"])
