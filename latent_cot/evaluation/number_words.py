"""English numbers in words, such as `forty-two`, `two hundred and five` and `one and a half`."""

import re
from fractions import Fraction

_SMALL = "zero one two three four five six seven eight nine ten eleven twelve thirteen fourteen fifteen sixteen "
_SMALL += "seventeen eighteen nineteen"
_TENS = "twenty thirty forty fifty sixty seventy eighty ninety"
ADDENDS = {word: value for value, word in enumerate(_SMALL.split())}
ADDENDS |= {word: 10 * value for value, word in enumerate(_TENS.split(), 2)}
SCALES = {"dozen": 12, "hundred": 100, "thousand": 10**3, "million": 10**6, "billion": 10**9}
PARTS = {
    "half": 2,
    "halves": 2,
    "third": 3,
    "quarter": 4,
    "fourth": 4,
    "fifth": 5,
    "sixth": 6,
    "eighth": 8,
    "tenth": 10,
}

_BELOW_100 = (
    rf"(?:(?:{'|'.join(_TENS.split())})(?:[ -](?:{'|'.join(_SMALL.split()[1:10])}))?|{'|'.join(_SMALL.split())})\b"
)
_SCALE = rf"(?:{'|'.join(SCALES)})\b"
_WHOLE = rf"(?:(?:{_BELOW_100}|an?)(?: {_SCALE})+(?:(?: and)? {_BELOW_100}(?: {_SCALE})*){{0,6}}|{_BELOW_100})"
# Two quarters are coins, so that plural needs a hyphen or an `of`.
_PART = rf"(?:(?:{_BELOW_100}|an?)[ -](?:{'|'.join(PARTS)})s?(?<! quarters)\b|{_BELOW_100} quarters(?= of)|half\b)"
PHRASE = re.compile(
    rf"\b(?P<minus>(?:minus|negative) )?(?:(?:(?P<mixed>{_WHOLE}) and )?(?P<part>{_PART})|(?P<whole>{_WHOLE}))",
    re.IGNORECASE,
)
# Here the word stands for a thing, and counts nothing.
PRONOUN = re.compile(
    r"\b(?:no|the|this|that|which|any|each|every|other|\w+est|first|second|last) one\b|\bone of\b", re.I
)


def _whole(phrase: str) -> int:
    total = 0
    group = 0  # what stands before the next thousand, million or billion
    for word in re.findall(r"[a-z]+", phrase.lower()):
        if word in ADDENDS:
            group += ADDENDS[word]
        elif word in SCALES:
            group = (group or 1) * SCALES[word]
            if SCALES[word] >= 1000:
                total += group
                group = 0
    return total + group


def _digits(match: re.Match[str]) -> str:
    value = Fraction(_whole(match["whole"] or match["mixed"] or ""))
    if match["part"]:
        *count, part = re.split("[ -]", match["part"].lower())
        value += Fraction(_whole(" ".join(count)) or 1, PARTS.get(part) or PARTS[part.removesuffix("s")])
    return str(-value if match["minus"] else value)


def words_as_digits(text: str) -> str:
    """The text with its numbers in digits."""
    text = re.sub(r"(?i)\bhalf a dozen\b", "six", PRONOUN.sub("it", text))
    return PHRASE.sub(_digits, text)
