"""The latents: one after another, or all at once in a few iterations."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from .backbone import token_logits
from .context import Context

if TYPE_CHECKING:
    from .modeling_latent_cot import LatentCoTForCausalLM

EditLatent = Callable[[int, Tensor], Tensor]


@dataclass
class LatentSettings:
    """How one call thinks.

    Args:
        steps: The number of latents, or the most that may run.
        edit: Changes a latent before it is fed.
        noise: The standard deviation of what is added to each latent.
        paths: The number of rows that each question becomes after its prefill.
        synced: Whether all ranks must take the same passes, as under ZeRO-3.
    """

    steps: int
    edit: EditLatent | None = None
    noise: float = 0.0
    paths: int = 1
    synced: bool = False
    drawn: dict[int, Tensor] = field(default_factory=dict)  # each step's noise

    def perturb(self, step: int, latent: Tensor) -> Tensor:
        """What is fed for a latent (batch, D). Its noise is the same in every iteration."""
        if self.noise:
            if step not in self.drawn:
                self.drawn[step] = self.noise * torch.randn_like(latent)
            latent = latent + self.drawn[step]
        return latent if self.edit is None else self.edit(step, latent)

    def perturb_all(self, latents: Tensor) -> Tensor:
        """The same for all of them, (batch, N, D)."""
        if self.edit is None and not self.noise:
            return latents
        return torch.stack([self.perturb(step, latent) for step, latent in enumerate(latents.unbind(1))], dim=1)


class LatentStates(NamedTuple):
    """Last hidden states, each (batch, D)."""

    start: Tensor | None  # that which the first latent is made from, if it is made from one
    latents: list[Tensor]  # at the latents that have run


def _any_active(active: Tensor, synced: bool) -> bool:
    """Whether any row is still thinking, on any rank."""
    count = active.sum()
    if synced:
        torch.distributed.all_reduce(count)
    return bool(count)


def _next_token(model: "LatentCoTForCausalLM", state: Tensor) -> Tensor:
    logits = token_logits(model.backbone, state)
    temperature = model.config.latent_temperature
    if not temperature:
        return logits.argmax(-1)
    return (logits.float() / temperature).softmax(-1).multinomial(1)[:, 0]


def _think_sequentially(model: "LatentCoTForCausalLM", context: Context, settings: LatentSettings) -> LatentStates:
    config = model.config
    states = []
    active = None
    for step in range(settings.steps):
        state = context.advance(1, settings.synced)[:, 0]
        if step == 0:
            state = context.repeat(settings.paths, state)
        states.append(state)
        if config.stop_token_id is not None and step >= config.min_latents:
            goes_on = _next_token(model, state) != config.stop_token_id
            active = goes_on if active is None else active & goes_on
            if not _any_active(active, settings.synced):
                break
        latent = settings.perturb(step, model.next_latent(state))
        context.append(latent[:, None], active=active)
    return LatentStates(states[0] if states else None, states[1:])


def _think_in_parallel(model: "LatentCoTForCausalLM", context: Context, settings: LatentSettings) -> LatentStates:
    count = settings.steps
    start = None
    iterations = model.config.num_iterations
    latents = model.first_guess().expand(len(context.ids), count, -1)
    if not iterations:
        latents = context.repeat(settings.paths, latents)
    else:
        context.append(latents)
        # The states at <bot> and at each latent.
        states = context.repeat(settings.paths, context.advance(count + 1, settings.synced))
        start = states[:, 0]
        states = states[:, 1:]
        for iteration in range(1, iterations + 1):
            context.rewind(count)
            latents = model.next_latent(model.parallel_sources(start[:, None], states))
            if iteration < iterations:
                context.append(settings.perturb_all(latents))
                states = context.advance(count, settings.synced)
    context.append(settings.perturb_all(latents))
    return LatentStates(start, [])


def think(model: "LatentCoTForCausalLM", context: Context, settings: LatentSettings) -> LatentStates:
    """Append the latents, and return the states at those that have run.

    When their number is fixed, the last is left waiting, or all of them if they are parallel. What waits shares a pass
    with the start of the answer.
    """
    if model.config.num_iterations is None or not settings.steps:
        return _think_sequentially(model, context, settings)
    model.config.check()
    return _think_in_parallel(model, context, settings)
