"""The inference loop: one prefill, the latent steps, then transformers' own decoding on the same cache."""

import copy
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from transformers import GenerationConfig
from transformers.utils import ModelOutput

from .context import Context
from .thinking import Thinking, think

DEFAULT_MAX_NEW_TOKENS = 64


@dataclass
class LatentGenerateOutput(ModelOutput):
    """What `generate_latent(return_dict_in_generate=True)` returns.

    Args:
        sequences: (batch, length) new tokens, the forced answer prefix included.
        latents: (batch, N, D) the last hidden states at the latent positions.
        latent_mask: (batch, N) false after a row's latents have stopped. All true when N is fixed.
        scores: With `output_scores`, one (batch, vocabulary) tensor for each token that was not forced.
        logits: The same before any processing, with `output_logits`.
    """

    sequences: Tensor | None = None
    latents: Tensor | None = None
    latent_mask: Tensor | None = None
    scores: tuple[Tensor, ...] | None = None
    logits: tuple[Tensor, ...] | None = None


class AnswerStreamer:
    """Shows a streamer the question as the prompt, and the forced prefix as generated text."""

    def __init__(self, streamer: Any, question: Tensor, prefix: Tensor) -> None:
        self.streamer = streamer
        self.opening = [question.cpu(), *prefix.cpu().unbind(dim=1)]

    def put(self, tokens: Tensor) -> None:
        values, self.opening = self.opening or [tokens], []
        for value in values:
            self.streamer.put(value)

    def end(self) -> None:
        self.streamer.end()


def decoding_config(model: Any, given: GenerationConfig | None, kwargs: dict[str, Any]) -> GenerationConfig:
    """Greedy unless the caller asks otherwise; a chat model's sampling defaults are not inherited.

    Takes the decoding options out of `kwargs`.
    """
    config = copy.deepcopy(given) if given is not None else GenerationConfig()
    if kwargs.get("max_length") is not None:
        raise ValueError("generate_latent() does not take max_length. Pass max_new_tokens.")
    for name in {"cache", "past_key_values"} & {name for name, value in kwargs.items() if value is not None}:
        raise ValueError(
            f'generate_latent() makes its own cache. Leave {name} out, or pass cache_implementation="static".'
        )
    for name in [name for name in kwargs if hasattr(config, name)]:
        setattr(config, name, kwargs.pop(name))
    for name in ("eos_token_id", "pad_token_id"):
        if getattr(config, name) is None:
            setattr(config, name, getattr(model.generation_config, name))
    if config.max_new_tokens is None:
        config.max_new_tokens = model.generation_config.max_new_tokens or DEFAULT_MAX_NEW_TOKENS
    if config.max_new_tokens < 1:
        raise ValueError(f"max_new_tokens must be 1 or more, not {config.max_new_tokens}.")
    if config.cache_implementation is None and model.generation_config.cache_implementation == "static":
        config.cache_implementation = "static"
    config.use_cache, config.max_length = True, None
    return config


def _fit_positions(model: Any, mask: Tensor, steps: int, config: GenerationConfig) -> None:
    """Refuse a question that leaves no room for an answer, and stop the answer at the backbone's last position."""
    limit = getattr(model.config.text_config, "max_position_embeddings", None)
    if limit is None:
        return
    room = limit - mask.shape[1] - steps - 2 * model.config.use_markers
    if room < len(model.config.answer_prefix_ids or []) + 1:
        raise ValueError(
            f"A question of {mask.shape[1]} tokens and {steps} latents leave no room for an answer in the backbone's "
            f"{limit} positions. Shorten the question."
        )
    config.max_new_tokens = min(config.max_new_tokens, room + 1)


def reason(model: Any, context: Context, thinking: Thinking, config: GenerationConfig) -> tuple[list[Tensor], Tensor]:
    """Append the markers and the latents. Returns the states that `think` gives, and the latents' mask (batch, N)."""
    _fit_positions(model, context.mask, thinking.steps, config)
    if model.config.use_markers:
        bot, eot = model.marker_embeddings()
        context.append(bot.expand(len(context.ids), 1, -1))
    start = context.ids.shape[1]
    states = think(model, context, thinking)
    latent_mask = context.mask[:, start:].bool()
    if model.config.use_markers:
        context.append(eot.expand(len(context.ids), 1, -1))
    return states, latent_mask


def forced_ids(model: Any, config: GenerationConfig) -> list[int]:
    """The answer's prefix, as far as it leaves room for one token of the model's own."""
    return (model.config.answer_prefix_ids or [])[: config.max_new_tokens - 1]


def generate_latent(
    model: Any, context: Context, thinking: Thinking, config: GenerationConfig, **kwargs: Any
) -> Tensor | LatentGenerateOutput:
    """See [`LatentCoTForCausalLM.generate_latent`]. `context` holds whole prompts, padded on the left."""
    ids, batch = context.ids.repeat_interleave(thinking.paths, dim=0), len(context.ids) * thinking.paths
    opening = context.ids.shape[1] + model.config.use_markers
    states, latent_mask = reason(model, context, thinking, config)
    start, forced = context.ids.shape[1], forced_ids(model, config)
    prefix = torch.tensor(forced, dtype=torch.long, device=ids.device).expand(batch, -1)
    context.append(model.get_input_embeddings()(prefix), ids=prefix)
    config.max_new_tokens -= len(forced)
    if config.min_new_tokens:
        config.min_new_tokens = max(config.min_new_tokens - len(forced), 0)
    if kwargs.get("streamer") is not None:
        kwargs["streamer"] = AnswerStreamer(kwargs["streamer"], ids, prefix)
    if not config.return_dict_in_generate:
        return context.decode(config, **kwargs)[:, start:]

    waiting, cached = latent_mask.shape[1] - len(states), context.cached
    config.output_hidden_states = waiting > 0
    output = context.decode(config, **kwargs)
    if waiting:
        first_pass, place = output.hidden_states[0][-1], max(opening - cached, 0)
        states += first_pass[:: len(first_pass) // batch, place : place + waiting].unbind(1)
    empty = context.waiting[0].new_zeros(batch, 0, model.config.hidden_size)
    latents = torch.stack([state.to(empty) for state in states], dim=1) * latent_mask[..., None] if states else empty
    copies = len(output.sequences) // batch
    return LatentGenerateOutput(
        sequences=output.sequences[:, start:],
        latents=latents.repeat_interleave(copies, dim=0),
        latent_mask=latent_mask.repeat_interleave(copies, dim=0),
        scores=output.scores,
        logits=output.logits,
    )
