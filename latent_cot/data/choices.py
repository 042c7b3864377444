"""Multiple choice, in its usual shapes, as lettered options in the question and a letter as the answer."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from string import ascii_uppercase as LETTERS
from typing import Any

from .values import as_text, is_empty, parsed

LABELLED = re.compile(r"\s*[(（]?([A-Za-z])\s?[).:：）、．]\s*(.*)", re.DOTALL)
# How an answer may name its option: by a letter or a label, by the option's text, or by its place from 0 or from 1.
READINGS = ("label", "text", "from0", "from1")


@dataclass
class Options:
    """`written` is how they stand in the question. `right` is the place of the one that the options themselves mark."""

    texts: list[str]
    labels: list[str]
    written: str
    right: int | None = None

    def place_of(self, answer: str, reading: str) -> int | None:
        """The option that an answer names under one of the `READINGS`."""
        if reading == "text":
            return next((place for place, text in enumerate(self.texts) if text.casefold() == answer.casefold()), None)
        if reading == "label":
            named = LABELLED.fullmatch(answer)
            name = (named[1] if named else answer).upper()
            known = self.labels if name in self.labels else list(LETTERS[: len(self.texts)])
            return known.index(name) if name in known else None
        place = int(answer) - (reading == "from1") if re.fullmatch(r"\d{1,2}", answer, re.ASCII) else -1
        return place if 0 <= place < len(self.texts) else None


def _lettered(texts: list[str], labels: Sequence[Any] = (), right: int | None = None) -> Options | None:
    if not 1 < len(texts) <= len(LETTERS):
        return None
    named = [LABELLED.fullmatch(text) for text in texts]
    if all(match and match[1].upper() == letter for match, letter in zip(named, LETTERS, strict=False)):
        return Options([match[2] for match in named if match], [], "\n".join(texts), right)
    lines = (f"{letter}) {text}" for letter, text in zip(LETTERS, texts, strict=False))
    return Options(texts, [str(label).upper() for label in labels], "\n".join(lines), right)


def _in_one_text(text: str) -> Options | None:
    """`A) 1 B) 2`, on one line or several."""
    starts, position = list[int](), 0
    for letter in LETTERS:
        if not (
            found := re.compile(rf"(?<![^\s,;])[(（]?{letter}\s?[).:：）、．]", re.IGNORECASE).search(text, position)
        ):
            break
        starts, position = [*starts, found.start()], found.end()
    parts = [text[start:end].strip(" ,;\n") for start, end in zip(starts, [*starts[1:], len(text)], strict=False)]
    return _lettered(parts) if starts and not text[: starts[0]].strip() else None


def read_options(values: list[Any], names: list[str]) -> Options | None:
    """The options in one value of any usual shape, or in several columns. `None` if they are not options."""
    if len(values) != 1:
        filled = [place for place, value in enumerate(values) if not is_empty(value)]
        labels = [name[-1] for name in names] if not all(name.isdigit() for name in names) else []
        return _lettered([as_text(value, "option") for value in values[: max(filled, default=0) + 1]], labels)
    value = parsed(values[0]) if isinstance(values[0], str) and values[0].lstrip().startswith(("[", "{")) else values[0]
    if isinstance(value, str):
        return _in_one_text(value)
    if isinstance(value, list) and value and all(isinstance(part, Mapping) for part in value):
        value = {key: [part.get(key) for part in value] for key in value[0]}
    if isinstance(value, Mapping):
        value = {key: part for key, part in value.items() if part is not None}
        texts = next((value[key] for key in ("text", "value", "content") if isinstance(value.get(key), list)), None)
        if texts is not None:
            return _lettered([as_text(text, "option") for text in texts], value.get("label") or value.get("key") or ())
        if all(isinstance(part, str) for part in value.values()) and all(len(key) == 1 for key in value):
            return _lettered([as_text(text, "option") for text in value.values()], list(value))
        scores = list(value.values())
        return (
            _lettered(list(value), right=scores.index(1))
            if scores.count(1) == len(scores) - scores.count(0) == 1
            else None
        )
    if isinstance(value, list) and not any(isinstance(part, list | Mapping) for part in value):
        return _lettered([as_text(part, "option") for part in value])
    return None


def possible_readings(sample: list[tuple[Options, str, bool]]) -> list[str]:
    """The readings that fit the most answers, the likeliest first. The flag says that one is stored as a number."""
    fits = {way: sum(options.place_of(answer, way) is not None for options, answer, _ in sample) for way in READINGS}
    best = [way for way in READINGS if fits[way] == max(fits.values()) > len(sample) / 2]
    if "label" in best:
        return ["label"]
    return sorted(best, key=lambda way: way == "text" and all(number for *_, number in sample))
