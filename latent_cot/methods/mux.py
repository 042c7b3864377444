"""MUX: CODI, where latent i must read, through the LM head, as a weighted bag of the tokens of step i."""

import math
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch.nn.utils.rnn import pad_sequence

from ..data import Row
from ..errors import LatentCoTError
from ..model import LatentCoTForCausalLM
from ..training import POSITIVE, Batch, Counts, Outputs, TrainingModule, setting, token_mean
from .codi import CODIConfig, CODIModule, CODITrainer, Reasoning


@dataclass
class MUXConfig(CODIConfig):
    """The settings of [`MUXTrainer`]."""

    mux_weight: float = setting(1.0, "The weight of the loss on the latents' tokens.", 0)
    position_decay: float = setting(0.9, "Each token of a step weighs this much of the one before it.", POSITIVE, 1)


def spans_of(row: Row, count: int, draw: np.random.Generator) -> list[list[int]]:
    """The chain's steps as at most `count` lists of tokens. Where there are more, neighbours are merged at random."""
    ends = sorted(set(row["step_ends"]) - {0})
    if len(ends) > count:
        ends = [*sorted(draw.choice(ends[:-1], count - 1, replace=False).tolist()), ends[-1]]
    return [row["chain_ids"][start:end] for start, end in pairwise([0, *ends])]


def _bag(tokens: list[int], decay: float) -> dict[int, float]:
    weights: Any = Counter()
    for place, token in enumerate(tokens):
        weights[token] += decay**place
    total = weights.total()
    return {token: weight / total for token, weight in weights.items() if weight}


def with_bags(rows: list[Row], count: int, decay: float, draw: np.random.Generator) -> Batch:
    """For the M latents that have a step: their places among the B·N, and their targets (M, K) with their entropy."""
    spans = {b * count + i: span for b, row in enumerate(rows) for i, span in enumerate(spans_of(row, count, draw))}
    # One more, which is cut off again, lets a batch have no step at all.
    bags = [_bag(span, decay) for span in [*spans.values(), [0]]]
    return {
        "bag_slots": torch.tensor(list(spans), dtype=torch.long),
        "bag_ids": pad_sequence([torch.tensor(list(bag)) for bag in bags], True)[:-1],
        "bag_shares": pad_sequence([torch.tensor(list(bag.values())) for bag in bags], True)[:-1],
        "bag_entropy": torch.tensor([-sum(share * math.log(share) for share in bag.values()) for bag in bags])[:-1],
    }


class MUXModule(CODIModule):
    """Adds `mux` (M,), the KL divergence from each bag to its latent's reading."""

    def run_heads(self, batch: Batch, reasoning: Reasoning) -> Outputs:
        states = reasoning.latents.flatten(0, 1).index_select(0, batch["bag_slots"])
        return {"mux": self.token_loss(states, batch["bag_ids"], batch["bag_shares"]) - batch["bag_entropy"]}


class MUXTrainer(CODITrainer):
    """Trains with CODI's loss `+ λ·L_mux`. See [`LatentCoTTrainer`] for the arguments."""

    method = "mux"
    config_class = MUXConfig
    needs_steps = True

    def build_module(self, model: LatentCoTForCausalLM) -> TrainingModule:
        if model.config.num_latents < 1:
            raise LatentCoTError("MUX needs num_latents of 1 or more. Otherwise, use codi.")
        return MUXModule(model)

    def plan_batch(self, batch: Batch, micro_step: int | None) -> Batch:
        batch, count = super().plan_batch(batch, micro_step), self.model.config.num_latents
        bags = with_bags(batch["examples"].rows, count, self.args.position_decay, self.step_generator(micro_step))
        return batch | bags | {"counts": batch["counts"] | {"mux": len(bags["bag_slots"])}}

    def compute_loss(
        self, model: Any, inputs: Batch, return_outputs: bool = False, num_items_in_batch: Counts = None
    ) -> Any:
        outputs = model(inputs)
        loss, terms = self.self_distillation(outputs, num_items_in_batch)
        terms["mux"] = token_mean(outputs["mux"], "mux", num_items_in_batch)
        return self.report(loss + self.args.mux_weight * terms["mux"], terms, outputs, return_outputs)
