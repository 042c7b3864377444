"""Keeps the encoded examples that fit the model."""

import logging

import pyarrow.compute as pc
from datasets import Dataset

from ...errors import LatentCoTError

logger = logging.getLogger(__name__)


def within_limit(rows: Dataset, max_length: int, extra: int, name: str, keeps_chain: bool = False) -> Dataset:
    """Drop, and count, the rows that need more than `max_length` positions. Nothing is ever cut.

    `extra` is the number of latents and markers that a student puts between question and answer: in the place of the
    chain, or in front of it if it `keeps_chain`.
    """
    table = rows.with_format("arrow")[:]
    chain = pc.list_value_length(table["chain_ids"]).to_numpy()
    needed = table["length"].to_numpy() + (extra if keeps_chain else (extra - chain).clip(min=0))
    fits = (needed <= max_length).nonzero()[0]
    if not len(fits):
        raise LatentCoTError(
            f"All {len(rows)} {name} examples are longer than max_length={max_length}; the shortest needs "
            f"{needed.min()} tokens. Raise max_length."
        )
    if len(fits) == len(rows):
        return rows
    logger.warning(
        f"Dropped {len(rows) - len(fits)} of {len(rows)} {name} examples that are longer than "
        f"max_length={max_length} (the longest needs {needed.max()} tokens)."
    )
    return rows.select(fits, keep_in_memory=True)
