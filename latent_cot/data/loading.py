"""`load_examples`: the one way in for data."""

import logging
import os
from collections.abc import Mapping, Sequence
from itertools import chain, islice
from typing import Any

from datasets import Dataset, DatasetInfo, Features, List
from datasets import Value as Scalar

from ..errors import LatentCoTError
from ..files import JSONObject
from .builtin.benchmarks import BENCHMARKS
from .builtin.tasks import is_task, task_examples
from .example_writer import OTHER_COLUMNS, ExampleWriter
from .formats.splits import MissingSplitError
from .parsing.choices import READINGS
from .parsing.columns import ReadOptions
from .parsing.diagnostics import Diagnostics
from .parsing.nesting import Unnester
from .parsing.replies import EQUATION, to_steps
from .parsing.row_parser import RowParser
from .parsing.values import Records, Value, as_json, is_empty
from .sources import DataSource, Source, open_source

logger = logging.getLogger(__name__)

# Columns and choices are judged by the first rows, up to this many and about this much text.
SAMPLE_ROWS = 500
SAMPLE_CHARS = 2**21
FEATURES = Features(question=Scalar("string"), steps=List(Scalar("string")), answer=Scalar("string"))
WIDE_FEATURES = Features(FEATURES | {OTHER_COLUMNS: Scalar("string")})
CHAIN_FORMATS = ("equations", "prose")
# Marks a data set as ours, so that trainers do not read it a second time.
MARK = "latent-cot examples from "


def _sample(records: Records) -> list[tuple[str, Value]]:
    sample = []
    size = 0
    for entry in islice(records, SAMPLE_ROWS):
        sample.append(entry)
        size += len(str(entry[1]))
        if size > SAMPLE_CHARS:
            break
    return sample


def _write(
    source: Source,
    records: Records,
    read: RowParser,
    writer: ExampleWriter,
    chain_format: str | None,
    skip: bool,
    keep_records: bool,
) -> bool:
    """Read every record into the writer. Returns whether the set's steps are its equations."""
    diagnostics = read.diagnostics
    chains = 0
    annotated = 0  # the chains that have equations
    for place, record in records:
        try:
            example = read(place, record)
        except LatentCoTError as error:
            if not skip:
                cure = " To leave such rows out, pass --skip_invalid_rows." if diagnostics.counts["rows"] else ""
                raise LatentCoTError(f"{place}: {error}{cure}") from None
            diagnostics.count("invalid", f"{place}: {error}")
            continue
        if example is None:
            continue
        question, steps, answer, as_published = example
        equations = EQUATION.findall(steps if isinstance(steps, str) else "\n".join(steps))
        chains += bool(steps)
        annotated += bool(equations)
        prose = to_steps(steps, None if as_published else answer, chain_format)
        kept = as_json(record) if keep_records and isinstance(record, Mapping) else "{}"
        writer.add(question, prose, answer, equations if isinstance(steps, str) else prose, kept)
    if not diagnostics.counts["rows"] and diagnostics.counts["bad reply"]:
        raise LatentCoTError(
            f"Every reply of {source.location} is marked as bad. To keep them, pass --columns verdict=."
        )
    if not diagnostics.counts["rows"]:
        raise LatentCoTError(diagnostics.first.get("invalid", f"{source.location} holds no examples. Check the file."))
    if chain_format == "equations" and chains and not annotated:
        raise LatentCoTError(f"{source.location} has no <<...>> equations. Leave chain_format out, or choose prose.")
    # Decided for the whole set, so that a row without an equation does not turn into prose among the others.
    return chain_format is None and annotated > chains / 2


def read_examples(
    source: DataSource,
    split: str | None = None,
    limit: int | None = None,
    *,
    columns: Mapping[str, str | int | Sequence[str | int]] | None = None,
    question_template: str | None = None,
    choice_answers: str | None = None,
    chain_format: str | None = None,
    config_name: str | None = None,
    data_dir: str | os.PathLike[str] | None = None,
    encoding: str | None = None,
    skip_invalid_rows: bool = False,
    keep_other_columns: bool = False,
) -> tuple[Dataset, Diagnostics]:
    """[`load_examples`] for up to `limit` records, with what was noticed on the way."""
    for name, value, allowed in [
        ("chain_format", chain_format, CHAIN_FORMATS),
        ("choice_answers", choice_answers, READINGS),
    ]:
        if value not in (None, *allowed):
            raise LatentCoTError(f"{name} must be {' or '.join(allowed)}, not {value!r}.")
    named = {
        role: ",".join(map(str, name)) if isinstance(name, list | tuple) else str(name)
        for role, name in (columns or {}).items()
    }
    request = ReadOptions(named, question_template, encoding)
    diagnostics = Diagnostics()
    opened = open_source(source, split, config_name, data_dir, request)
    filled = (
        entry
        for entry in Unnester(request)(opened.records)
        if not (isinstance(entry[1], Mapping) and all(map(is_empty, entry[1].values())))
    )
    records = islice(filled, limit)
    sample = _sample(records)
    reader = RowParser(request, [record for _, record in sample], choice_answers, diagnostics)
    with ExampleWriter() as writer:
        equations = _write(
            opened, chain(sample, records), reader, writer, chain_format, skip_invalid_rows, keep_other_columns
        )
        features = WIDE_FEATURES if keep_other_columns else FEATURES
        info = DatasetInfo(description=MARK + opened.location, dataset_name=opened.name, features=features)
        examples = writer.finish(equations, info, opened.split)
    diagnostics.warn(opened.location, known_layout=opened.expected_rows is not None)
    if opened.expected_rows not in (None, len(examples)) and len(examples) != limit:
        logger.warning(
            f"{opened.location} has {len(examples):,} rows, and the standard {opened.name} {opened.split} split has "
            f"{opened.expected_rows:,}. Results are not comparable with those on the standard rows."
        )
    return examples, diagnostics


