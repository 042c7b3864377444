"""What reading a data set has noticed: columns that may matter and were not used, and answers that look wrong."""

import logging
import re
from collections import Counter
from collections.abc import Iterator, Mapping

from ...answer_markup import SENTENCE_END, split_thought
from .columns import PROSE_WORDS, Layout, normalise_name
from .replies import Chain
from .values import Column, Record, Value, is_conversation, is_empty, parse_cell, word_count

logger = logging.getLogger(__name__)

# A name with one of these words makes even a short value suspect.
HINTS = {
    "options": re.compile("option|choice|candidate|distractor|incorrect|ending"),
    "question": re.compile(
        "context|passage|system|table|premise|hypothesis|sentence|image|figure|instruction|hint|numbers|prefix"
    ),
    "steps": re.compile(
        "think|thought|reason|rationale|solution|trajector|trace|step|generation|explanation|equation|formula"
    ),
}
# A name that ends with one of these describes a row, and is no part of it.
LABELS = re.compile(
    "(id|ids|idx|index|type|source|url|count|len|length|tokens|subject|category|topic|licen[cs]e|name|finishreasons?)$"
)
# What spreadsheets and data frames write for a failed or missing value.
NO_VALUE = re.compile(r"#[A-Z/0]+[!?]|#N/A|Err:\d+|[-+]?(?i:nan|inf)|<NA>|NaT|NULL|null")
PARAGRAPH_WORDS = 14
# A warning names so many unused columns, and `latent-cot data --summary` all.
MOST_NAMED = 5
COUNTED = {
    "invalid": "Skipped {count} invalid rows. The first is {place}",
    "empty": "{count} rows box an empty answer, which nothing matches; first {place}.",
    "paragraph": "{count} answers are a paragraph in which nothing marks the result; first {place}. End them with "
    "`The answer is …`, or name a column of short answers with --columns answer=NAME.",
    "no value": "{count} answers are an error or a missing value, such as #DIV/0! or NaN; first {place}. Repair them.",
    "unmatched": "{count} answers name none of their options, and are kept as they are; first {place}. Say how answers "
    "name options with --choice_answers, or leave the options out with --columns options=.",
    "bad reply": "Left out {count} rows whose reply is marked as bad; first {place}. To keep them, pass "
    "--columns verdict=.",
    "pair": "{count} rows are preference pairs. The chosen reply is read, and not the rejected one; first {place}.",
    "tools": "{count} replies call tools. The calls and their results are read as steps of the chain; first {place}.",
    "placeholder": "{count} chains are a placeholder, such as NONE or a file's name, and are emptied; first {place}.",
    "parts": "{count} answers are lists, whose parts are joined by commas; first {place}. If they are ways to say one "
    "answer, take the first, as in --columns answer=answer.0.",
    "alternatives": "{count} rows have several right answers, of which only the first is kept; first {place}.",
    "last box": "{count} solutions end in several boxes. As MATH is scored, the last is the answer; first {place}.",
    "boxes": "{count} solutions end in several boxes, which are read as one list; first {place}.",
}
READ_AS = {"text": "the option's text", "from0": "places from 0", "from1": "places from 1"}


def _leaves(value: Value, column: Column, used: list[Column]) -> Iterator[tuple[Column, Value]]:
    """The values that no role has taken. A list of plain values counts as one, and of other lists the first entry."""
    if column in used:
        return
    value = parse_cell(value)
    entered = any(taken[: len(column)] == column for taken in used)
    if isinstance(value, Mapping):
        for key, inner in value.items():
            yield from _leaves(inner, (*column, str(key)), used)
    elif isinstance(value, list) and (
        entered or (value and isinstance(value[0], Mapping) and not is_conversation(value))
    ):
        # Beside a chosen entry, the others are left out on purpose.
        yield from () if entered else _leaves(value[0], (*column, "0"), used)
    elif not is_empty(value):
        yield column, value


def _texts(value: Value) -> list[str]:
    if is_conversation(value):
        return [str(turn.get("content", turn.get("value"))) for turn in value if isinstance(turn, Mapping)]
    if isinstance(value, list):
        # A table is a list of lists.
        return [text for part in value for text in _texts(part)]
    return [value] if isinstance(value, str) else []


def _is_rejected(key: str) -> bool:
    """Whether the key holds the worse reply of a preference pair."""
    return normalise_name(key).startswith("rejected")


def _is_within(text: str, known: str) -> bool:
    """Judged by the start of the text or of its reasoning, since a copy may end in another way."""
    return " ".join((split_thought(text)[0] or text)[:200].split()[:12]) in known


