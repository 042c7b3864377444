"""Watches a run: averages what its steps report, warns of collapse, and saves the state of its callbacks."""

import logging
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from transformers import TrainerCallback
from transformers.trainer import TRAINER_STATE_NAME
from transformers.trainer_callback import ExportableState

logger = logging.getLogger(__name__)

COLLAPSE_SIMILARITY = 0.9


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


def save_state(state: Any, callbacks: list[Any], folder: Path, final: Path, writes: bool) -> None:
    """Write the trainer's state, with that of its callbacks, into the `folder` that will be named `final`."""
    best = final.with_name(f"checkpoint-{state.best_global_step}")
    if best == final or best.exists():
        state.best_model_checkpoint = str(best)
    stateful = [callback for callback in callbacks if isinstance(callback, ExportableState)]
    for name in {type(callback).__name__ for callback in stateful}:
        states = [callback.state() for callback in stateful if type(callback).__name__ == name]
        state.stateful_callbacks[name] = states if len(states) > 1 else states[0]
    if writes:
        state.save_to_json(str(folder / ".state"))
        (folder / ".state").replace(folder / TRAINER_STATE_NAME)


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
