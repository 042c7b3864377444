"""Averages what the steps of a run report, for its log."""

import torch
from accelerate import Accelerator
from torch import Tensor

from .batches import Terms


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
