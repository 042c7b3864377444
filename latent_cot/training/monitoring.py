"""Averages what a step reports, on the device, until a log line is due."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor


class Meter:
    """Weighted means of named scalars."""

    def __init__(self) -> None:
        self.sums: dict[str, Tensor | float] = {}
        self.weight = 0.0

    def add(self, values: dict[str, Tensor | float], weight: float = 1.0) -> None:
        """Record one micro-batch, without waiting for the device."""
        self.weight += weight
        for name, value in values.items():
            value = value.detach().float() if isinstance(value, Tensor) else value
            self.sums[name] = self.sums.get(name, 0.0) + weight * value

    def take(self, accelerator: Any) -> dict[str, float]:
        """The means over the window and all ranks. Starts a new window."""
        sums, weight, self.sums, self.weight = self.sums, self.weight, {}, 0.0
        if not sums:
            return {}
        values = torch.stack([torch.as_tensor(value, device=accelerator.device).float() for value in sums.values()])
        return dict(zip(sums, mean_over_ranks(values / weight, accelerator).tolist(), strict=True))


def mean_over_ranks(values: Tensor, accelerator: Any) -> Tensor:
    """The mean of a tensor over the ranks."""
    return accelerator.reduce(values, "sum") / accelerator.num_processes


def count_parameters(parameters: Iterable[Tensor]) -> int:
    """The number of values in tensors, whether or not ZeRO-3 has partitioned them."""
    return sum(getattr(parameter, "ds_numel", parameter.numel()) for parameter in parameters)


def latent_statistics(latents: Tensor) -> dict[str, Tensor]:
    """The mean norm of latents (B, N, D), and the mean cosine between two of one example's."""
    latents, count = latents.detach().float(), latents.shape[1]
    statistics = {"latent_norm": latents.norm(dim=-1).mean()} if count else {}
    if count > 1:
        # The squared length of a sum of unit vectors is N plus all their cosines.
        total = torch.nn.functional.normalize(latents, dim=-1).sum(dim=1).square().sum(dim=-1).mean()
        statistics["latent_similarity"] = (total - count) / (count * (count - 1))
    return statistics
