"""Continues each example of a batch from the end of its question."""

import torch
from torch import Tensor
from torch.nn import functional as F
from transformers import PreTrainedModel

from .attention import Places, Plan
from .compiling import CompiledStep
from .layout import Fork, Packing
from .passes import States, run_pass, run_step

UNSEEN = 2**30
# Fused kernels want a mask's rows aligned.
ALIGNMENT = 8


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
        self.backbone, self.lengths, self.all_layers, self.compiled = backbone, fork["lengths"], all_layers, compiled
        embeds = backbone.get_input_embeddings()(trunk["ids"])
        self.dtype, size, self.length, self.filled = embeds.dtype, len(embeds), 0, fork["index"].shape[1]
        inputs = self._rows(first)
        slots = max(self.filled, compiled.longest_question if compiled else 0) + inputs.shape[1] + room
        positions = torch.arange(slots + -slots % ALIGNMENT, device=embeds.device)
        self.keys = torch.where(positions < self.lengths[:, None], positions, UNSEEN)

        self.plan = Plan(trunk, fork, places := self._place(inputs.shape[1]))
        positions = torch.cat([trunk["positions"], places.queries.flatten()])
        states = run_pass(backbone, torch.cat([embeds, inputs.flatten(0, 1)]), positions, self.plan, all_layers)
        self.trunk_states = [state[:size] for state in states]
        self.state = states[-1][size:].view(len(inputs), *first.shape[1:-1], -1)

    def _rows(self, vectors: Tensor) -> Tensor:
        """Inputs of any of their shapes as (B, W, D)."""
        return (
            (vectors if vectors.ndim == 3 else vectors[..., None, :]).to(self.dtype).expand(len(self.lengths), -1, -1)
        )

    def _place(self, width: int, kept: Tensor | int | None = None) -> Places:
        """Give the next positions their slots. They follow the first `kept` of the branch, whose others are hidden."""
        kept = self.length if kept is None else kept
        start, slots = (self.lengths + kept)[:, None], slice(self.filled, self.filled + width)
        queries = start + torch.arange(width, device=start.device)
        self.keys = self.keys.masked_fill(self.keys >= start, UNSEEN)
        if (lacking := slots.stop - self.keys.shape[1]) > 0:
            self.keys = F.pad(self.keys, (0, lacking + -lacking % ALIGNMENT), value=UNSEEN)
        self.keys[:, slots], self.filled = queries, slots.stop
        self.length = width + (kept if isinstance(kept, int) else self.length)
        return Places(queries, self.keys, slots)

    def step(self, vectors: Tensor, kept: int | None = None) -> Tensor:
        """Feed more inputs, and return the new `state`. With `kept`, they replace all but so many of the earlier."""
        inputs = self._rows(vectors)
        places, run = self._place(inputs.shape[1], kept), self.compiled or run_step
        state, memory = run(self.backbone, inputs.flatten(0, 1), places, self.plan.memory)
        self.plan, self.state = Plan(memory=memory), state.view(len(inputs), *vectors.shape[1:-1], -1)
        return self.state

    def finish(self, tail: Packing, vectors: list[Tensor], kept: Tensor | int | None = None) -> States:
        """Run the packed tail, and return its states.

        Args:
            tail: Made with `pack(..., tail=True)`.
            vectors: Inputs that stand in for the first tokens of every sequence.
            kept: How many of the branch's positions the tail follows, or (B,) such numbers. By default, all.
        """
        places = self._place(tail["shapes"][0][1], kept)
        embeds = self.backbone.get_input_embeddings()(tail["ids"])
        if vectors:
            inputs = torch.cat([self._rows(part) for part in vectors], dim=1)
            index = tail["starts"][:, None] + torch.arange(inputs.shape[1], device=embeds.device)
            embeds = embeds.index_copy(0, index.flatten(), inputs.flatten(0, 1))
        plan = Plan(places=places, tail=tail, before=self.plan.memory)
        return run_pass(self.backbone, embeds, places.queries.flatten()[tail["gather"]], plan, self.all_layers)
