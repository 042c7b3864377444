"""JSON and JSON Lines as records, one at a time, even where one array or one object holds them all."""

import json
import re
from collections.abc import Callable, Iterator
from decimal import Decimal
from pathlib import Path
from typing import Any

from ..errors import LatentCoTError
from .decoding import MAX_WRITTEN_CHARS, read_chunks, too_long
from .values import MAX_DEPTH, Records

# Decimals keep every digit that the file has.
JSON = json.JSONDecoder(parse_float=Decimal, parse_int=Decimal)
VISIBLE = re.compile(r"\S")
# A value that is larger than this is not a row, and is entered if it is an object.
OVERSIZE = object()


class Scanner:
    """A window on a file's text, which holds little more than the value that is being read."""

    def __init__(self, path: Path, chunks: Iterator[str]) -> None:
        self.path, self.chunks, self.text, self.position, self.line = path, chunks, "", 0, 1

    def _more(self) -> bool:
        """At least double what is ahead, so that a long value is parsed only a few times."""
        parts, wanted = [self.text[self.position :]], len(self.text) - self.position
        while wanted >= 0 and (chunk := next(self.chunks, None)) is not None:
            parts.append(chunk)
            wanted -= len(chunk)
        self.text, self.position = "".join(parts), 0
        return any(parts[1:])

    def _move(self, position: int) -> None:
        self.line, self.position = self.line + self.text.count("\n", self.position, position), position

    def invalid(self, cause: str, lines_on: int = 0) -> LatentCoTError:
        return LatentCoTError(f"{self.path}, line {self.line + lines_on}: invalid JSON ({cause}). Repair it.")

    def peek(self) -> str:
        """The next character that is not a space, or nothing at the end."""
        while not (found := VISIBLE.search(self.text, self.position)):
            self._move(len(self.text))
            if not self._more():
                return ""
        self._move(found.start())
        return found[0]

    def take(self, allowed: str) -> str:
        if not (sign := self.peek()) or sign not in allowed:
            raise self.invalid(f"Expecting {' or '.join(map(repr, allowed))}")
        self.position += 1
        return sign

    def value(self, may_be_large: bool = False) -> Any:
        self.peek()
        while True:
            try:
                value, end = JSON.raw_decode(self.text, self.position)
                # A number may go on in the next piece.
                ahead, may_go_on = end - self.position, isinstance(value, Decimal) and end + 2 >= len(self.text)
                if not may_go_on or not self._more():
                    self._move(self.position + ahead)
                    return value
            except json.JSONDecodeError as error:
                lines_on = self.text.count("\n", self.position, error.pos)
                cut = error.pos > len(self.text) - 12 or error.msg.startswith("Unterminated")
                if cut and len(self.text) - self.position > MAX_WRITTEN_CHARS:
                    if may_be_large:
                        return OVERSIZE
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

    def elements(self) -> Iterator[Any]:
        """The values of the array that begins here."""
        return (self.value() for _ in self._members("[]"))

    def keys(self) -> Iterator[str]:
        """The keys of the object that begins here. The caller reads each one's value."""
        for _ in self._members("{}"):
            key = self.value()
            self.take(":")
            yield key


def _choose(path: Path, tables: list[str], split: str | None) -> str:
    if len(tables) > 1 and split not in tables:
        raise LatentCoTError(f"{path} holds several tables: {', '.join(tables)}. Choose one as the split.")
    return split if split is not None and split in tables else tables[0]


def _unwrapped(path: Path, value: dict[str, Any], split: str | None, is_row: Callable[[Any], bool]) -> Any:
    """The rows of {"data": [...]}, of {"train": [...], "test": [...]}, or of an object that maps ids to rows."""
    if tables := [key for key, rows in value.items() if isinstance(rows, list) and rows and type(rows[0]) is dict]:
        return value[_choose(path, tables, split)]
    return list(value.values()) if value and all(type(row) is dict and is_row(row) for row in value.values()) else value


def _large_wrapper(first: Scanner, again: Scanner, split: str | None) -> Iterator[Any]:
    """Two passes: which table is meant is known only once all have been seen."""
    tables = []
    for key in first.keys():  # noqa: SIM118
        kinds = {type(row) for row in first.elements()} if first.peek() == "[" else {type(first.value()), None}
        tables += [key] * (kinds == {dict})
    if not tables or first.peek():
        raise too_long(f"{first.path}, line {again.line}")
    wanted = _choose(first.path, tables, split)
    for key in again.keys():  # noqa: SIM118
        rows = again.elements() if again.peek() == "[" else [again.value()]
        yield from (row for row in rows if key == wanted)


def json_records(path: Path, encoding: str | None, split: str | None, is_row: Callable[[Any], bool]) -> Records:
    """`is_row` tells a row's keys from those of an object around the rows."""
    scanner = Scanner(path, read_chunks(path, encoding))
    while sign := scanner.peek():
        line = scanner.line
        rows = scanner.elements() if sign == "[" else scanner.value(may_be_large=sign == "{" and line < 3)
        if rows is OVERSIZE:
            rows = _large_wrapper(scanner, Scanner(path, read_chunks(path, encoding, warn=False)), split)
        elif isinstance(rows, dict) and not is_row(rows):
            rows = _unwrapped(path, rows, split, is_row)
        if isinstance(rows, list | Iterator):
            yield from ((f"{path}, row {number}", row) for number, row in enumerate(rows, 1))
        else:
            yield f"{path}, line {line}", rows
