"""Whether the answer depends on the latents: each is changed where it is fed, and the model goes on from there."""

from collections.abc import Callable, Container
from statistics import fmean
from typing import Any

import torch
from datasets import Dataset
from torch import Tensor
from tqdm.auto import tqdm
from transformers import PreTrainedTokenizerBase

from ..errors import LatentCoTError
from ..evaluation.metric import wilson_interval
from ..evaluation.predicting import Prediction, predict
from ..files import JSONObject
from ..model import LatentCoTForCausalLM

Edit = Callable[[list[int], int, Tensor], Tensor]
# Each condition is a pass over the data, so a model with more latents has only its first ones tried one by one.
MOST_TRIED = 16
EXTRA_LATENTS = 2


def _replace(steps: Container[int], source: Callable[[int, int], Tensor | None]) -> Edit:
    """Feed `source(question, step)` at these steps, where there is one."""

    def edit(indices: list[int], step: int, fed: Tensor) -> Tensor:
        if step not in steps:
            return fed
        found = [source(index, step) for index in indices]
        return torch.stack([own if other is None else other.to(own) for own, other in zip(fed, found, strict=True)])

    return edit


def intervene(
    model: LatentCoTForCausalLM, tokenizer: PreTrainedTokenizerBase, examples: Dataset, seed: int = 0, **options: Any
) -> JSONObject:
    """Score the examples with the latents changed. `options` are `batch_size` and those of `generate_latent`.

    Returns:
        For `intact`, `all_mean` and `all_swapped` (each question gets another's latents), and for each entry of the
        lists `mean` (one latent replaced by its mean over the examples) and `num_latents` (N from 0 up): `accuracy`,
        its 95% `interval`, and the share of outputs that `changed`.
    """
    if len(examples) < 2:
        raise LatentCoTError("Latents can be averaged and swapped only among two or more questions. Give more.")
    fed: dict[tuple[int, int], Tensor] = {}

    def record(indices: list[int], step: int, latents: Tensor) -> Tensor:
        fed.update({(index, step): row for index, row in zip(indices, latents.float().cpu(), strict=True)})
        return latents

    def answers(**kwargs: Any) -> list[Prediction]:
        return sorted(predict(model, tokenizer, examples, **options, **kwargs), key=lambda each: each.index)

    def measured(predictions: list[Prediction]) -> JSONObject:
        correct = sum(prediction.correct for prediction in predictions)
        changed = fmean(new.output != old.output for new, old in zip(predictions, intact, strict=True))
        return {
            "accuracy": correct / len(intact),
            "interval": wilson_interval(correct, len(intact)),
            "changed": changed,
        }

    intact = answers(edit=record)
    count = max(prediction.latents for prediction in intact)
    fixed = model.config.stop_token_id is None
    if not count:
        return {"intact": measured(intact), "mean": [], "num_latents": []}
    # A row that has stopped thinking is still handed vectors, which the model never sees.
    real = {(index, step): row for (index, step), row in fed.items() if step < intact[index].latents}
    means = {
        step: torch.stack([row for key, row in real.items() if key[1] == step]).mean(dim=0) for step in range(count)
    }
    order = torch.randperm(len(intact), generator=torch.Generator().manual_seed(seed))
    donor = dict(zip(order.tolist(), order.roll(1).tolist(), strict=True))

    def mean_at(steps: Container[int]) -> dict[str, Edit]:
        return {"edit": _replace(steps, lambda _, step: means[step])}

    tried = min(count, MOST_TRIED)
    swapped = {"edit": _replace(range(count), lambda index, step: real.get((donor[index], step)))}
    conditions: list[JSONObject] = [mean_at(range(count)), swapped, *(mean_at([step]) for step in range(tried))]
    conditions += [{"num_latents": number} for number in range(tried + 1 + EXTRA_LATENTS * fixed)]
    results = [
        measured(intact if condition.get("num_latents") == model.config.num_latents else answers(**condition))
        for condition in tqdm(conditions, desc="Interventions", disable=None)
    ]
    return {
        "intact": measured(intact),
        "all_mean": results[0],
        "all_swapped": results[1],
        "mean": results[2 : 2 + tried],
        "num_latents": results[2 + tried :],
    }
