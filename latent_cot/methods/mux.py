"""MUX: CODI, where latent i must read, through the LM head, as a weighted bag of the tokens of step i."""

import math
from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from ..data import Row
from ..errors import LatentCoTError
from ..model import LatentCoTForCausalLM
from ..training import POSITIVE, Batch, Counts, Loss, Outputs, TrainingModule, setting, token_mean
from .codi import CODIBatch, CODIConfig, CODIModule, CODITrainer, Reasoning


@dataclass
class MUXConfig(CODIConfig):
    """The settings of [`MUXTrainer`]."""

    mux_weight: float = setting(1.0, "The weight of the loss on the latents' tokens.", 0)
    position_decay: float = setting(0.9, "Each token of a step weighs this much of the one before it.", POSITIVE, 1)


class MUXBatch(CODIBatch, total=False):
    """Targets for the M latents that have a step."""

    bag_slots: Tensor  # (M,) their places among the B·N
    bag_ids: Tensor  # (M, K) the step's tokens
    bag_shares: Tensor  # (M, K) their weights
    bag_entropy: Tensor  # (M,)


def spans_of(row: Row, count: int, draw: np.random.Generator) -> list[list[int]]:
    """The chain's steps as at most `count` lists of tokens. Where there are more, neighbours are merged at random."""
    ends = sorted(set(row["step_ends"]) - {0})
    if len(ends) > count:
        ends = [*sorted(draw.choice(ends[:-1], count - 1, replace=False).tolist()), ends[-1]]
    return [row["chain_ids"][start:end] for start, end in pairwise([0, *ends])]


def _bag(tokens: list[int], decay: float) -> dict[int, float]:
    weights: dict[int, float] = defaultdict(float)
    for place, token in enumerate(tokens):
        weights[token] += decay**place
    total = sum(weights.values())
    return {token: weight / total for token, weight in weights.items() if weight}


def bag_targets(rows: list[Row], count: int, decay: float, draw: np.random.Generator) -> MUXBatch:
    """A weighted bag of tokens for each of the rows' `count` latents that has a step."""
    spans = {}
    for example, row in enumerate(rows):
        for latent, span in enumerate(spans_of(row, count, draw)):
            spans[example * count + latent] = span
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

    def run_heads(self, batch: CODIBatch, reasoning: Reasoning) -> Outputs:
        batch = cast(MUXBatch, batch)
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

    def plan_batch(self, batch: Batch, micro_step: int | None) -> MUXBatch:
        batch = super().plan_batch(batch, micro_step)
        count = self.model.config.num_latents
        bags = bag_targets(batch["examples"].rows, count, self.args.position_decay, self.step_generator(micro_step))
        bags["counts"] = batch["counts"] | {"mux": len(bags["bag_slots"])}
        return {**batch, **bags}

    def compute_loss(
        self, model: nn.Module, inputs: CODIBatch, return_outputs: bool = False, num_items_in_batch: Counts = None
    ) -> Loss:
        """The loss of one micro-batch, as the class describes it."""
        outputs = model(inputs)
        loss, terms = self.self_distillation(outputs, num_items_in_batch)
        terms["mux"] = token_mean(outputs["mux"], "mux", num_items_in_batch)
        loss = loss + self.args.mux_weight * terms["mux"]
        return self.report(loss, terms, outputs, return_outputs)
