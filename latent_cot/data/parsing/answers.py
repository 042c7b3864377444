"""An answer that is stored as a list or an object, and the values that only stand in for an answer or a chain."""

import json
import re
from collections.abc import Mapping
from typing import NamedTuple

from ...errors import LatentCoTError
from .values import Value, as_text, is_empty

# The keys under which an object keeps the answer itself, the likeliest first.
VALUE_KEYS = ("text", "value", "answer", "number", "spans", "date", "aliases")
# Under these names, a list holds ways to say one answer. Under any other it holds the parts of one.
ALTERNATIVES = ("answers", "aliases", "targets", "text")
# A word for nothing, or the name of a file or a page where the chain may be.
PLACEHOLDER = re.compile(
    r"\W*(?:none|null|nil|nan|n/?a|tbd|todo|unknown|empty|missing|omitted|"
    r"(?:no|not) (?:\w+ )?(?:explanation|solution|rationale|available|provided|given|applicable)(?: \w+)?)?\W*"
    r"|[\w./\\ -]*\w\.(?:png|jpe?g|gif|svg|webp|pdf|txt|md|tex|html?|json|docx?|py)|https?://\S+",
    re.IGNORECASE,
)


class StoredAnswer(NamedTuple):
    """`remark` is what was done to a list, as one of the kinds that `Diagnostics` counts."""

    text: str
    remark: str | None = None


def is_placeholder(chain: str) -> bool:
    """Whether a chain's text only says that there is none, or where it is."""
    is_signs = not re.search(r"\w", chain) and bool(chain.strip("-–—?.…/ "))
    is_sentence = len(chain.split()) > 4
    return bool(chain) and len(chain) < 300 and not is_signs and not is_sentence and bool(PLACEHOLDER.fullmatch(chain))


def _read_object(value: Mapping[str, Value]) -> StoredAnswer:
    if value.keys() <= {"day", "month", "year"}:
        return StoredAnswer(
            " ".join(filter(None, (as_text(value.get(key), "date") for key in ("day", "month", "year"))))
        )
    keys = [key for key in VALUE_KEYS if key in value]
    if not keys:
        raise LatentCoTError(
            f"its answer is an object with the keys {', '.join(list(value)[:8])}. Name one of them, as in --columns "
            f"answer=answer.{next(iter(value))}."
        )
    answers = (read_answer(value[key], key) for key in keys)
    return next((answer for answer in answers if answer.text), StoredAnswer(""))


def read_answer(value: Value, name: str) -> StoredAnswer:
    """The text of an answer that is stored under `name`."""
    if isinstance(value, Mapping):
        return _read_object(value)
    if not isinstance(value, list):
        return StoredAnswer(as_text(value, "answer"))
    if any(isinstance(part, list) for part in value):
        return StoredAnswer(json.dumps(value, default=float).replace(".0,", ",").replace(".0]", "]"), "parts")
    # Candidates may say themselves whether they are right.
    entries = [part for part in value if not (isinstance(part, Mapping) and part.get("label") in (0, False))]
    texts = [read_answer(part, name).text for part in entries if not is_empty(part)]
    if name in ALTERNATIVES or any(isinstance(part, Mapping) for part in value):
        return StoredAnswer(texts[0] if texts else "", "alternatives" if len(set(texts)) > 1 else None)
    return StoredAnswer(", ".join(texts), "parts" if len(texts) > 1 else None)
