"""Keeps training, validation and test questions apart."""

import hashlib
import logging
import re

import numpy as np
from datasets import Dataset
from numpy.typing import NDArray

from ..errors import LatentCoTError

logger = logging.getLogger(__name__)

# Operators and decimal points tell questions apart; other punctuation, case and spacing do not.
SIGNIFICANT = re.compile(r"\w+(?:\.\d+)?|[-+*/^=<>]")


def question_hashes(examples: Dataset) -> NDArray[np.uint64]:
    """A 64-bit hash for each row's question."""
    digests = bytearray()
    for batch in examples.select_columns("question").iter(batch_size=1000):
        for question in batch["question"]:
            words = " ".join(SIGNIFICANT.findall(question.casefold())) or question
            digests += hashlib.blake2b(words.encode(), digest_size=8).digest()
    return np.frombuffer(digests, dtype="<u8")


def warn_of_overlap(trained: NDArray[np.uint64], examples: Dataset, name: str) -> int:
    """Count the examples whose questions were trained on, and warn if there are any."""
    count = int(np.isin(question_hashes(examples), trained).sum())
    if count:
        logger.warning(f"{count} of the {len(examples)} questions of {name} also occur in the training set.")
    return count


def hold_out(examples: Dataset, size: int) -> tuple[Dataset, Dataset]:
    """Split `size` questions off for validation, each with its repeats. The choice depends on no seed or order."""
    hashes = question_hashes(examples)
    distinct = np.unique(hashes)
    if size >= len(distinct):
        raise LatentCoTError(f"validation_size={size} leaves none of {len(distinct)} questions to train on. Lower it.")
    held = np.isin(hashes, distinct[:size])
    validation = examples.select(held.nonzero()[0], keep_in_memory=True)
    validation = Dataset.from_dict(validation.to_dict(), info=examples.info, split="held_out_from_train")
    return examples.select((~held).nonzero()[0], keep_in_memory=True), validation
