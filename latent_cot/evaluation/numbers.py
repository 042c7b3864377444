"""Numbers as people and models write them."""

import calendar
import re
from fractions import Fraction
from typing import NamedTuple

from ..answer_markup import SENTENCE_END
from .extraction import Found, statement, undecorated
from .number_words import words_as_digits
from .units import Unit, convert, read_unit

RELATIVE_TOLERANCE = Fraction(1, 10**5)
# However large the number, being off by more than half a cent is wrong, unless it is in scientific notation.
LARGEST_ERROR = Fraction(1, 200)

SCALES = {"hundred": 2, "thousand": 3, "million": 6, "billion": 9, "trillion": 12, "万": 4, "亿": 8}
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
# Written before an amount, like a sign.
CURRENCY = re.compile(r"\b(?:Rs\.?|RM|USD|EUR|GBP|INR|US(?=\$)) ?(?=[$\d])")
AFTER_MONTH = re.compile(rf"\b(?:{'|'.join(calendar.month_name[1:])}) $")
# A degree's sign, and the power of a square or a cubic unit.
UNIT_MARKS = re.compile(r"\^\{?\\circ\}?|°|(?<=[a-z]{2})(?:\^\{?[23]\}?|[²³])|(?<=\d m)(?:\^\{?[23]\}?|[²³])")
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
    unit: Unit | None = None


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
    text = CURRENCY.sub("", UNIT_MARKS.sub("", undecorated(respelled(text))))
    text = re.sub(
        r"(?<![\d.,] )(?<![\d.,])\d{1,3}(?: \d{3})+(?![\d/])", lambda groups: groups[0].replace(" ", ""), text
    )
    return re.sub(r"(?:(?<!\d )\b(?:negative|minus) |负)(?=[\d$])", "-", re.sub(r"\$([^$]*)\$(?!\d)", r"\1", text))


def _with_unit(match: re.Match[str]) -> tuple[Number | None, int]:
    """The number that `NUMBER` found with its unit, and where they end. `2 hours 30 minutes` is 2.5 hours."""
    number = read_number(match)
    text = match.string
    unit, end = read_unit(text, match.end())
    if number is None:
        return None, end
    if "$" in match[0]:
        is_money = unit is not None and unit.measure is not None and unit.measure.dimension.startswith("money")
        unit = unit if is_money else Unit(("dollar", *(unit.words if unit else ())))
    last_unit = unit
    while unit is not None and last_unit is not None:
        joint = re.compile(r",? (?:and )?").match(text, end)
        part = NUMBER.match(text, joint.end()) if joint else None
        part_number = read_number(part) if part else None
        if part is None or part_number is None:
            break
        part_unit, part_end = read_unit(text, part.end())
        if part_unit is None or not part_unit.is_subunit_of(last_unit):
            break
        number = number._replace(value=number.value + (convert(part_number.value, part_unit, unit) or 0))
        last_unit = part_unit
        end = part_end
    return number._replace(unit=unit), end


def as_quantity(reference: str) -> Number | None:
    """The number of a reference that is one: bare, in brackets, in words, or with a unit, as `9 (apples)` or `5 cm`."""
    text = _in_digits(reference).strip()
    bare = as_number(text) or as_number(re.sub(r"^\((.*)\)$", r"\1", text))
    if bare:
        return bare
    # In capitals, `Seven Seas` is a name.
    if not re.search(r"\d", text) and text[1:].islower():
        text = words_as_digits(text)
    text = re.sub(r" ?\(([^\W\d_][^\d()]*)\)$", r" \1", text.removesuffix("."))
    match = NUMBER.match(text)
    if match is None:
        return None
    number, end = _with_unit(match)
    # What follows a unit may still describe it, as in `3 bags of rice`.
    is_whole = end == len(text) or (
        end > match.end() and re.fullmatch(r"(?: (?!or\b|and\b)[^\W\d_]+){1,3}", text[end:])
    )
    return number if is_whole else None


def stated_number(found: Found) -> Number | None:
    """The number that a text states: the first after a mark, and otherwise the last. A hedged or denied one is none."""
    if found.marked:
        line = _in_digits(statement(found.text))
    else:
        line = next((line for line in found.text.split("\n")[::-1] if re.search(r"\d", line)), found.text)
        remark = r"(?<=\d)(\D*) \([^()]*[a-z]{3}[^()]*\)\W*$"
        line = _in_digits(re.sub(remark, r"\1", line))
    if not re.search(r"\d", line):
        line = words_as_digits(line if found.marked else SENTENCE_END.split(line.strip().rpartition("\n")[2])[-1])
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
    match = numbers[0]
    number, end = _with_unit(match)
    for later in [] if found.marked else numbers:
        # The minutes after an hour are no number of their own.
        if later.start() >= end:
            match = later
            number, end = _with_unit(match)
    before = line[: match.start()]
    has_parts = re.search(r"\d", line[match.end() : end])
    after = line[end:] if has_parts else line[match.end() :]
    around = f"{before[-12:]}0{after[:12]}"
    if number is None or EXPRESSION.search(around) or HEDGE.search(around) or DENIAL.search(before):
        return None
    return number._replace(unit=Unit(("date",))) if AFTER_MONTH.search(before) else number


def numbers_match(given: Number, wanted: Number) -> bool:
    """Equal within the tolerance, and in units that agree if both sides name one. 50% is both 50 and 0.5."""
    value: Fraction | None = given.value
    if given.unit is not None and wanted.unit is not None:
        value = convert(given.value, given.unit, wanted.unit)
    if value is None:
        return False
    pairs = [(value, wanted.value)]
    if given.percent != wanted.percent:
        pairs.append((value / 100, wanted.value) if given.percent else (value, wanted.value / 100))
    rounded = given.scientific or wanted.scientific
    return any(
        abs(first - second) <= RELATIVE_TOLERANCE * abs(second) and (rounded or abs(first - second) <= LARGEST_ERROR)
        for first, second in pairs
    )
