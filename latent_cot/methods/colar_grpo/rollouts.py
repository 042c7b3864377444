"""Draws rollouts, and lays them out so that one pass can score every choice that they made."""

import copy
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...engine import pack, targets
from ...evaluation.loop import padded_batch, until_eos
from ...portable.context import private_view
from ...training import Batch


class Rollouts(NamedTuple):
    """R rollouts, in which those of one question are neighbours."""

    prompts: list[list[int]]
    latents: Tensor  # (M, D) as they were fed, one rollout's after another's
    counts: list[int]  # of each rollout's latents
    completions: list[list[int]]  # the stop token, and then what was drawn, up to EOS


def roll_out(student: Any, prompts: list[list[int]], copies: int, max_tokens: int, seed: int) -> Rollouts:
    """Sample latents, the decision to stop and the answer from the model's own distributions, with one prefill."""
    model, fed, device = private_view(student), [], student.device
    model.config = model.projector.config = copy.copy(student.config)
    model.config.latent_temperature = 1.0

    def record(_: int, latent: Tensor) -> Tensor:
        fed.append(latent)
        return latent

    options = {"do_sample": True, "top_k": 0, "max_new_tokens": 1 + max_tokens, "cache_implementation": "dynamic"}
    options |= {"latent_noise": 0.0, "num_return_sequences": copies, "return_dict_in_generate": True}
    with torch.random.fork_rng([] if device.type == "cpu" else [device], device_type=device.type):
        torch.manual_seed(seed)
        output = model.generate_latent(**padded_batch(prompts), edit_latent=record, **options)
    return Rollouts(
        [prompt for prompt in prompts for _ in range(copies)],
        torch.stack(fed, dim=1)[output.latent_mask],
        output.latent_mask.sum(dim=1).tolist(),
        [until_eos(model, ids) for ids in output.sequences.tolist()],
    )


def laid_out(rollouts: Rollouts, config: Any) -> Batch:
    """The choices are every latent, with the decision to go on to it, and then every token.

    A stop that the cap has forced was not chosen, and nor was going on before `min_latents`.
    """
    prompts, latents, counts, completions = rollouts
    asked, thought = np.array([len(prompt) for prompt in prompts]), np.array(counts)
    trunk = pack([x + [0] * count + y[:-1] for x, count, y in zip(prompts, counts, completions, strict=True)])
    forced = thought == config.num_latents
    written = [ids[int(skipped) :] for ids, skipped in zip(completions, forced, strict=True)]
    sizes = torch.tensor([*counts, *map(len, written)])
    return {
        "trunk": trunk,
        "latents": latents,
        "stops": targets(trunk, asked - 1, [[config.stop_token_id] * count for count in counts]),
        "could_stop": torch.tensor([step >= config.min_latents for count in counts for step in range(count)]),
        "tokens": targets(trunk, asked - 1 + thought + forced, written),
        "owners": torch.arange(len(counts)).repeat(2).repeat_interleave(sizes),
        # A rollout's latents are averaged, and so are its tokens. That is the only pressure to be brief.
        "weights": (1 / sizes).repeat_interleave(sizes),
        "counts": {"rollouts": len(counts)},
    }
