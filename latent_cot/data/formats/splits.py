"""Which split of a source is read, wherever the source keeps its splits: in files, keys, sheets or a Hub data set."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from ...errors import LatentCoTError

SPLIT_WORDS = {"train": {"train", "training"}, "validation": {"validation", "valid", "val", "dev"}, "test": {"test"}}


class MissingSplitError(LatentCoTError):
    """The source is fine, but lacks the split. `splits` is the number that it has."""

    splits = 0


def split_named(name: str) -> str | None:
    """The split that a name speaks of, as `dev.json` and `train_rows` do."""
    words = set(re.findall("[a-z]+", name.lower()))
    return next((split for split, names in SPLIT_WORDS.items() if words & names), None)


def choose_split(source: str, splits: Iterable[str], wanted: str | None) -> str:
    """The split that was asked for, in any usual spelling. By default `train`, or the only one."""
    splits = list(splits)
    if wanted is None and len(splits) == 1:
        return splits[0]
    wanted = wanted or "train"
    for candidate in [wanted, *sorted(SPLIT_WORDS.get(wanted, ()))]:
        if candidate in splits:
            return candidate
    error = MissingSplitError(f"{source} has no split {wanted!r}. Choose from {', '.join(splits)}.")
    error.splits = len(splits)
    raise error


@dataclass
class SplitRequest:
    """The split that is `wanted` of a file. A reader that finds several in it notes the one that it has `chosen`."""

    wanted: str | None
    chosen: str | None = None

    def choose_table(self, path: Path, tables: list[str]) -> str:
        """One of a file's tables: the only one, or the one that is named as the split."""
        if len(tables) == 1:
            return tables[0]
        wanted = self.wanted or "train"
        matches = [name for name in tables if name.casefold() == wanted.casefold()]
        matches = matches or [name for name in tables if split_named(name) == wanted]
        if len(matches) == 1:
            self.chosen = wanted
            return matches[0]
        error = MissingSplitError(f"{path} holds several tables: {', '.join(tables[:10])}. Choose one as the split.")
        error.splits = len(tables)
        raise error
