"""Files as records: JSON, JSON Lines, CSV, TSV, Parquet, and `question||chain #### answer` lines."""

import csv
import json
import logging
import re
from collections.abc import Iterable, Iterator, Mapping
from decimal import Decimal
from itertools import islice
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from ..errors import LatentCoTError, first_line
from .columns import NAMES, is_header, plain
from .decoding import read_text
from .records import MAX_DEPTH, MAX_ROW_CHARS, Cell

logger = logging.getLogger(__name__)

SUFFIXES = (".json", ".jsonl", ".ndjson", ".csv", ".tsv", ".txt", ".parquet")
DELIMITERS = ",;\t|"
HEADER_SEARCH_ROWS = 30
# Each record comes with its place, for messages.
Records = Iterator[tuple[str, Any]]
# Decimals keep every digit that the file has.
JSON = json.JSONDecoder(parse_float=Decimal, parse_int=Decimal)


def _lines(text: str) -> Iterator[str]:
    """Not `splitlines`, which also splits at separators that may stand inside a question."""
    return (line[0] for line in re.finditer(r"[^\n]*\n|[^\n]+", text))


def _json_values(path: Path, text: str) -> Iterator[tuple[int, Any]]:
    """The values of a file with their lines, whether there is one value or one on each line."""
    position, line, visible = 0, 1, re.compile(r"\S")
    while start := visible.search(text, position):
        line += text.count("\n", position, start.start())
        try:
            value, position = JSON.raw_decode(text, start.start())
        except json.JSONDecodeError as error:
            raise LatentCoTError(f"{path}, line {error.lineno}: invalid JSON ({error.msg}). Repair it.") from error
        except (RecursionError, ArithmeticError) as error:
            cause = f"it is nested more than {MAX_DEPTH} deep, or holds a number out of range"
            raise LatentCoTError(f"{path}, line {line}: {cause}. Keep only plain columns.") from error
        yield line, value
        line += text.count("\n", start.start(), position)


def _json(path: Path, text: str, columns: Mapping[str, str], split: str | None) -> Records:
    for line, value in _json_values(path, text):
        if isinstance(value, dict) and not is_header(value, columns):
            # A wrapper, such as {"data": [...]} or {"train": [...], "test": [...]}.
            tables = [key for key, rows in value.items() if isinstance(rows, list) and rows and type(rows[0]) is dict]
            if len(tables) > 1 and split not in tables:
                raise LatentCoTError(f"{path} holds several tables: {', '.join(tables)}. Choose one as the split.")
            value = value[split if split in tables else tables[0]] if tables else value
        if isinstance(value, list):
            yield from ((f"{path}, row {number}", row) for number, row in enumerate(value, 1))
        else:
            yield f"{path}, line {line}", value


def _bars(path: Path, text: str) -> Records:
    for number, line in enumerate(_lines(text), 1):
        if line.strip():
            question, bars, solution = line.partition("||")
            if not bars or "####" not in solution:
                raise LatentCoTError(f"{path}, line {number} is not `question||steps #### answer`. Repair it.")
            yield f"{path}, line {number}", {"question": question, "answer": solution}


def _find_header(path: Path, text: str, columns: Mapping[str, str]) -> tuple[str, int]:
    """The delimiter, and the number of lines above the header. Known names decide, as sniffing fails on prose."""
    lines = [line[:100_000] for line in islice(_lines(text), HEADER_SEARCH_ROWS)]
    for number, line in enumerate(lines):
        cells = {mark: next(csv.reader([line], delimiter=mark, skipinitialspace=True), []) for mark in DELIMITERS}
        if headers := [mark for mark in DELIMITERS if is_header(cells[mark], columns)]:
            return max(headers, key=lambda mark: len(cells[mark])), number
    raise LatentCoTError(
        f"{path}, line 1: no header names a question column; the file begins {text.strip()[:60]!r}. Add a header such "
        "as `question,steps,answer`, or name the column with --columns question=NAME."
    )


