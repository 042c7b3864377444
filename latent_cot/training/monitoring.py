"""Watches a run: averages what its steps report, and warns of collapse."""

import logging
from typing import Any

import torch
from accelerate import Accelerator
from torch import Tensor
from transformers import TrainerCallback

from .batches import Terms

logger = logging.getLogger(__name__)

COLLAPSE_SIMILARITY = 0.9


class Meter:
    """Weighted means of named scalars."""

    def __init__(self) -> None:
        self.sums: dict[str, Tensor | float] = {}
        self.weight = 0.0

    def add(self, values: Terms, weight: float = 1.0) -> None:
        """Record one micro-batch, without waiting for the device."""
        self.weight += weight
        for name, value in values.items():
            value = value.detach().float() if isinstance(value, Tensor) else value
            self.sums[name] = self.sums.get(name, 0.0) + weight * value

    def take(self, accelerator: Accelerator) -> dict[str, float]:
        """The means over the window and all ranks. Starts a new window."""
        sums = self.sums
        weight = self.weight
        self.sums = {}
        self.weight = 0.0
        if not sums:
            return {}
        values = [torch.as_tensor(value, device=accelerator.device).float() for value in [*sums.values(), weight]]
        totals = accelerator.reduce(torch.stack(values), "sum")
        return dict(zip(sums, (totals[:-1] / totals[-1]).tolist(), strict=True))


class CollapseWatch(TrainerCallback):
    """Warns once when a question's latents have become alike."""

    warned = False

    def on_log(self, args: Any, state: Any, control: Any, logs: dict[str, float], **kwargs: Any) -> None:
        # Untrained latents are alike by nature, so the first tenth of the run is not judged.
        due = not self.warned and state.global_step > state.max_steps / 10 and state.is_world_process_zero
        if due and (similarity := logs.get("latent_similarity", 0.0)) > COLLAPSE_SIMILARITY:
            self.warned = True
            logger.warning(
                f"The latents have collapsed: their mean cosine is {similarity:.2f} at step {state.global_step}, so "
                "the steps carry little that differs. With PMPS, raise prototype_weight or alpha_max."
            )


def mean_over_ranks(values: Tensor, accelerator: Accelerator) -> Tensor:
    """The mean of a tensor over the ranks."""
    return accelerator.reduce(values, "sum") / accelerator.num_processes


def latent_statistics(latents: Tensor) -> dict[str, Tensor]:
    """The mean norm of latents (B, N, D), and the mean cosine between two of one example's."""
    latents = latents.detach().float()
    count = latents.shape[1]
    statistics = {"latent_norm": latents.norm(dim=-1).mean()} if count else {}
    if count > 1:
        # The squared length of a sum of unit vectors is N plus all their cosines.
        total = torch.nn.functional.normalize(latents, dim=-1).sum(dim=1).square().sum(dim=-1).mean()
        statistics["latent_similarity"] = (total - count) / (count * (count - 1))
    return statistics
