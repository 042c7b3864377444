"""Averages what the steps of a run report, for its log."""

import math

import torch
from accelerate import Accelerator
from torch import Tensor

from .batches import Terms


class Meter:
    """Weighted means of named scalars. A plain number that is NaN says that its batch has no such value."""

    def __init__(self) -> None:
        self.sums: dict[str, Tensor | float] = {}
        self.weights: dict[str, float] = {}

    def add(self, values: Terms, weight: float = 1.0) -> None:
        """Record one micro-batch, without waiting for the device."""
        for name, value in values.items():
            self.sums.setdefault(name, 0.0)
            self.weights.setdefault(name, 0.0)
            if isinstance(value, Tensor):
                value = value.detach().float()
            elif math.isnan(value):
                continue
            self.sums[name] = self.sums[name] + weight * value
            self.weights[name] += weight

    def take(self, accelerator: Accelerator) -> dict[str, float]:
        """The means over the window and all ranks. Starts a new window."""
        names = list(self.sums)
        if not names:
            return {}
        values = [*self.sums.values(), *self.weights.values()]
        self.sums = {}
        self.weights = {}
        local = torch.stack([torch.as_tensor(value, device=accelerator.device).float() for value in values])
        sums, weights = accelerator.reduce(local, "sum").view(2, -1)
        means = zip(names, (sums / weights).tolist(), weights.tolist(), strict=True)
        return {name: mean for name, mean, weight in means if weight}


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