def _decimal_commas(records: list[tuple[str, dict[str, str]]], columns: Mapping[str, str]) -> None:
    """Spreadsheets that separate cells by semicolons write 3.5 as 3,5."""
    wanted = [plain(columns["answer"])] if "answer" in columns else NAMES["answer"]
    name = next((name for usual in wanted for name in records[0][1] if plain(name) == usual), None)
    cells = [(place, row, re.sub(r"\s(?=\d{3})", "", row[name].strip())) for place, row in records if name is not None]
    commas = [cell for cell in cells if re.fullmatch(r"-?[\d.]+,\d+", cell[2])]
    unclear = [cell for cell in commas if re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", cell[2])]
    if name is None or len(commas) == len(unclear) or not all(re.fullmatch(r"[-\d., ]*", cell[2]) for cell in cells):
        return
    dotted = [cell for cell in cells if "." in cell[2] and "," not in cell[2]]
    for place, _, value in unclear + dotted:
        raise LatentCoTError(f"{place}: {value} is ambiguous, as other answers have decimal commas. Use points.")
    logger.warning(f"{commas[0][0]}: reading {commas[0][2]} and {len(commas) - 1} more as decimal commas.")
    for _, row, value in commas:
        row[name] = Cell(value.replace(".", "").replace(",", "."))


def _table(path: Path, text: str, columns: Mapping[str, str]) -> Records:
    csv.field_size_limit(max(csv.field_size_limit(), MAX_ROW_CHARS))
    delimiter, above = _find_header(path, text, columns)
    lines = _lines(text)
    if skipped := [line.strip() for line in islice(lines, above) if line.strip(DELIMITERS + ' "\n')]:
        logger.warning(f"{path}: skipped what stands above the header on line {above + 1}: {skipped[0][:60]!r}.")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    records, place = [], f"{path}, line {above + 1}"
    try:
        header = [name.strip() for name in next(reader)]
        while header and not header[-1]:
            header.pop()
        if doubled := [name for name in header if name and header.count(name) > 1]:
            raise LatentCoTError(f"{place}: two columns are called {doubled[0]!r}. Rename one.")
        while True:
            place = f"{path}, line {above + reader.line_num + 1}"
            if (cells := next(reader, None)) is None:
                break
            if not "".join(cells).strip() or [cell.strip() for cell in cells[: len(header)]] == header:
                continue
            if len(cells) < len(header) or "".join(cells[len(header) :]).strip():
                raise LatentCoTError(
                    f"{place} has {len(cells)} cells, and the header has {len(header)}. Give each row every column, "
                    f"and quote text that holds {delimiter!r}."
                )
            records.append((place, dict(zip(header, map(Cell, cells), strict=False))))
    except csv.Error as error:
        cure = f"Close or double its quotes, and keep it under {MAX_ROW_CHARS:,} characters."
        raise LatentCoTError(f"{place} is not valid CSV ({error}). {cure}") from error
    if records and any(cell.strip().casefold() in ("total", "grand total", "sum") for cell in records[-1][1].values()):
        logger.warning(
            f"{records[-1][0]} looks like a spreadsheet's total, and is read as an example. Delete it if so."
        )
    if delimiter == ";" and records:
        _decimal_commas(records, columns)  # type: ignore[arg-type]
    yield from records


def arrow_records(name: str, batches: Iterable[Any]) -> Records:
    """The rows of Arrow tables or record batches."""
    number = 0
    for batch in batches:
        # Widening a float32 would turn 0.1 into 0.10000000149.
        narrow = [field.name for field in batch.schema if field.type == pa.float32()]
        schema = pa.schema([field.with_type(pa.string()) if field.name in narrow else field for field in batch.schema])
        for row in batch.cast(schema).to_pylist():
            number += 1
            yield f"{name}, row {number}", row | {key: row[key] and Decimal(row[key]) for key in narrow}


def read_records(path: Path, columns: Mapping[str, str], encoding: str | None, split: str | None) -> Records:
    """The records of a file. Where its name leaves the format open, its content decides."""
    if path.suffix.lower() == ".parquet":
        try:
            yield from arrow_records(str(path), pq.ParquetFile(path).iter_batches(batch_size=1000))
        except (pa.ArrowException, OSError) as error:
            raise LatentCoTError(f"{path} is not valid Parquet ({first_line(error)}). Save it again.") from error
        return
    text = read_text(path, encoding)
    first = text.lstrip().partition("\n")[0]
    if not first:
        return
    suffixes = {suffix.lower() for suffix in path.suffixes}
    if suffixes & {".json", ".jsonl", ".ndjson"} or re.match(r'\s*(\[\s*)?\{\s*"', text):
        yield from _json(path, text, columns, split)
    elif "||" in first and ("####" in first or ".txt" in suffixes):
        yield from _bars(path, text)
    else:
        yield from _table(path, text, columns)
