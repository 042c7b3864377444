"""Numbers as people and models write them."""

import re
from fractions import Fraction
from typing import NamedTuple

RELATIVE_TOLERANCE = Fraction(1, 10**5)
# However large the number, being off by more than half a cent is wrong, unless it is in scientific notation.
LARGEST_ERROR = Fraction(1, 200)

DECIMAL = r"(?:\d{1,3}(?:,\d{3})+(?!\d)|\d+)(?:\.\d+)?|\.\d+"
NUMBER = re.compile(
    rf"""(?P<sign>(?<![\w)])[-+]\ ?)? (?:[$€£¥₹]\ ?)? (?P<late_sign>(?<=[$€£¥₹])-)?
    (?:(?P<whole>\d+)\ (?=\d+/\d))? (?P<digits>{DECIMAL})
    (?:\ ?/\ ?(?P<denominator>{DECIMAL})
      |(?:[eE]|\ ?(?:[x×*]|\\times|\\cdot)\ ?10\^\{{?)(?P<exponent>[-+]?\d{{1,3}})(?!\d)\}}?)?
    (?P<percent>\ ?%)?""",
    re.VERBOSE,
)
SPELLINGS = {"−": "-", "–": "-", "\\$": "$", "\\%": "%", "{,}": ",", ",\\!": ",", "\u00a0": " "}


class Number(NamedTuple):
    """An exact value, and how it was written."""

    value: Fraction
    percent: bool
    scientific: bool


def respelled(text: str) -> str:
    """Typographic and LaTeX signs as plain ones."""
    for fancy, simple in SPELLINGS.items():
        text = text.replace(fancy, simple)
    return text


def read_number(match: re.Match[str]) -> Number | None:
    """The number that `NUMBER` found, or `None` if it has no value."""
    try:
        value = Fraction(match["digits"].replace(",", "")) / Fraction((match["denominator"] or "1").replace(",", ""))
        value = (value + int(match["whole"] or 0)) * Fraction(10) ** int(match["exponent"] or 0)
    except (ZeroDivisionError, ValueError):
        return None
    negative = (match["sign"] or "").startswith("-") or bool(match["late_sign"])
    return Number(-value if negative else value, bool(match["percent"]), bool(match["exponent"]))


def as_number(text: str) -> Number | None:
    """The number, if the text is nothing else."""
    match = NUMBER.fullmatch(respelled(text).strip().lstrip("~≈").rstrip(".$ "))
    return read_number(match) if match else None


def numbers_match(given: Number, wanted: Number) -> bool:
    """Equal within the tolerance. 50% is both 50 and 0.5."""
    pairs = [(given.value, wanted.value)]
    if given.percent != wanted.percent:
        pairs.append((given.value / 100, wanted.value) if given.percent else (given.value, wanted.value / 100))
    rounded = given.scientific or wanted.scientific
    return any(
        abs(first - second) <= RELATIVE_TOLERANCE * abs(second) and (rounded or abs(first - second) <= LARGEST_ERROR)
        for first, second in pairs
    )
