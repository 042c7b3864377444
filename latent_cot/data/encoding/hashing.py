"""Hashes of a data set's content, taken a few rows at a time."""

import hashlib
import json

from datasets import Dataset

# A batch's token offsets take some hundred bytes for each byte of its text.
BATCH_BYTES = 2**19
BLOCK_ROWS = 10_000


def rows_in_batch(examples: Dataset) -> int:
    """How many rows to turn into Python objects at a time."""
    return min(BATCH_BYTES * examples.data.num_rows // max(examples.data.nbytes, 1) + 1, 1000)


def content_hash(examples: Dataset) -> str:
    """A hash of the rows and their order, wherever they were read from. Checkpoints hold it, so it never changes.

    It is that of the JSON of each block's columns, `{"answer": [...], "question": [...], ...}`.
    """
    digest = hashlib.sha256()
    size = rows_in_batch(examples)
    for block in examples.with_format("arrow").iter(batch_size=BLOCK_ROWS):
        for number, name in enumerate(sorted(block.column_names)):
            digest.update(b"], " if number else b"{")
            digest.update(f'"{name}": ['.encode())
            for start in range(0, len(block), size):
                values = json.dumps(block[name][start : start + size].to_pylist())
                digest.update(b", " if start else b"")
                digest.update(values[1:-1].encode())
        digest.update(b"]}")
    return digest.hexdigest()
