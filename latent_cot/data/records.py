"""One record, in any of the usual shapes, as a question, a chain and an answer."""

import ast
import json
import numbers
import re
from collections.abc import Mapping
from decimal import Decimal
from typing import Any, NamedTuple

from ..boxed import has_box, last_boxed
from ..errors import LatentCoTError
from .columns import find_layout

MAX_ROW_CHARS = 1_000_000
MAX_DEPTH = 32
MAX_EXPONENT = 400
EQUATION = re.compile(r"<<(?:(?!<<|>>).)*>>")
ANSWER_CUE = re.compile(r"(?:\bthe (?:final )?answer is\b:?|^(?:final )?answer:)", re.IGNORECASE | re.MULTILINE)
SENTENCE_END = re.compile(r"(?<=[.!?])(?<!\bMr\.)(?<!\bMs\.)(?<!\bDr\.)(?<!\bMrs\.)\s+(?=[^\sa-z=+*/])")


class Cell(str):
    """Text from a table, where numbers and lists have no type of their own."""


class Example(NamedTuple):
    """A record's content. A chain that is still one string has not been split into steps."""

    question: str
    chain: str | list[str]
    answer: str


def check_size(record: Any) -> None:
    """Refuse a record that is far beyond real data."""
    size, level = 0, [record]
    for _ in range(MAX_DEPTH + 1):
        inner: list[Any] = []
        for value in level:
            size += len(value) if isinstance(value, str) else 1
            if isinstance(value, dict | list):
                inner.extend(value.values() if isinstance(value, dict) else value)
        if size > MAX_ROW_CHARS:
            raise LatentCoTError(f"it is longer than {MAX_ROW_CHARS:,} characters. Shorten or remove it.")
        if not (level := inner):
            return
    raise LatentCoTError(f"it is nested more than {MAX_DEPTH} deep. Keep only plain columns.")


def as_text(value: Any, role: str) -> str:
    """A value as text. A number is written in plain digits, without a needless `.0`; text is only trimmed."""
    if isinstance(value, list) and len(value) <= 1:
        return as_text(value[0] if value else None, role)
    if value is None:
        return ""
    if isinstance(value, str):
        if not value.isascii() and re.search("[\ud800-\udfff]", value):
            raise LatentCoTError(f"its {role} holds half of a Unicode surrogate pair. Repair the text.")
        text = value.replace("\r\n", "\n").strip()
        return re.sub(r"^(-?(?:0|[1-9]\d*))\.0+$", r"\1", text) if isinstance(value, Cell) else text
    if isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, numbers.Real | Decimal):
        raise LatentCoTError(f"its {role} is a {type(value).__name__}, where text or a number is needed.")
    number = Decimal(str(value))
    if number.is_nan():
        return ""
    if number.is_infinite() or abs(number.adjusted()) > MAX_EXPONENT:
        raise LatentCoTError(f"its {role} is the number {number:.3g}, which is out of range. Store it as text.")
    digits = f"{number:f}" if number else "0"
    return digits.rstrip("0").rstrip(".") if "." in digits else digits


def _unpacked(value: Any) -> Any:
    """The list in a table's cell, as JSON or as pandas writes it."""
    if isinstance(value, Cell) and re.match(r"""\s*\[\s*["'{\]]""", value):
        for parse in (json.loads, ast.literal_eval):
            try:
                return parse(value.strip())
            except (ValueError, SyntaxError, RecursionError, MemoryError):
                continue
    return value


def _turns(messages: Any, roles: tuple[str, ...]) -> list[str]:
    if not isinstance(messages, list) or not all(isinstance(turn, Mapping) for turn in messages):
        raise LatentCoTError("its messages are not a list of {role, content} turns.")
    texts = []
    for turn in messages:
        if turn.get("role", turn.get("from")) in roles:
            content = turn.get("content", turn.get("value"))
            if isinstance(content, list):
                content = "".join(part.get("text") or "" if isinstance(part, Mapping) else part for part in content)
            thought = turn.get("reasoning_content") or turn.get("thinking")
            texts.append((f"<think>{thought}</think>" if thought else "") + as_text(content, "message"))
    return texts