class Diagnostics:
    """Collects while rows are read, and warns once at the end."""

    def __init__(self) -> None:
        # How many rows there are of each kind in `COUNTED`, and the place of the first.
        self.counts = Counter[str]()
        self.first: dict[str, str] = {}
        # The columns that each role has taken.
        self.roles: dict[str, dict[str, None]] = {}
        # Every column that no role took, with the flag that would use it if it may matter.
        self.unused: dict[str, str | None] = {}
        self.readings: list[str] = []

    def count(self, kind: str, place: str) -> None:
        """Count a row as one of the kinds in `COUNTED`."""
        self.counts[kind] += 1
        self.first.setdefault(kind, place)

    def _flag_for(self, column: Column, value: Value, known: str) -> str | None:
        """The flag that would use an unused value, if it may matter and is not within the `known` text."""
        name = ".".join(column)
        texts = _texts(value)
        texts = [] if all(_is_within(text, known) for text in texts) else texts
        hinted = next((role for role, hint in HINTS.items() if hint.search(normalise_name(name))), None)
        prose = any(word_count(text) >= PROSE_WORDS or text.count("=") > 1 for text in texts)
        short_list = isinstance(value, list) and 1 < len(texts) <= 10
        if not ((hinted and (texts or isinstance(value, bytes))) or prose or short_list):
            return None
        if hinted == "options" or (short_list and not prose and not hinted):
            return f"--columns options={name}"
        replies = isinstance(value, list) and not is_conversation(value) and any("</" in text for text in texts)
        flags = {
            "steps": f"--columns steps={name}{'.0' * replies}",
            "question": f'--question_template "{{{name}}}\\n{{question}}"',
        }
        return flags[hinted] if hinted else " or ".join(flags.values())

    def observe(
        self, place: str, record: Record, layout: Layout, question: str, chain: Chain, answer: str, chose: bool
    ) -> None:
        """Look at one record, and at what was made of it. `chose` is false where the options could not be read."""
        self.counts["rows"] += 1
        roles = {role: columns for role, columns in layout.roles.items() if chose or role != "options"}
        if layout.template:
            roles["question"] = [
                *layout.fields.values(),
                *roles.get("question", []) * ("{question}" in layout.template),
            ]
        for role, columns in roles.items():
            self.roles.setdefault(role, {}).update(dict.fromkeys(map(".".join, columns)))
        if any(_is_rejected(key) and (key,) not in layout.used for key in record):
            self.count("pair", place)
        known = None
        for column, value in _leaves(record, (), [column for columns in roles.values() for column in columns]):
            name = ".".join(column)
            if self.unused.get(name) is None and (len(self.unused) < 200 or name in self.unused):
                is_label = LABELS.search(normalise_name(column[-1])) or _is_rejected(column[0])
                if is_label or not isinstance(value, str | list | bytes):
                    self.unused[name] = None
                    continue
                known = known or " ".join(
                    " ".join([question, *([chain] if isinstance(chain, str) else chain), answer]).split()
                )
                self.unused[name] = self._flag_for(column, value, known)
        words = word_count(answer) if len(answer) > 20 else 0
        paragraph = words >= PARAGRAPH_WORDS or (
            words >= PROSE_WORDS and ("\n" in answer or SENTENCE_END.search(answer))
        )
        kinds = {"empty": not answer, "paragraph": paragraph, "no value": NO_VALUE.fullmatch(answer)}
        for kind in [kind for kind, found in kinds.items() if found]:
            self.count(kind, place)

    def warn(self, location: str, known_layout: bool) -> None:
        """`known_layout` is true for a benchmark, whose other columns are known not to matter."""
        for kind, place in self.first.items():
            logger.warning(COUNTED[kind].format(count=f"{self.counts[kind]:,}", place=place))
        if len(self.readings) > 1:
            logger.warning(
                f"The answers of {location} could be {' or '.join(READ_AS[way] for way in self.readings)}, and are "
                f"read as the first. If that is wrong, pass --choice_answers {self.readings[1]}."
            )
        flagged = [f"{name} ({flag})" for name, flag in self.unused.items() if flag]
        if flagged and not known_layout:
            if len(flagged) > MOST_NAMED:
                flagged[MOST_NAMED:] = [
                    f"and {len(flagged) - MOST_NAMED} more, which `latent-cot data --summary` lists"
                ]
            logger.warning(
                f"{location} has columns that may hold part of the question or a chain, and that are not used: "
                f"{'; '.join(flagged)}."
            )
