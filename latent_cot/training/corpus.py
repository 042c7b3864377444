"""A trainer's data: reading, checking and encoding."""

import json
import logging
import os
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from datasets import Dataset
from numpy.typing import NDArray

from ..data import DataSource, Encoder, load_examples
from ..data.builtin.tasks import is_task
from ..data.encoding.hashing import content_hash
from ..data.encoding.lengths import within_limit
from ..data.example_writer import OTHER_COLUMNS
from ..data.overlap import question_hashes, warn_of_overlap
from ..errors import LatentCoTError
from ..files import JSONObject

logger = logging.getLogger(__name__)


def list_lengths(rows: Dataset, column: str) -> NDArray[np.int32]:
    """The length of each list in a column."""
    return pc.list_value_length(rows.with_format("arrow")[column][:]).to_numpy()


class LengthLimit(NamedTuple):
    """The positions that an example may take."""

    max_length: int
    latent_positions: int  # that a student needs for latents and markers
    keeps_chain: bool = False  # whether some of the chain may be written after those

    def keep_fitting(self, rows: Dataset, name: str) -> Dataset:
        """The encoded examples that fit. The others are counted, as examples of this `name`."""
        return within_limit(rows, self.max_length, self.latent_positions, name, self.keeps_chain)


class Corpus:
    """The examples as they were read.

    Attributes:
        examples: Those to train on.
        other_columns: The names of the training data's own columns, if it was read `with_other_columns`.
        evaluation: Those to evaluate on, by name. A single set has the name `None`.
        question_hashes: Of the training questions.
        content_hash: Of the training examples and their order.
        record: What `run.json` and the model card say of the data.
    """

    def __init__(
        self,
        train: DataSource | None,
        evaluation: DataSource | dict[str, DataSource] | None,
        limit: LengthLimit,
        with_other_columns: bool = False,
    ) -> None:
        self.limit = limit
        self.examples: Dataset | None = None
        self._records: pa.ChunkedArray | None = None
        self.other_columns: list[str] = []
        if train is not None:
            self._read_training_examples(train, with_other_columns)
        self.question_hashes = np.array([], dtype=np.uint64)
        self.content_hash = ""
        self.record: JSONObject = {}
        if self.examples is not None:
            self.question_hashes = question_hashes(self.examples)
            self.content_hash = content_hash(self.examples)[:16]
            name = self.examples.info.dataset_name
            # A question is shown in the model card, so only generated ones are used.
            self.record = {"dataset": name, "example_question": self.examples[0]["question"] if is_task(name) else None}

        self.evaluation: dict[str | None, Dataset] = {}
        if isinstance(evaluation, dict):
            self.evaluation = {name: self.read_for_evaluation(source) for name, source in evaluation.items()}
        elif evaluation is not None:
            self.evaluation = {None: self.read_for_evaluation(evaluation)}

    def _read_training_examples(self, source: DataSource, with_other_columns: bool) -> None:
        """The other columns are kept apart, so that they are no part of a run's identity or of the cache."""
        examples = load_examples(source, keep_other_columns=with_other_columns)
        if OTHER_COLUMNS in examples.column_names:
            if with_other_columns:
                self._records = examples.with_format("arrow")[OTHER_COLUMNS][:]
                names = (name for record in self._records for name in json.loads(record.as_py()))
                self.other_columns = list(dict.fromkeys(names))
            examples = examples.remove_columns(OTHER_COLUMNS)
        self.examples = examples

    def check_chains(self, method: str, needs_steps: bool) -> None:
        """Refuse data without chains, or without the separate steps that the method needs."""
        if self.examples is None:
            return
        name = self.examples.info.dataset_name
        longest = list_lengths(self.examples, "steps").max()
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

    def read_for_evaluation(self, source: DataSource) -> Dataset:
        """Evaluation examples, with a warning for those that are trained on."""
        examples = load_examples(source, "validation" if isinstance(source, str | os.PathLike) else None)
        warn_of_overlap(self.question_hashes, examples, "the evaluation set")
        return examples

    def encode_for_evaluation(self, examples: Dataset, encoder: Encoder) -> Dataset:
        """An example that is too long loses its chain first, so that it still counts for accuracy."""
        rows = encoder.encode(examples)
        long = {index for index, length in enumerate(rows["length"][:]) if length > self.limit.max_length}
        if long:
            shortened = examples.map(
                lambda row, index: {"steps": [] if index in long else row["steps"]},
                with_indices=True,
                features=examples.features,
                keep_in_memory=True,
            )
            rows = encoder.encode(shortened)
        return self.limit.keep_fitting(rows, "evaluation")

    def _count_empty_chains(self, rows: Dataset, dropping: bool) -> None:
        empty = int((list_lengths(rows, "chain_ids") == 0).sum())
        self.record["empty_chains"] = empty
        report = f"{empty:,} of {len(rows):,} training examples have an empty chain"
        if not empty:
            logger.info(f"{report}.")
            return
        cure = " A chain of one sentence is all last step: to keep those, set drop_last_step to false."
        logger.warning(f"{report}, and give no process supervision.{cure if dropping else ''}")

    def encode(self, encoder: Encoder) -> tuple[Dataset | None, Dataset | dict[str | None, Dataset] | None]:
        """A trainer's `train_dataset` and `eval_dataset`. Training examples that are too long are dropped."""
        rows = None
        if self.examples is not None:
            rows = encoder.encode(self.examples)
            if self._records is not None:
                rows = rows.add_column(OTHER_COLUMNS, self._records)
            rows = self.limit.keep_fitting(rows, "training")
            self.record |= {"examples": len(rows), "dropped_examples": len(self.examples) - len(rows)}
            if encoder.format.has_chain:
                self._count_empty_chains(rows, encoder.format.drop_last_step)
        parts = {name: self.encode_for_evaluation(part, encoder) for name, part in self.evaluation.items()}
        return rows, parts.get(None, parts or None)
