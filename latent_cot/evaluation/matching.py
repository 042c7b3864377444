"""Finds the answer in a model's text, and compares it with a reference."""

import re
import unicodedata

from ..boxed import has_box, last_boxed
from .latex import latex_match
from .numbers import NUMBER, Number, as_number, numbers_match, read_number, respelled

# Only the end of a long output is read, and a longer answer is no answer.
MAX_OUTPUT_CHARS = 20_000
MAX_ANSWER_CHARS = 2_000
CUE = re.compile(r"\banswer is\b[ \t]*:?|answer[ \t]*:|#{3,}|^A:|</think>", re.IGNORECASE | re.MULTILINE)
SPACED_DIGITS = re.compile(r"\d(?: \d)+")
# A number beside one of these is only a part of what is being said.
EXPRESSION = re.compile(r"[\\^_√π]|\d ?[-+*/×:] ?[\d(]|\d[a-z]\b(?<![gmhs])|\d!.|[(\[][^)\]]{0,80}\d ?, ")
HEDGE = re.compile(r"\d%?(?:,? (?:or|and|to) |[,;] ?| )[-$]?\.?\d")


def _marked_answer(output: str) -> str | None:
    """What the last box or cue marks; an empty string for a broken mark, and `None` for no mark."""
    cues = list(CUE.finditer(output))
    after_cue = output[cues[-1].end() :].strip() if cues else None
    if has_box(after_cue or output) or (has_box(output) and not re.search(r"\d", after_cue or "")):
        return last_boxed(output) or ""
    return after_cue


def extract_answer(output: str) -> str | None:
    """The answer that a text marks as one, by `The answer is`, `####`, `\\boxed{}` or the like; otherwise `None`."""
    answer = _marked_answer(output[-MAX_OUTPUT_CHARS:])
    return answer if answer and len(answer) <= MAX_ANSWER_CHARS else None


def _normalised(text: str) -> str:
    text = re.sub(r"\\(?:text|textbf|mathrm|mbox)\{([^{}]*)\}", r"\1", respelled(text))
    text = re.sub(r"\\(?:left|right)\b|\\[!,; ]|\s|\*\*", "", unicodedata.normalize("NFC", text))
    text = re.sub(r"\\[dt]frac", r"\\frac", text).strip("\"'`$").rstrip(".").strip("\"'`$")
    if choice := re.fullmatch(r"\(?([a-zA-Z])\)?", text):
        text = choice[1]
    # Case matters in LaTeX, and not in words.
    return text if "\\" in text else text.casefold()


def _stated_number(text: str, marked: bool) -> Number | None:
    """The number that a sentence states: the first after a cue, and otherwise the last."""
    text = respelled(text)
    line = text.partition("\n")[0] if marked else next((x for x in text.split("\n")[::-1] if re.search(r"\d", x)), "")
    line = re.sub(r"<<[^<>]*>>", "", line).rpartition("=")[2]
    if whole := as_number(line):
        return whole
    found = list(NUMBER.finditer(line))
    if not found:
        return None
    match = found[0] if marked else found[-1]
    around = line[max(match.start() - 12, 0) : match.start()] + "0" + line[match.end() : match.end() + 12]
    return None if EXPRESSION.search(around) or HEDGE.search(around) else read_number(match)


def answers_match(output: str, reference: str) -> bool:
    """Whether a model's text gives the reference answer.

    Numbers are compared within a relative tolerance, LaTeX by `math-verify` within a time limit, and other text
    without regard to case, spacing or a final stop. The output is never executed; an empty or malformed one is wrong.
    """
    if not isinstance(output, str) or reference is None:
        return False
    output, reference = output[-MAX_OUTPUT_CHARS:].strip(), str(reference).strip()
    if output and output == reference:
        return True
    marked = _marked_answer(output)
    given = output if marked is None else marked
    reference = last_boxed(reference) or reference
    if not given or not reference or len(marked or "") > MAX_ANSWER_CHARS:
        return False
    if SPACED_DIGITS.fullmatch(reference):
        return _normalised(given) == _normalised(reference)
    if wanted := as_number(reference):
        if number := _stated_number(given, marked is not None):
            return numbers_match(number, wanted)
        return ("\\" in given or "^" in given) and latex_match(given, reference)
    first_line = given.partition("\n")[0]
    if _normalised(reference) and _normalised(reference) in (_normalised(given), _normalised(first_line)):
        return True
    if re.fullmatch(r"[a-z]", _normalised(reference)) and (choice := re.match(r"\(?([A-Za-z])[).:] ", given)):
        return choice[1].casefold() == _normalised(reference)
    return bool(re.search(r"[\d\\^+=]", reference)) and latex_match(given, reference)
