"""The packed engine's branch, which computes each question once."""

import math

import torch
from torch import Tensor
from torch.nn import functional as F
from transformers import PreTrainedModel

from .attention import Places, Plan
from .compiled_step import CompiledStep
from .cpu_memory import release_gaps_around
from .inputs import Inputs, States, as_rows, tail_inputs, token_inputs, vector_inputs
from .layout import Fork, Packing
from .packed_pass import run_pass, run_step

# The position of a slot that no query may see.
UNSEEN = 2**30
# Fused kernels want a mask's rows aligned.
ALIGNMENT = 8


def _aligned(size: int) -> int:
    return math.ceil(size / ALIGNMENT) * ALIGNMENT


class PackedBranch:
    """A [`Branch`] whose first step shares the trunk's pass, and whose later ones attend to stored keys."""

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

        tokens = token_inputs(backbone, trunk["ids"])
        self.dtype = tokens.embeds.dtype
        inputs = as_rows(first, len(self.question_lengths), self.dtype)
        question_slots = max(self.filled_slots, compiled.longest_question if compiled else 0)
        slots = torch.arange(_aligned(question_slots + inputs.shape[1] + room), device=inputs.device)
        self.key_positions = torch.where(slots < self.question_lengths[:, None], slots, UNSEEN)

        places = self._take_slots(inputs.shape[1])
        plan = Plan(trunk, fork, places)
        vectors = vector_inputs(inputs.flatten(0, 1))
        both = Inputs(torch.cat([tokens.embeds, vectors.embeds]), torch.cat([tokens.ids, vectors.ids]))
        positions = torch.cat([trunk["positions"], places.queries.flatten()])
        states = run_pass(backbone, both, positions, plan, all_layers)
        release_gaps_around(states[-1])

        self.memory = plan.memory
        self.trunk_states = [state[: len(tokens.ids)] for state in states]
        self.state = states[-1][len(tokens.ids) :].view(len(inputs), *first.shape[1:-1], -1)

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
        """See [`Branch.step`]."""
        inputs = as_rows(vectors, len(self.question_lengths), self.dtype)
        places = self._take_slots(inputs.shape[1], kept)
        run = self.compiled or run_step
        state, self.memory = run(self.backbone, inputs.flatten(0, 1), places, self.memory)
        self.state = state.view(len(inputs), *vectors.shape[1:-1], -1)
        return self.state

    def finish(self, tail: Packing, vectors: list[Tensor], kept: Tensor | int | None = None) -> States:
        """See [`Branch.finish`]."""
        _, width = tail["shapes"][0]
        places = self._take_slots(width, kept)
        positions = places.queries.flatten()[tail["gather"]]
        plan = Plan(places=places, tail=tail, earlier_memory=self.memory)
        states = run_pass(self.backbone, tail_inputs(self.backbone, tail, vectors), positions, plan, self.all_layers)
        release_gaps_around(states[-1])
        return states
