"""What a number counts or measures. `5 kg` is not `5 km`, `12 markers` are not `12 marbles`, and `1 h` is `60 min`."""

import re
from fractions import Fraction
from typing import NamedTuple

# For each dimension, the sizes of its units, each with its names in the singular.
_SIZES = {
    "length": {
        "mm millimeter millimetre": "0.001",
        "cm centimeter centimetre": "0.01",
        "m meter metre": "1",
        "km kilometer kilometre": "1000",
        "inch": "0.0254",
        "ft foot feet": "0.3048",
        "yd yard": "0.9144",
        "mi mile": "1609.344",
    },
    "mass": {
        "mg milligram": "0.001",
        "g gram": "1",
        "kg kilo kilogram": "1000",
        "oz ounce": "28.349523125",
        "lb pound": "453.59237",
    },
    "volume": {"ml milliliter millilitre": "0.001", "l liter litre": "1", "gal gallon": "3.785411784"},
    "time": {"s sec second": "1", "min minute": "60", "h hr hour": "3600", "day": "86400", "week": "604800"},
    "calendar": {"month": "1", "yr year": "12"},
    "money": {"cent": "1", "dollar usd buck": "100"},
}
SHORT_FORMS = {"mph": "mile per hour", "kph": "km per hour", "kmph": "km per hour"}
# These end a unit, or show that there is none.
_NOT_UNITS = """a an the and or but so if as at by for from in into of on to with than is are was were has have will
it he she they we each all altogether total left more less fewer remain remaining exactly now only because
pi sqrt squared cubed dozen plus minus mod sin cos tan log ln am pm bc ad"""
NOT_UNITS = set(_NOT_UNITS.split())
WORD = re.compile(r"( |/)?([^\W\d_]+)\b")
MOST_WORDS = 4


class Measure(NamedTuple):
    """A known unit."""

    dimension: str
    size: Fraction


MEASURES = {
    name: Measure(dimension, Fraction(size))
    for dimension, sizes in _SIZES.items()
    for names, size in sizes.items()
    for name in names.split()
}


class Unit(NamedTuple):
    """The words after a number, in small letters and in the singular."""

    words: tuple[str, ...]

    @property
    def measure(self) -> Measure | None:
        """The measure that the words begin with, with any that it is `per`."""
        first = MEASURES.get(self.words[0])
        per = MEASURES.get(self.words[2]) if self.words[1:2] == ("per",) and self.words[2:] else None
        if first is None or per is None:
            return first
        return Measure(f"{first.dimension} per {per.dimension}", first.size / per.size)

    def is_subunit_of(self, other: "Unit") -> bool:
        """As minutes are of hours."""
        own = self.measure
        larger = other.measure
        return own is not None and larger is not None and own.dimension == larger.dimension and own.size < larger.size


def _singular(word: str) -> str:
    if word in MEASURES:
        return word
    # Not always a word, but the same for both numbers: berry and berries, cookie and cookies.
    word = re.sub(r"(?:(?<=ch)|(?<=sh)|(?<=x)|(?<=ss))es$|(?<!s)s$", "", word)
    return word if word in MEASURES else re.sub(r"ie$", "y", word).removesuffix("e")


def read_unit(text: str, start: int) -> tuple[Unit | None, int]:
    """The unit that follows a number which ends at `start`, and where it ends."""
    words: list[str] = []
    end = start
    while len(words) < MOST_WORDS:
        match = WORD.match(text, end)
        if match is None or match[2].lower() in NOT_UNITS:
            break
        word = _singular(match[2].lower())
        # A letter, or letters straight after the digits, may be a variable or an ordinal's ending.
        is_doubtful = len(word) == 1 or not match[1]
        if is_doubtful and (word not in {*MEASURES, *SHORT_FORMS} or (len(word) == 1 and not match[1])):
            break
        words += ["per"] if match[1] == "/" else []
        words += SHORT_FORMS.get(word, word).split()
        end = match.end()
    return Unit(tuple(words)) if words else None, end


def convert(value: Fraction, unit: Unit, target: Unit) -> Fraction | None:
    """The value in the target's unit, or `None` if the two count or measure different things."""
    own = unit.measure
    wanted = target.measure
    if own is not None and wanted is not None:
        if own.dimension == wanted.dimension:
            return value * own.size / wanted.size
        # One side may leave out what the amount is per, as in `20 dollars` for `20 dollars per hour`.
        is_shortened = (" per " in own.dimension) != (" per " in wanted.dimension)
        return value if is_shortened and MEASURES[unit.words[0]] == MEASURES[target.words[0]] else None
    names = [{MEASURES.get(word, word) for word in each.words} - {"per"} for each in (unit, target)]
    return None if names[0].isdisjoint(names[1]) else value
