"""A trainer's data: reading, checking, encoding and batching."""

import logging
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow.compute as pc
import torch
from datasets import Dataset
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import Sampler
from transformers.trainer_pt_utils import get_length_grouped_indices

from ..data import Encoder, Row, load_examples
from ..data.encoding import content_hash, within_limit
from ..data.overlap import question_hashes, warn_of_overlap
from ..data.tasks import is_task
from ..errors import LatentCoTError
from .module import Batch
from .signals import WorkerShield

logger = logging.getLogger(__name__)

IGNORED = -100


def list_lengths(rows: Dataset, column: str) -> Any:
    """The length of each list in a column, as an array."""
    return pc.list_value_length(rows.with_format("arrow")[column][:]).to_numpy()


class Corpus:
    """The examples as they were read. `limits` are `max_length` and the positions that latents and markers take."""

    def __init__(self, train: Any, evaluation: Any, limits: tuple[int, int]) -> None:
        self.examples, self.limits = None if train is None else load_examples(train), limits
        self.questions, self.hash, self.record = np.array([], dtype=np.uint64), "", {}
        if (examples := self.examples) is not None:
            self.questions, self.hash = question_hashes(examples), content_hash(examples)[:16]
            # A question is shown in the model card, so only generated ones are used.
            name = examples.info.dataset_name
            self.record = {"dataset": name, "example_question": examples[0]["question"] if is_task(name) else None}
        parts = evaluation if isinstance(evaluation, dict) else {} if evaluation is None else {None: evaluation}
        self.evaluation = {name: self.read_for_evaluation(part) for name, part in parts.items()}

    def check_chains(self, method: str, needs_steps: bool) -> None:
        """Refuse data without chains, or without the separate steps that the method needs."""
        if self.examples is None:
            return
        name, longest = self.examples.info.dataset_name, list_lengths(self.examples, "steps").max()
        if not longest:
            raise LatentCoTError(
                f"{name} has no reasoning steps, so it can be evaluated but not trained on. Add a `steps` column, or "
                "name it with --columns steps=NAME."
            )
        if needs_steps and longest == 1:
            raise LatentCoTError(
                f"{method} needs delimited steps, and every chain of {name} is one piece of text. Give `steps` as "
                "lists, or use a method that takes whole chains, such as pmps."
            )

    def read_for_evaluation(self, source: Any) -> Dataset:
        """Evaluation examples, with a warning for those that are trained on."""
        examples = load_examples(source, "validation" if isinstance(source, str | os.PathLike) else None)
        warn_of_overlap(self.questions, examples, "the evaluation set")
        return examples

    def encode_for_evaluation(self, examples: Dataset, encoder: Encoder) -> Dataset:
        """An example that is too long loses its chain first, so that it still counts for accuracy."""
        rows = encoder.encode(examples)
        if long := {index for index, length in enumerate(rows["length"][:]) if length > self.limits[0]}:
            shortened = examples.map(
                lambda row, index: {"steps": [] if index in long else row["steps"]},
                with_indices=True,
                features=examples.features,
                keep_in_memory=True,
            )
            rows = encoder.encode(shortened)
        return within_limit(rows, *self.limits, "evaluation")

    def _count_empty_chains(self, rows: Dataset, dropping: bool) -> None:
        self.record["empty_chains"] = empty = int((list_lengths(rows, "chain_ids") == 0).sum())
        cure = " A chain of one sentence is all last step: to keep those, set drop_last_step to false." * dropping
        report = f"{empty:,} of {len(rows):,} training examples have an empty chain"
        logger.warning(f"{report}, and give no process supervision.{cure}") if empty else logger.info(f"{report}.")

    def encode(self, encoder: Encoder) -> tuple[Any, Any]:
        """A trainer's `train_dataset` and `eval_dataset`. Training examples that are too long are dropped."""
        rows = None
        if self.examples is not None:
            rows = within_limit(encoder.encode(self.examples), *self.limits, "training")
            self.record |= {"examples": len(rows), "dropped_examples": len(self.examples) - len(rows)}
            if encoder.format.has_chain:
                self._count_empty_chains(rows, encoder.format.drop_last_step)
        parts = {name: self.encode_for_evaluation(part, encoder) for name, part in self.evaluation.items()}
        return rows, parts.get(None, parts or None)


@dataclass
class Rows:
    """A batch's examples, in a wrapper that the code that moves tensors to the device does not look into."""

    rows: list[Row]


@dataclass
class Collator:
    """A method's layout of a batch, and the examples themselves for evaluation."""

    layout: Callable[[list[Row]], Batch] | None
    counts_tokens: bool = False
    shield: WorkerShield | None = None

    def __call__(self, rows: list[Row]) -> Batch:
        if self.shield is not None:
            self.shield.cover_this_worker()
        answers = pad_sequence([torch.tensor(row["answer_ids"]) for row in rows], True, IGNORED)
        batch: Batch = {"answer_ids": answers, "examples": Rows(rows)}
        if self.counts_tokens:
            # Where `Trainer` looks for them.
            ids = torch.tensor([t for row in rows for t in row["question_ids"] + row["chain_ids"] + row["answer_ids"]])
            batch |= {"input_ids": ids, "attention_mask": torch.ones_like(ids)}
        return batch | (self.layout(rows) if self.layout else {})


class LengthGroups(Sampler[int]):
    """`group_by_length`, in an order that only the seed and the epoch decide, so that ranks and resumed runs agree."""

    def __init__(self, rows: Dataset, batch_size: int, seed: int) -> None:
        self.lengths, self.batch_size, self.seed, self.epoch = rows["length"][:], batch_size, seed, 0

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def __len__(self) -> int:
        return len(self.lengths)

    def __iter__(self) -> Iterator[int]:
        generator = torch.Generator().manual_seed(self.seed + self.epoch)
        return iter(get_length_grouped_indices(self.lengths, self.batch_size, generator=generator))
