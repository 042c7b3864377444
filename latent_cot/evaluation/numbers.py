"""Numbers as people and models write them."""

import re
from fractions import Fraction
from typing import NamedTuple

from .extraction import Found, statement, undecorated

RELATIVE_TOLERANCE = Fraction(1, 10**5)
# However large the number, being off by more than half a cent is wrong, unless it is in scientific notation.
LARGEST_ERROR = Fraction(1, 200)

SCALES = {"hundred": 2, "thousand": 3, "million": 6, "billion": 9, "trillion": 12, "万": 4, "亿": 8}
WORDS = "zero one two three four five six seven eight nine ten eleven twelve".split()  # noqa: SIM905
DECIMAL = r"(?:\d{1,3}(?:,\d{3})+(?!\d)|\d+)(?:\.\d+)?|\.\d+"
NUMBER = re.compile(
    rf"""(?P<sign>(?<![A-Za-z0-9_)])[-+]\ ?)? (?:[$€£¥₹]\ ?)? (?P<late_sign>(?<=[$€£¥₹])-)?
    (?:(?P<whole>\d+)\ (?=\d+/\d))? (?P<digits>{DECIMAL})
    (?:\ ?/\ ?(?P<denominator>{DECIMAL})
      |(?:[eE]|\ ?(?:[x×*]|\\times|\\cdot)\ ?10\^\{{?)(?P<exponent>[-+]?\d{{1,3}})(?!\d)\}}?)?
    (?:\ ?(?P<scale>(?:{"|".join(SCALES)})(?![a-z])))?
    (?P<percent>\ ?(?:%|per\ ?cent))?""",
    re.VERBOSE,
)
SPELLINGS = {"−": "-", "–": "-", "\\$": "$", "\\%": "%", "{,}": ",", ",\\!": ",", "\u00a0": " "}
UNIT = re.compile(r"\^\{?\\circ\}?|°|(?<=[a-z]{2})(?:\^\{?[23]\}?|[²³])|(?<=\d m)(?:\^\{?[23]\}?|[²³])")
# A number beside one of these is only a part of what is being said.
EXPRESSION = re.compile(
    r"[\\^_√π²³½¼¾]|\d ?[-+*/×÷:] ?[\d(]|\d[a-z]\b(?<![gmhs])|\d!.|[(\[][^)\]]{0,80}\d ?, "
    r"|0\.\d|\d ?(?:pi|sqrt|squared|cubed|dozen)\b|sqrt"
)
HEDGE = re.compile(r"\d%?(?:,? (?:or|and|to) |[,;、] ?| |[或到~])[-$]?\.?\d")
ALTERNATIVE = re.compile(r"(?:\bor\b|\bmaybe\b|\bpossibly\b|或)\D{0,16}\d")
DENIAL = re.compile(
    r"(?:\b(?:not|never|than|least|most|between|over|under|above|below)\b|n't|[<>≤≥≠]|不是|不等于|[大小]于)\D{0,12}$"
)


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
        value = (value + int(match["whole"] or 0)) * Fraction(10) ** (
            int(match["exponent"] or 0) + SCALES.get(match["scale"], 0)
        )
    except (ZeroDivisionError, ValueError):
        return None
    negative = (match["sign"] or "").startswith("-") or bool(match["late_sign"])
    return Number(-value if negative else value, bool(match["percent"]), bool(match["exponent"]))


def as_number(text: str) -> Number | None:
    """The number, if the text is nothing else."""
    match = NUMBER.fullmatch(respelled(text).strip().lstrip("~≈").rstrip(".$ "))
    return read_number(match) if match else None


def _in_digits(text: str) -> str:
    """Without units and decoration, and with signs and groups of digits as `NUMBER` reads them."""
    text = UNIT.sub("", undecorated(respelled(text)))
    text = re.sub(
        r"(?<![\d.,] )(?<![\d.,])\d{1,3}(?: \d{3})+(?![\d/])", lambda groups: groups[0].replace(" ", ""), text
    )
    return re.sub(r"(?:(?<!\d )\b(?:negative|minus) |负)(?=[\d$])", "-", re.sub(r"\$([^$]*)\$(?!\d)", r"\1", text))


def as_quantity(reference: str) -> Number | None:
    """The number of a reference that is one, bare, in brackets, or with a unit such as `9 (apples)` or `5 cm`."""
    text = _in_digits(reference).strip()
    unit = r"(?<=[\d%])(?: ?\([^\W\d_][^\d()]*\)| (?!pi\b|dozen|squared|cubed)[a-z]{2,}(?:[ /][a-z]+)?)$"
    return as_number(text) or as_number(re.sub(r"^\((.*)\)$", r"\1", text)) or as_number(re.sub(unit, "", text))


def stated_number(found: Found) -> Number | None:
    """The number that a text states: the first after a mark, and otherwise the last. A hedged or denied one is none."""
    if found.marked:
        line = _in_digits(statement(found.text))
    else:
        line = next((line for line in found.text.split("\n")[::-1] if re.search(r"\d", line)), found.text)
        remark = r"(?<=\d)(\D*) \([^()]*[a-z]{3}[^()]*\)\W*$"
        line = _in_digits(re.sub(remark, r"\1", line))
    word = line.strip(".! ").lower()
    if word in WORDS:
        return Number(Fraction(WORDS.index(word)), False, False)
    line = re.sub(r"<<[^<>]*>>", "", line)
    if ALTERNATIVE.search(line) and (found.marked or re.search(r"(?:\bor\b|或)\D{0,16}\d[\d.,/]*\D*$", line)):
        return None
    before, equals, after = line.rpartition("=")
    # After a mark, `x = 5` and `2 + 3 = 5` state what follows the sign, and `5 for x = 2` what precedes it.
    is_condition = re.search(r"\d\S* [a-z]{2,}[^-+*/×\d]*$", before) and not re.search(r"[-+*/×] ?\$?\d", before[1:])
    if equals and not DENIAL.search(before) and not (found.marked and is_condition):
        line = after if not before.endswith(("!", "<", ">")) else ""
    whole = as_number(line)
    if whole:
        return whole
    numbers = list(NUMBER.finditer(line))
    if not numbers:
        return None
    match = numbers[0] if found.marked else numbers[-1]
    before = line[: match.start()]
    after = line[match.end() :]
    around = f"{before[-12:]}0{after[:12]}"
    doubtful = EXPRESSION.search(around) or HEDGE.search(around) or DENIAL.search(before)
    return None if doubtful else read_number(match)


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
