"""JSON and JSON Lines as records, one at a time, even where one array or one object holds them all."""

import json
import re
from collections.abc import Callable, Iterable, Iterator
from decimal import Decimal
from pathlib import Path

from ...errors import LatentCoTError
from ..parsing.values import MAX_DEPTH, Record, Records, Value
from .text_files import MAX_WRITTEN_CHARS, read_chunks, too_long

# Decimals keep every digit that the file has.
JSON = json.JSONDecoder(parse_float=Decimal, parse_int=Decimal)
VISIBLE = re.compile(r"\S")


class OversizeError(Exception):
    """A value is too large to be a row. An object is then entered, and its rows are read one by one."""


class Scanner:
    """A window on a file's text, which holds little more than the value that is being read."""

    def __init__(self, path: Path, chunks: Iterator[str]) -> None:
        self.path = path
        self.chunks = chunks
        self.text = ""
        self.position = 0  # in `text`
        self.line = 1  # in the file

    def _more(self) -> bool:
        """At least double what is ahead, so that a long value is parsed only a few times."""
        parts = [self.text[self.position :]]
        wanted = len(parts[0])
        for chunk in self.chunks:
            parts.append(chunk)
            wanted -= len(chunk)
            if wanted < 0:
                break
        self.text = "".join(parts)
        self.position = 0
        return any(parts[1:])

    def _move(self, position: int) -> None:
        self.line += self.text.count("\n", self.position, position)
        self.position = position

    def invalid(self, cause: str, lines_on: int = 0) -> LatentCoTError:
        """The error for a fault that is so many lines ahead."""
        return LatentCoTError(f"{self.path}, line {self.line + lines_on}: invalid JSON ({cause}). Repair it.")

    def peek(self) -> str:
        """The next character that is not a space, or nothing at the end."""
        while True:
            found = VISIBLE.search(self.text, self.position)
            if found:
                self._move(found.start())
                return found[0]
            self._move(len(self.text))
            if not self._more():
                return ""

    def take(self, allowed: str) -> str:
        """Pass the next character, which must be one of `allowed`."""
        sign = self.peek()
        if not sign or sign not in allowed:
            raise self.invalid(f"Expecting {' or '.join(map(repr, allowed))}")
        self.position += 1
        return sign

    def value(self, may_be_large: bool = False) -> Value:
        """Read the value that begins here."""
        self.peek()
        while True:
            try:
                value, end = JSON.raw_decode(self.text, self.position)
                # A number may go on in the next piece.
                ahead = end - self.position
                may_go_on = isinstance(value, Decimal) and end + 2 >= len(self.text)
                if not may_go_on or not self._more():
                    self._move(self.position + ahead)
                    return value
            except json.JSONDecodeError as error:
                lines_on = self.text.count("\n", self.position, error.pos)
                cut = error.pos > len(self.text) - 12 or error.msg.startswith("Unterminated")
                if cut and len(self.text) - self.position > MAX_WRITTEN_CHARS:
                    if may_be_large:
                        raise OversizeError from None
                    raise too_long(f"{self.path}, line {self.line}") from None
                if not cut or not self._more():
                    raise self.invalid(error.msg, lines_on) from error
            except (RecursionError, ArithmeticError) as error:
                cause = f"it is nested more than {MAX_DEPTH} deep, or holds a number out of range"
                raise LatentCoTError(f"{self.path}, line {self.line}: {cause}. Keep only plain columns.") from error

    def _members(self, brackets: str) -> Iterator[None]:
        self.take(brackets[0])
        closed = self.peek() == brackets[1] and bool(self.take(brackets[1]))
        while not closed:
            yield
            closed = self.take("," + brackets[1]) != ","

    def elements(self) -> Iterator[Value]:
        """The values of the array that begins here."""
        return (self.value() for _ in self._members("[]"))

    def keys(self) -> Iterator[str]:
        """The keys of the object that begins here. The caller reads each one's value."""
        for _ in self._members("{}"):
            key = str(self.value())
            self.take(":")
            yield key


def _choose(path: Path, tables: list[str], split: str | None) -> str:
    if len(tables) > 1 and split not in tables:
        raise LatentCoTError(f"{path} holds several tables: {', '.join(tables)}. Choose one as the split.")
    return split if split is not None and split in tables else tables[0]


def _unwrapped(path: Path, value: Record, split: str | None, is_row: Callable[[Iterable[str]], bool]) -> Value:
    """The rows of {"data": [...]}, of {"train": [...], "test": [...]}, or of an object that maps ids to rows."""
    tables = [key for key, rows in value.items() if isinstance(rows, list) and rows and isinstance(rows[0], dict)]
    if tables:
        return value[_choose(path, tables, split)]
    if value and all(isinstance(row, dict) and is_row(row) for row in value.values()):
        return list(value.values())
    return value


def _large_wrapper(first: Scanner, again: Scanner, split: str | None) -> Iterator[Value]:
    """Two passes: which table is meant is known only once all have been seen."""
    tables = []
    for key in first.keys():  # noqa: SIM118
        if first.peek() != "[":
            first.value()
        elif {type(row) for row in first.elements()} == {dict}:
            tables.append(key)
    if not tables or first.peek():
        raise too_long(f"{first.path}, line {again.line}")
    wanted = _choose(first.path, tables, split)
    for key in again.keys():  # noqa: SIM118
        rows = again.elements() if again.peek() == "[" else [again.value()]
        yield from (row for row in rows if key == wanted)


def json_records(
    path: Path, encoding: str | None, split: str | None, is_row: Callable[[Iterable[str]], bool]
) -> Records:
    """`is_row` tells a row's keys from those of an object around the rows."""
    scanner = Scanner(path, read_chunks(path, encoding))
    for sign in iter(scanner.peek, ""):
        line = scanner.line
        rows: Value | Iterator[Value]
        try:
            rows = scanner.elements() if sign == "[" else scanner.value(may_be_large=sign == "{" and line < 3)
        except OversizeError:
            rows = _large_wrapper(scanner, Scanner(path, read_chunks(path, encoding, warn=False)), split)
        if isinstance(rows, dict) and not is_row(rows):
            rows = _unwrapped(path, rows, split, is_row)
        if isinstance(rows, list | Iterator):
            yield from ((f"{path}, row {number}", row) for number, row in enumerate(rows, 1))
        else:
            yield f"{path}, line {line}", rows
