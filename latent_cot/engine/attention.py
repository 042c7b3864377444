"""The attention function that the backbone calls, with a plan in its keyword arguments.

Shapes: T packed tokens, B examples, W branch positions in a pass, S slots, d a head's width.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from transformers import AttentionInterface, AttentionMaskInterface

from ..model.backbones import unsupported
from .kernel import as_bias, attention, is_fused
from .layout import Fork, Packing
from .slots import fill, opened

IMPLEMENTATION = "latent_cot"
# Arguments by which a backbone asks for more than scaled, masked attention.
UNSUPPORTED_ARGUMENTS = ("softcap", "s_aux", "position_bias")
# The keys and the values of each layer.
Memory = dict[int, tuple[Tensor, Tensor]]


class Places(NamedTuple):
    """Where the branch's part of a pass stands. A query sees the keys that stand at or before it."""

    queries: Tensor  # (B, W) positions
    keys: Tensor  # (B, S) the position of each slot's key; beyond any query, if it is not to be seen
    slots: slice | Tensor  # the W slots that this pass fills


@dataclass
class Plan:
    """One pass: trunk tokens, then branch tokens. Either part may be absent.

    No slot is ever filled with anything else. Recomputing a layer therefore changes nothing, which makes activation
    checkpointing correct here; an appending cache would be corrupted.
    """

    trunk: Packing | None = None
    fork: Fork | None = None
    places: Places | None = None
    tail: Packing | None = None  # set if the branch's tokens are packed
    before: Memory = field(default_factory=dict)  # as the last pass left it
    memory: Memory = field(default_factory=dict)  # as this pass leaves it
    biases: dict[Any, Tensor] = field(default_factory=dict)  # masks, shared by the layers that have the same


class Settings(NamedTuple):
    """What a layer asks of attention."""

    layer: int
    window: int | None
    dropout: float
    scale: float


def _window(module: Any) -> int | None:
    """This layer's sliding window, read as transformers' masks read it."""
    layer_types = getattr(module.config, "layer_types", None)
    slides = layer_types is None or layer_types[module.layer_idx] == "sliding_attention"
    return getattr(module.config, "sliding_window", None) if slides else None


def _visible(queries: Tensor, keys: Tensor, window: int | None) -> Tensor:
    """(B, 1, W, S) from positions (B, W) and (B, S)."""
    distance = queries[:, None, :, None] - keys[:, None, None]
    return distance >= 0 if window is None else (distance >= 0) & (distance < window)


def _rows(tokens: Tensor, shape: Any, heads: list[int]) -> tuple[Tensor, ...]:
    """(rows · width, all heads, d) as parts (rows, heads, width, d): queries, keys and values travel as one tensor."""
    return tokens.unflatten(0, shape).transpose(1, 2).split(heads, dim=1)


def _bucketed(tokens: Tensor, packing: Packing, heads: list[int]) -> list[tuple[Tensor, ...]]:
    """The `_rows` of each bucket."""
    slots, shapes = tokens.index_select(0, packing["scatter"]), packing["shapes"]
    parts = slots.split([rows * width for rows, width in shapes]) if len(shapes) > 1 else [slots]
    return [_rows(part, shape, heads) for part, shape in zip(parts, shapes, strict=True)]


def _packed(buckets: list[Tensor], packing: Packing) -> Tensor:
    slots = [bucket.transpose(1, 2).flatten(0, 1) for bucket in buckets]
    return (torch.cat(slots) if len(slots) > 1 else slots[0]).index_select(0, packing["gather"])


def _attend_trunk(buckets: list[tuple[Tensor, ...]], trunk: Packing, plan: Plan, settings: Settings) -> Tensor:
    outputs, (_, window, dropout, scale) = [], settings
    for number, (query, key, value) in enumerate(buckets):
        name, slides = (number, window, query.shape, key.shape), window is not None and window < key.shape[2]
        if name not in plan.biases and (slides or "masks" in trunk or not is_fused(query, dropout)):
            positions = torch.arange(key.shape[2], device=key.device)[None]
            visible = _visible(positions, positions, window)
            visible = visible & trunk["masks"][number] if "masks" in trunk else visible
            plan.biases[name] = as_bias(visible, query, key, dropout)
        outputs.append(attention(query, key, value, plan.biases.get(name), dropout, scale))
    return _packed(outputs, trunk)


def _attend_branch(qkv: Any, earlier: Any, places: Places, plan: Plan, settings: Settings) -> Tensor:
    (query, *new), (layer, window, dropout, scale) = qkv, settings
    key, value = (fill(old, part, places.slots, places.keys.shape[1]) for old, part in zip(earlier, new, strict=True))
    if layer not in plan.memory:
        plan.memory[layer] = key, value
    if (name := (window, query.shape[1], key.shape[1])) not in plan.biases:
        plan.biases[name] = as_bias(_visible(places.queries, places.keys, window), query, key, dropout)
    output = attention(query, key, value, plan.biases[name], dropout, scale)
    return output.transpose(1, 2).flatten(0, 1) if plan.tail is None else _packed([output], plan.tail)


def _attend(qkv: list[Tensor], plan: Any, settings: Settings) -> Tensor:
    """(T, query heads, d) from queries, keys and values (T, heads, d)."""
    places, heads = plan.places, [part.shape[1] for part in qkv]
    if plan.trunk is None:
        if plan.tail is None:
            rows: Any = [part.unflatten(0, places.queries.shape).transpose(1, 2) for part in qkv]
        else:
            (rows,) = _bucketed(torch.cat(qkv, dim=1), plan.tail, heads)
        return _attend_branch(rows, plan.before[settings.layer], places, plan, settings)
    tokens = torch.cat(qkv, dim=1)
    trunk = _attend_trunk(_bucketed(tokens, plan.trunk, heads), plan.trunk, plan, settings)
    if places is None:
        return trunk

    # The branch's first positions ride behind the trunk's tokens, which saves a pass. A view would keep all those.
    index, rows = plan.fork["index"], _rows(tokens[len(trunk) :].clone(), places.queries.shape, heads)
    questions = _rows(tokens[:, heads[0] :].index_select(0, index.flatten()), index.shape, heads[1:])
    earlier = [opened(part, places.keys.shape[1]) for part in questions]
    return torch.cat([trunk, _attend_branch(rows, earlier, places, plan, settings)])


def attend(
    module: nn.Module, query: Tensor, key: Tensor, value: Tensor, attention_mask: Tensor | None, **kwargs: Any
) -> tuple[Tensor, None]:
    """Attention over (1, heads, T, d) packed tokens. Without a plan it is SDPA, so the model still generates."""
    plan: Any = kwargs.pop("latent_plan", None)
    if plan is None:
        return AttentionInterface()["sdpa"](module, query, key, value, attention_mask, **kwargs)
    for name in UNSUPPORTED_ARGUMENTS:
        if kwargs.get(name) is not None:
            raise unsupported(type(module).__name__, f"its attention uses {name}")
    layer: Any = module.layer_idx
    scale = kwargs.get("scaling") or query.shape[-1] ** -0.5
    settings = Settings(layer, _window(module), kwargs.get("dropout", 0.0), scale)
    # Under autocast, rotary embeddings leave queries and keys wider than the values.
    qkv = [part.squeeze(0).transpose(0, 1).to(value.dtype) for part in (query, key, value)]  # (T, heads, d)
    return _attend(qkv, plan, settings)[None], None


AttentionInterface.register(IMPLEMENTATION, attend)
AttentionMaskInterface.register(IMPLEMENTATION, AttentionMaskInterface()["sdpa"])
