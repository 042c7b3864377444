"""Compares a model's text with a reference, in the way that the reference's kind calls for."""

import re
import unicodedata

from ..marks import last_boxes
from . import kinds
from .extraction import FULL_WIDTH, MAX_ANSWER_CHARS, Found, find_answer, statement, undecorated
from .latex import latex_match
from .numbers import Number, as_quantity, numbers_match, respelled, stated_number

SPACED_DIGITS = re.compile(r"\d(?: \d)+")
FORMULA = re.compile(r"(?<!\\)\$+([^$]+)\$+|\\[(\[](.+?)\\[)\]]")
# Digits that are no arithmetic: a range, a score, a ratio, a version.
CODE = re.compile(r"\d+(?:[-:]\d+)+|\d+(?:[/.]\d+){2,}")


def _normalised(text: str) -> str:
    text = re.sub(r"\\(?:left|right)\b|\\!|\s", "", unicodedata.normalize("NFC", undecorated(respelled(text))))
    text = re.sub(r"\\[dt]frac", r"\\frac", text).strip("\"'$“”").rstrip(".!。").strip("\"'$“”")
    # Case matters in LaTeX, and not in words.
    return text if "\\" in text else text.casefold()


def _same_text(found: Found, reference: str) -> bool:
    said, wanted = statement(found.text), _normalised(reference)
    forms = [found.text, found.text.partition("\n")[0], said, re.sub(r"(?i)^\W*(the|an?) ", "", said)]
    hedged = re.search(r"\bor\b", said) or not found.marked
    return bool(wanted) and wanted in map(_normalised, forms + re.findall(r"^\*\*(.+?)\*\*", "" if hedged else said))


def _same_formula(found: Found, reference: str) -> bool:
    if not found.marked and FORMULA.search(found.text) and len(found.text.split()) > 3:
        closing = found.text.strip().rpartition("\n")[2]
        return not re.search(r"\b(or|not)\b", closing) and latex_match(closing, reference, search=True)
    said = statement(found.text) if re.search(r"(?<![\\{a-zA-Z])[a-zA-Z]{3,}\b(?!\})", found.text) else found.text
    words, formulas = FORMULA.sub(" ", said), ["".join(parts) for parts in FORMULA.findall(said)]
    if re.search(r"\b(?:not|than)\b", words):
        return False
    listed = formulas and (len(formulas) == 1 or not re.sub(r"\b(?:and|or)\b|\W", "", words))
    if listed and not re.search(r"\d", words):
        said = ", ".join(formulas)
    return latex_match(said.replace("**", "") if said.startswith("**") else said, reference)


def _same_number(found: Found, wanted: Number, reference: str) -> bool:
    if number := stated_number(found):
        return numbers_match(number, wanted)
    return bool(re.search(r"[\\^]", found.text)) and _same_formula(
        found, str(wanted.value) if "(" in reference else reference
    )


def _matches(found: Found, reference: str) -> bool:
    bare = undecorated(reference).strip("$ ").removesuffix(".")
    if SPACED_DIGITS.fullmatch(reference):
        return _normalised(found.text) == _normalised(reference)
    if letter := re.fullmatch(r"\(([A-Za-z])\)|([A-Z])\)?", bare):
        return kinds.choice(found) == (letter[1] or letter[2]).upper()
    if (option := re.fullmatch(r"(?:\(([A-J])\)|([A-J])\))\s*([^()]+)", bare)) and not _same_text(found, reference):
        # A letter with its option: either will do.
        chosen = kinds.choice(found)
        return chosen == (option[1] or option[2]) if chosen else _matches(found, option[3])
    if (word := bare.casefold()) in kinds.TRUTH:
        return kinds.verdict(found) is kinds.TRUTH[word]
    if kinds.TIME.fullmatch(word):
        return kinds.times_match(found, word)
    if kinds.DATE.fullmatch(word):
        return kinds.dates_match(found, word)
    if wanted := as_quantity(reference):
        return _same_text(found, reference) or _same_number(found, wanted, reference)
    if _same_text(found, reference) or (re.fullmatch("[a-j]", bare) and kinds.choice(found) == bare.upper()):
        return True
    in_words = re.search(r"\b[^\W\d_]{3,}\b", bare) and not re.search(r"[\\^+=]", bare)
    is_formula = re.search(r"[\d\\^+=]", bare) and not in_words and not CODE.fullmatch(bare)
    return bool(is_formula) and _same_formula(found, reference)


def answers_match(output: str, reference: str) -> bool:
    """Whether a model's text gives the reference answer.

    The reference's kind chooses the comparison: a number, a choice, yes or no, a time, a date, LaTeX or other text.
    The output is never executed; an empty, malformed, hedged or denied one is wrong.
    """
    if not isinstance(output, str) or reference is None:
        return False
    output, reference = output.strip(), str(reference).strip()
    if output and output == reference:
        return True
    found, reference = find_answer(output), reference.translate(FULL_WIDTH)
    reference = ", ".join(last_boxes(reference)) or reference
    if not found.text or not reference or (found.marked and len(found.text.partition("\n")[0]) > MAX_ANSWER_CHARS):
        return False
    return found.text == reference or _matches(found, reference)
