"""The latents: one after another, or all at once in a few iterations."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .context import Context

EditLatent = Callable[[int, Tensor], Tensor]


@dataclass
class Thinking:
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
    drawn: dict[int, Tensor] = field(default_factory=dict)

    def fed(self, step: int, latent: Tensor) -> Tensor:
        """What is fed for a latent (batch, D). Its noise is the same in every iteration."""
        if self.noise:
            if step not in self.drawn:
                self.drawn[step] = self.noise * torch.randn_like(latent)
            latent = latent + self.drawn[step]
        return latent if self.edit is None else self.edit(step, latent)

    def all_fed(self, latents: Tensor) -> Tensor:
        """The same for all of them, (batch, N, D)."""
        if self.edit is None and not self.noise:
            return latents
        return torch.stack([self.fed(step, latent) for step, latent in enumerate(latents.unbind(1))], dim=1)


def _anyone(active: Tensor, synced: bool) -> bool:
    """Whether any row is still thinking, on any rank."""
    count = active.sum()
    if synced:
        torch.distributed.all_reduce(count)
    return bool(count)


def _next_token(model: Any, state: Tensor) -> Tensor:
    logits, temperature = model.get_output_embeddings()(state), model.config.latent_temperature
    return (logits.float() / temperature).softmax(-1).multinomial(1)[:, 0] if temperature else logits.argmax(-1)


def _in_turn(model: Any, context: Context, thinking: Thinking) -> list[Tensor]:
    config, states, active = model.config, [], None
    for step in range(thinking.steps):
        state = context.advance(1, thinking.synced)[:, 0]
        states.append(state := state if step else context.repeat(thinking.paths, state))
        if config.stop_token_id is not None and step >= config.min_latents:
            goes_on = _next_token(model, state) != config.stop_token_id
            active = goes_on if active is None else active & goes_on
            if not _anyone(active, thinking.synced):
                break
        context.append(thinking.fed(step, model.next_latent(state))[:, None], active=active)
    return states[1:]


def _at_once(model: Any, context: Context, thinking: Thinking) -> None:
    count, iterations = thinking.steps, model.config.num_iterations
    latents = model.first_guess().expand(len(context.ids), count, -1)
    if not iterations:
        latents = context.repeat(thinking.paths, latents)
    else:
        context.append(latents)
        states = context.repeat(thinking.paths, context.advance(count + 1, thinking.synced))
        for iteration in range(1, iterations + 1):
            context.rewind(count)
            latents = model.next_latent(states[:, :-1])
            if iteration < iterations:
                context.append(thinking.all_fed(latents))
                states = torch.cat([states[:, :1], context.advance(count, thinking.synced)], dim=1)
    context.append(thinking.all_fed(latents))


def think(model: Any, context: Context, thinking: Thinking) -> list[Tensor]:
    """Append the latents, and return the states (batch, D) at those that have run.

    When their number is fixed, the last is left waiting, or all of them if they are parallel. What waits shares a pass
    with the start of the answer.
    """
    if model.config.num_iterations is None or not thinking.steps:
        return _in_turn(model, context, thinking)
    model.config.check()
    _at_once(model, context, thinking)
    return []
