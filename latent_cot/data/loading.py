"""`load_examples`: the one way in for data."""

import logging
import os
from collections.abc import Mapping
from typing import Any

from datasets import Dataset, DatasetInfo, Features, List, Value

from ..errors import LatentCoTError
from .benchmarks import BENCHMARKS
from .columns import check_mapping
from .records import EQUATION, Example, to_example, to_steps
from .sources import MissingSplitError, Source, open_source

logger = logging.getLogger(__name__)

FEATURES = Features(question=Value("string"), steps=List(Value("string")), answer=Value("string"))
CHAIN_FORMATS = ("equations", "prose")
# Marks a data set as ours, so that trainers do not read it a second time.
MARK = "latent-cot examples from "


def _is_blank(record: Any) -> bool:
    return isinstance(record, Mapping) and all(value is None or value == "" for value in record.values())


def _read(source: Source, columns: Mapping[str, str], skip_invalid_rows: bool) -> list[Example]:
    examples, invalid, unanswered, mapping = [], [], [], tuple(columns.items())
    for place, record in source.records:
        if _is_blank(record):
            continue
        try:
            examples.append(to_example(record, mapping))
        except LatentCoTError as error:
            invalid.append(f"{place}: {error}")
            if not skip_invalid_rows:
                cure = " To leave such rows out, pass --skip_invalid_rows." if examples else ""
                raise LatentCoTError(invalid[0] + cure) from None
        else:
            if not examples[-1].answer:
                unanswered.append(place)
    if not examples:
        raise LatentCoTError(invalid[0] if invalid else f"{source.location} holds no examples. Check the file.")
    if invalid:
        logger.warning(f"Skipped {len(invalid)} invalid rows. The first is {invalid[0]}")
    if unanswered:
        logger.warning(f"{len(unanswered)} rows box an empty answer, which nothing matches; first {unanswered[0]}.")
    return examples


def _steps(examples: list[Example], chain_format: str | None, name: str) -> list[list[str]]:
    texts = [" ".join(chain) if isinstance(chain, list) else chain for _, chain, _ in examples if chain]
    annotated = sum(EQUATION.search(text) is not None for text in texts)
    if chain_format == "equations" and texts and not annotated:
        raise LatentCoTError(f"{name} has no <<...>> equations. Leave chain_format out, or choose prose.")
    # Decided for the whole set, so that a row without an equation does not turn into prose among the others.
    usual = "equations" if annotated > len(texts) / 2 else None
    return [to_steps(chain, chain_format or (usual if isinstance(chain, str) else None)) for _, chain, _ in examples]


def load_examples(
    source: Any,
    split: str | None = None,
    *,
    columns: Mapping[str, str] | None = None,
    chain_format: str | None = None,
    config_name: str | None = None,
    data_dir: str | os.PathLike[str] | None = None,
    encoding: str | None = None,
    skip_invalid_rows: bool = False,
) -> Dataset:
    """Read examples as a `Dataset` of `question: str`, `steps: list[str]` and `answer: str`.

    Args:
        source: A file, a folder, a Hub id, a benchmark's name, a `Dataset`, a `DatasetDict` or a list of rows.
        split: For a source with several. By default `train`, or the only one.
        columns: Names for the roles that are not recognised, such as `{"question": "Frage"}`.
        chain_format: For prose with `<<...>>` in it: keep the `"equations"` (the default) or the `"prose"`.
        config_name: The configuration of a Hub data set.
        data_dir: A folder with local copies of benchmarks. By default, `$LATENT_COT_DATA`.
        encoding: A file's encoding, where it cannot be told.
        skip_invalid_rows: Leave out, and count, the rows that would be errors.

    Raises:
        LatentCoTError: With the file, the row and the cause.
    """
    columns = columns or {}
    check_mapping(columns)
    if chain_format not in (None, *CHAIN_FORMATS):
        raise LatentCoTError(f"chain_format must be {' or '.join(CHAIN_FORMATS)}, not {chain_format!r}.")
    if is_loaded(source) and not columns and chain_format is None:
        return source
    opened = open_source(source, split, config_name, data_dir, columns, encoding)
    examples = _read(opened, columns, skip_invalid_rows)
    if opened.expected_rows not in (None, len(examples)):
        logger.warning(
            f"{opened.location} has {len(examples):,} rows, and the standard {opened.name} {opened.split} split has "
            f"{opened.expected_rows:,}. Results are not comparable with those on the standard rows."
        )
    table = {
        "question": [example.question for example in examples],
        "steps": _steps(examples, chain_format, opened.location),
        "answer": [example.answer for example in examples],
    }
    info = DatasetInfo(description=MARK + opened.location, dataset_name=opened.name, features=FEATURES)
    return Dataset.from_dict(table, info=info, split=opened.split)


def load_test_examples(source: Any, split: str | None, limit: int | None = None, **options: Any) -> Dataset:
    """The first `limit` rows to evaluate on: of `split`, else of the test split, else of the only one."""
    try:
        examples = load_examples(source, split or "test", **options)
    except MissingSplitError as error:
        if split or error.splits != 1:
            raise
        examples = load_examples(source, **options)
    return examples.take(min(limit, len(examples))) if limit else examples


def is_loaded(source: Any) -> bool:
    """Whether `load_examples` made this, or the data set that it was selected from."""
    return isinstance(source, Dataset) and source.features == FEATURES and source.info.description.startswith(MARK)


def hub_id_of(examples: Dataset) -> str | None:
    """The Hub id of a benchmark, wherever it was read from."""
    return BENCHMARKS[name].hub_id if (name := examples.info.dataset_name) in BENCHMARKS else None


def describe(examples: Dataset) -> dict[str, Any]:
    """The name, split and size of a data set, as results record them."""
    return {
        "dataset": examples.info.dataset_name or "the data",
        "split": str(examples.split or "all"),
        "n": len(examples),
    }