def load_examples(
    source: DataSource,
    split: str | None = None,
    *,
    columns: Mapping[str, str | int | Sequence[str | int]] | None = None,
    question_template: str | None = None,
    choice_answers: str | None = None,
    chain_format: str | None = None,
    config_name: str | None = None,
    data_dir: str | os.PathLike[str] | None = None,
    encoding: str | None = None,
    skip_invalid_rows: bool = False,
    keep_other_columns: bool = False,
) -> Dataset:
    """Read examples as a `Dataset` of `question: str`, `steps: list[str]` and `answer: str`.

    Args:
        source: A file, a folder, a Hub id, a benchmark's name, a `Dataset`, a `DatasetDict` or a list of rows.
        split: For a source with several. By default `train`, or the only one.
        columns: For the roles `question`, `steps`, `answer`, `options`, `passage`, `system`, `messages` and
            `verdict`: a name, a nested path such as `"generations.0"`, or a position from 0 in a file without a
            header. `""` is none.
        question_template: Joins columns into the question, as `"{passage}\\n{question}"` does.
        choice_answers: How answers name their options, where that cannot be told: `"label"`, `"text"`, `"from0"` or
            `"from1"`.
        chain_format: For prose with `<<...>>` in it: keep the `"equations"` (the default) or the `"prose"`.
        config_name: The configuration of a Hub data set.
        data_dir: A folder with local copies of benchmarks. By default, `$LATENT_COT_DATA`.
        encoding: A file's encoding, where it cannot be told.
        skip_invalid_rows: Leave out, and count, the rows that would be errors.
        keep_other_columns: Add the column `other_columns`, with each row's own record as JSON, for reward functions.

    Raises:
        LatentCoTError: With the file, the row and the cause.
    """
    changes_rows = columns or question_template or chain_format
    if is_loaded(source) and not changes_rows:
        return source
    if isinstance(source, str) and is_task(source) and not changes_rows and choice_answers is None:
        # What is generated needs no reading.
        info = DatasetInfo(description=MARK + source, dataset_name=source, features=FEATURES)
        return Dataset(task_examples(source, split or "train").data, info, split or "train")
    examples, _ = read_examples(
        source,
        split,
        columns=columns,
        question_template=question_template,
        choice_answers=choice_answers,
        chain_format=chain_format,
        config_name=config_name,
        data_dir=data_dir,
        encoding=encoding,
        skip_invalid_rows=skip_invalid_rows,
        keep_other_columns=keep_other_columns,
    )
    return examples


def load_test_examples(source: DataSource, split: str | None, limit: int | None = None, **options: Any) -> Dataset:
    """The first `limit` rows to evaluate on: of `split`, else of the test split, else of the only one."""
    try:
        examples = load_examples(source, split or "test", **options)
    except MissingSplitError as error:
        if split or error.splits != 1:
            raise
        examples = load_examples(source, **options)
    return examples.take(min(limit, len(examples))) if limit else examples


def is_loaded(source: DataSource) -> bool:
    """Whether `load_examples` made this, or the data set that it was selected from."""
    if not isinstance(source, Dataset):
        return False
    return source.features in (FEATURES, WIDE_FEATURES) and source.info.description.startswith(MARK)


def hub_id_of(examples: Dataset) -> str | None:
    """The Hub id of a benchmark, wherever it was read from."""
    benchmark = BENCHMARKS.get(examples.info.dataset_name)
    return None if benchmark is None else benchmark.hub_id


def describe(examples: Dataset) -> JSONObject:
    """The name, split and size of a data set, as results record them."""
    return {
        "dataset": examples.info.dataset_name or "the data",
        "split": str(examples.split or "all"),
        "n": len(examples),
    }
