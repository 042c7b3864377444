"""Gets a model and its data ready for a trainer."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pyarrow.compute as pc
import torch
from datasets import Dataset
from torch import nn
from torch.nn.utils.rnn import pad_sequence

from ..data import Encoder, Row
from ..data.encoding import within_limit
from ..errors import LatentCoTError
from ..model import LatentCoTForCausalLM
from .module import Batch

logger = logging.getLogger(__name__)

# Changing one of these changes the latent modules' shapes.
STRUCTURE = ("feedback", "projector_hidden_size", "use_markers")


def configure(model: LatentCoTForCausalLM, settings: dict[str, Any], seed: int) -> None:
    """Write a method's inference settings into the config, and rebuild the latent modules if they no longer fit."""
    rebuild = any(getattr(model.config, name) != settings[name] for name in STRUCTURE if name in settings)
    if rebuild and model.config.method is not None:
        logger.warning(f"The projector and markers that {model.config.method} trained do not fit, and start anew.")
    model.config.update(settings)
    if rebuild:
        model.reset_latent_modules(seed)


def attach_tokenizer(model: LatentCoTForCausalLM, tokenizer: Any) -> None:
    """Make generation stop on the EOS that is trained, and let the exported tokenizer pad."""
    if max(tokenizer.get_vocab().values()) >= (rows := model.get_input_embeddings().num_embeddings):
        raise LatentCoTError(
            f"The tokenizer has {len(tokenizer)} tokens, and the backbone embeds {rows}. Use the backbone's own "
            "tokenizer, or resize its embeddings first."
        )
    if tokenizer.pad_token_id is None:
        tokenizer.pad_token = tokenizer.eos_token
    known = model.generation_config.eos_token_id
    if tokenizer.eos_token_id not in (known if isinstance(known, list) else [known]):
        model.generation_config.eos_token_id = tokenizer.eos_token_id
    model.generation_config.pad_token_id = model.config.text_config.pad_token_id = tokenizer.pad_token_id
    model.tokenizer = tokenizer


def widen_trainable(module: nn.Module) -> None:
    """Keep trainable weights in float32, where a small update is not rounded away. ZeRO keeps its own copies."""
    for parameter in module.parameters():
        if parameter.requires_grad and parameter.dtype.itemsize < 4 and not hasattr(parameter, "ds_id"):
            parameter.data = parameter.data.float()


def _longest(rows: Dataset, column: str) -> int:
    return pc.max(pc.list_value_length(rows.with_format("arrow")[column][:])).as_py()


def check_chains(examples: Dataset, method: str, needs_steps: bool) -> None:
    """Refuse data without chains, or without the separate steps that the method needs."""
    name, longest = examples.info.dataset_name, _longest(examples, "steps")
    if not longest:
        raise LatentCoTError(
            f"{name} has no reasoning steps, so it can be evaluated but not trained on. Add a `steps` column, or name "
            "it with --columns steps=NAME."
        )
    if needs_steps and longest == 1:
        raise LatentCoTError(
            f"{method} needs delimited steps, and every chain of {name} is one piece of text. Give `steps` as lists, "
            "or use a method that takes whole chains, such as pmps."
        )


def encode_training(examples: Dataset, encoder: Encoder, max_length: int, extra: int) -> Dataset:
    """Encode training examples, and drop those that are too long."""
    rows = within_limit(encoder.encode(examples), max_length, extra, "training")
    if encoder.format.drop_last_step and not _longest(rows, "chain_ids"):
        logger.warning("Every chain is one step, which drop_last_step removes. To train on them, set it to false.")
    return rows


def encode_evaluation(examples: Dataset, encoder: Encoder, max_length: int, extra: int) -> Dataset:
    """Encode evaluation examples. One that is too long loses its chain first, so that it still counts for accuracy."""
    rows = encoder.encode(examples)
    if long := {index for index, length in enumerate(rows["length"][:]) if length > max_length}:
        shortened = examples.map(
            lambda row, index: {"steps": [] if index in long else row["steps"]},
            with_indices=True,
            features=examples.features,
            keep_in_memory=True,
        )
        rows = encoder.encode(shortened)
    return within_limit(rows, max_length, extra, "evaluation")


@dataclass
class Rows:
    """A batch's examples, in a wrapper that the code that moves tensors to the device does not look into."""

    rows: list[Row]


@dataclass
class Collator:
    """A method's layout of a batch, and the examples themselves for evaluation."""

    layout: Callable[[list[Row]], Batch] | None

    def __call__(self, rows: list[Row]) -> Batch:
        answers = pad_sequence([torch.tensor(row["answer_ids"]) for row in rows], batch_first=True, padding_value=-100)
        # `Trainer` takes the batch size from the first tensor.
        return {"answer_ids": answers, "examples": Rows(rows)} | (self.layout(rows) if self.layout else {})
