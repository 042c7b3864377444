"""Which column holds what."""

import re
from collections.abc import Iterable, Mapping
from functools import lru_cache

from ..errors import LatentCoTError, nearest

# Usual names, the likeliest first, as `plain` writes them.
NAMES = {
    "question": ("question", "problem", "squestion", "prompt", "query", "instruction", "input", "questions"),
    "steps": ("steps", "cot", "chainofthought", "chain", "rationale", "reasoning", "solution", "explanation"),
    "answer": ("answer", "finalanswer", "finalans", "target", "lsolutions", "completion", "response", "output")
    + ("label", "answers", "result"),
    "messages": ("messages", "conversations", "conversation"),
}
# Questions that come in two columns, as in SVAMP and Alpaca.
QUESTION_PARTS = (("body", "question"), ("context", "question"), ("instruction", "input"))
ROLES = ("question", "steps", "answer")
Layout = dict[str, tuple[str, ...]]


def plain(name: object) -> str:
    """A column's name without case, spaces or punctuation."""
    return re.sub(r"[\W_]", "", str(name)).casefold()


def check_mapping(columns: Mapping[str, str]) -> None:
    """Refuse a mapping whose keys are not roles."""
    for role in columns.keys() - set(ROLES):
        raise LatentCoTError(f"columns has the key {role!r}; it takes {', '.join(ROLES)}.{nearest(role, ROLES)}")


def is_header(cells: Iterable[str], columns: Mapping[str, str]) -> bool:
    """Whether a table's row names a question and something beside it, or a conversation."""
    names = set(map(plain, cells)) - {""}
    questions = [plain(columns["question"])] if "question" in columns else NAMES["question"]
    return (len(names) > 1 and not names.isdisjoint(questions)) or not names.isdisjoint(NAMES["messages"])


@lru_cache(maxsize=256)
def find_layout(names: tuple[str, ...], columns: tuple[tuple[str, str], ...]) -> Layout:
    """The columns of each role, from the user's `columns` and then from the usual names."""
    found: dict[str, list[str]] = {}
    for name in names:
        found.setdefault(plain(name), []).append(name)
    have = f"the columns are {', '.join(map(repr, names[:20]))}"

    def only(name: str) -> str:
        if len(found[name]) > 1:
            raise LatentCoTError(f"the columns {' and '.join(map(repr, found[name]))} have one name. Remove one.")
        return found[name][0]

    layout: Layout = {}
    for role, name in columns:
        if plain(name) not in found:
            raise LatentCoTError(f"there is no column {name!r}; {have}.{nearest(name, names)}")
        layout[role] = (name if name in names else only(plain(name)),)
    free = found.keys() - {plain(name) for _, name in columns}
    for parts in QUESTION_PARTS:
        if "question" not in layout and free.issuperset(parts):
            layout["question"] = tuple(map(only, parts))
    for role, usual in NAMES.items():
        if role not in layout and (match := next((name for name in usual if name in free), None)):
            layout[role] = (only(match),)
    if "messages" in layout and not {"question", "answer"} <= layout.keys():
        return {"messages": layout["messages"]}
    layout.pop("messages", None)
    if "answer" not in layout and "steps" in layout:
        # A worked solution holds its own answer.
        layout["solution"] = layout.pop("steps")
    for role in ("question", "answer"):
        if role not in layout and not (role == "answer" and "solution" in layout):
            raise LatentCoTError(f"there is no {role} column; {have}. Name it with --columns {role}=NAME.")
    return layout