def _turn(messages: Any, *roles: str) -> str:
    if len(texts := _turns(messages, roles)) != 1:
        raise LatentCoTError(f"it has {len(texts)} {roles[0]} turns. Give each row one question and one reply.")
    return texts[0]


def _question(messages: Any) -> str:
    return "\n\n".join([*_turns(messages, ("system",)), _turn(messages, "user", "human")])


def _is_conversation(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], Mapping)


def _split_solution(text: str) -> tuple[str | list[str], str | None]:
    """The chain and the answer in a reply. The answer is `None` when nothing marks one."""
    if "</think>" in text:
        thought, _, reply = text.rpartition("</think>")
        reply = re.sub(r"</?answer>", "", reply).strip()
        answer = _split_solution(reply)[1]
        return thought.replace("<think>", "", 1).strip(), (reply or None) if answer is None else answer
    if "<think>" in text:
        raise LatentCoTError("its <think> block is never closed. Close it, and put the answer after it.")
    chain, hashes, answer = text.rpartition("####")
    if hashes and "\n" not in answer.strip() and not has_box(answer):
        return chain.strip(), answer.strip() or None
    if has_box(text):
        if (boxed := last_boxed(text)) is None:
            raise LatentCoTError("its last \\boxed{ is never closed. Close it.")
        # Free-form solutions have no steps to tell apart, and are kept whole.
        return ([] if re.fullmatch(rf"\W*boxed\W*{re.escape(boxed)}\W*", text) else [text]), boxed
    if cues := list(ANSWER_CUE.finditer(text)):
        return text[: cues[-1].start()].strip(), text[cues[-1].end() :].strip().removesuffix(".") or None
    return "", None


def _chain(value: Any) -> str | list[str]:
    if isinstance(value, list):
        # Coconut's files write an empty chain as [""].
        return [text for step in value if (text := as_text(step, "step"))]
    text = as_text(value, "chain")
    if has_box(text):
        return [text]
    return re.sub(r"^<think>|</think>$|####[^\n#]*$", "", text).strip()


def to_example(record: Any, columns: tuple[tuple[str, str], ...]) -> Example:
    """Read one record. Errors speak of "it", and the caller adds the place."""
    if not isinstance(record, Mapping):
        raise LatentCoTError(f"it is a {type(record).__name__}, where a row with named columns is needed.")
    check_size(record)
    layout = find_layout(tuple(record), columns)
    values = {role: [_unpacked(record[name]) for name in names] for role, names in layout.items()}
    asked = values.get("question") or values["messages"]
    (reply,) = values.get("answer") or values.get("solution") or values["messages"]
    if "messages" in values or _is_conversation(asked[0]):
        question = _question(asked[0])
    else:
        question = " ".join(filter(None, (as_text(part, "question") for part in asked)))
    text = _turn(reply, "assistant", "gpt") if _is_conversation(reply) else as_text(reply, "answer")
    chain, answer = _split_solution(text)
    if not question:
        raise LatentCoTError("its question is empty. Fill it in.")
    if answer is None and "solution" in values and len(text.split()) > 1:
        raise LatentCoTError("there is no answer column, and no #### or \\boxed{} marks an answer. Add one of them.")
    if answer is None and (not text or text.endswith(("####", "</think>"))):
        raise LatentCoTError("its answer is empty. Fill it in.")
    given = _chain(values["steps"][0]) if "steps" in values else None
    return Example(question, given or chain, text if answer is None else answer)


def to_steps(chain: str | list[str], chain_format: str | None) -> list[str]:
    """Split a chain into steps. A list is left as it is, unless a format is asked for."""
    if isinstance(chain, list) and chain_format is None:
        return chain
    text = chain if isinstance(chain, str) else "\n".join(chain)
    prose = EQUATION.sub("", text).strip()
    if chain_format == "equations" or not prose:
        return EQUATION.findall(text)
    if isinstance(chain, list):
        parts = [EQUATION.sub("", step) for step in chain]
    elif "\n" in prose:
        parts = prose.split("\n")
    elif re.fullmatch(r"[\d ()+]+", prose):
        # Long multiplication: each step adds a partial product.
        parts = re.split(r" (?=\+ )", prose)
    else:
        parts = SENTENCE_END.split(prose)
    return [step for part in parts if (step := part.strip())]
