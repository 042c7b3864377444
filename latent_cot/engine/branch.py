"""Continues each example of a batch from the end of its question."""

import math

import torch
from torch import Tensor
from torch.nn import functional as F
from transformers import PreTrainedModel

from .attention import Places, Plan
from .compiled_step import CompiledStep
from .layout import Fork, Packing
from .passes import States, run_pass, run_step

# The position of a slot that no query may see.
UNSEEN = 2**30
# Fused kernels want a mask's rows aligned.
ALIGNMENT = 8


def _aligned(size: int) -> int:
    return math.ceil(size / ALIGNMENT) * ALIGNMENT


class Branch:
    """Runs the trunk with the branch's first positions behind it, and then continues the branch.

    Inputs are one vector for each example, (B, D) or (D,), or W of them, (B, W, D) or (1, W, D).

    Args:
        first: The inputs that follow the questions.
        all_layers: Whether the trunk and the tail give every layer's states.
        room: How many more positions will be fed. Beyond that, the stored keys are copied.
        compiled: Runs the steps.

    Attributes:
        trunk_states: The trunk's states, each (T, D).
        state: The last hidden state of the latest step, (B, D) or (B, W, D) as its inputs were.
    """

    def __init__(
        self,
        backbone: PreTrainedModel,
        trunk: Packing,
        fork: Fork,
        first: Tensor,
        all_layers: bool = False,
        room: int = 0,
        compiled: CompiledStep | None = None,
    ) -> None:
        self.backbone = backbone
        self.all_layers = all_layers
        self.compiled = compiled
        self.question_lengths = fork["lengths"]
        self.length = 0  # of the branch so far
        self.filled_slots = fork["index"].shape[1]

        trunk_embeds = backbone.get_input_embeddings()(trunk["ids"])
        self.dtype = trunk_embeds.dtype
        inputs = self._as_rows(first)
        question_slots = max(self.filled_slots, compiled.longest_question if compiled else 0)
        slots = torch.arange(_aligned(question_slots + inputs.shape[1] + room), device=trunk_embeds.device)
        self.key_positions = torch.where(slots < self.question_lengths[:, None], slots, UNSEEN)

        places = self._take_slots(inputs.shape[1])
        plan = Plan(trunk, fork, places)
        embeds = torch.cat([trunk_embeds, inputs.flatten(0, 1)])
        positions = torch.cat([trunk["positions"], places.queries.flatten()])
        states = run_pass(backbone, embeds, positions, plan, all_layers)

        self.memory = plan.memory
        self.trunk_states = [state[: len(trunk_embeds)] for state in states]
        self.state = states[-1][len(trunk_embeds) :].view(len(inputs), *first.shape[1:-1], -1)

    def _as_rows(self, vectors: Tensor) -> Tensor:
        """Inputs of any of their shapes as (B, W, D)."""
        if vectors.ndim < 3:
            vectors = vectors[..., None, :]
        return vectors.to(self.dtype).expand(len(self.question_lengths), -1, -1)

    def _take_slots(self, width: int, kept: Tensor | int | None = None) -> Places:
        """Give the next positions their slots. They follow the first `kept` of the branch, whose others are hidden."""
        if kept is None:
            kept = self.length
        start = (self.question_lengths + kept)[:, None]
        queries = start + torch.arange(width, device=start.device)
        slots = slice(self.filled_slots, self.filled_slots + width)

        # A new tensor, because the earlier passes keep theirs for the backward pass.
        keys = self.key_positions.masked_fill(self.key_positions >= start, UNSEEN)
        if slots.stop > keys.shape[1]:
            keys = F.pad(keys, (0, _aligned(slots.stop) - keys.shape[1]), value=UNSEEN)
        keys[:, slots] = queries

        self.key_positions = keys
        self.filled_slots = slots.stop
        self.length = width + (kept if isinstance(kept, int) else self.length)
        return Places(queries, keys, slots)

    def step(self, vectors: Tensor, kept: int | None = None) -> Tensor:
        """Feed more inputs, and return the new `state`. With `kept`, they replace all but so many of the earlier."""
        inputs = self._as_rows(vectors)
        places = self._take_slots(inputs.shape[1], kept)
        run = self.compiled or run_step
        state, self.memory = run(self.backbone, inputs.flatten(0, 1), places, self.memory)
        self.state = state.view(len(inputs), *vectors.shape[1:-1], -1)
        return self.state

    def finish(self, tail: Packing, vectors: list[Tensor], kept: Tensor | int | None = None) -> States:
        """Run the packed tail, and return its states.

        Args:
            tail: Made with `pack(..., tail=True)`.
            vectors: Inputs that stand in for the first tokens of every sequence.
            kept: How many of the branch's positions the tail follows, or (B,) such numbers. By default, all.
        """
        _, width = tail["shapes"][0]
        places = self._take_slots(width, kept)
        embeds = self.backbone.get_input_embeddings()(tail["ids"])
        if vectors:
            inputs = torch.cat([self._as_rows(part) for part in vectors], dim=1)
            index = tail["starts"][:, None] + torch.arange(inputs.shape[1], device=embeds.device)
            embeds = embeds.index_copy(0, index.flatten(), inputs.flatten(0, 1))
        positions = places.queries.flatten()[tail["gather"]]
        plan = Plan(places=places, tail=tail, earlier_memory=self.memory)
        return run_pass(self.backbone, embeds, positions, plan, self.all_layers)
