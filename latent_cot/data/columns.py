"""Which column holds what. To teach the readers a layout, add its names to `NAMES` or `OPTION_COLUMNS`."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from ..errors import LatentCoTError, nearest
from .values import Column, Line, is_conversation, is_empty, parsed, value_at, word_count

# For each role, the usual names as `plain` writes them, the likeliest first. A dot leads into a nested value.
_NAMES = {
    "question": "question.stem question problem squestion prompt query instruction input questions inputs questiontext",
    "system": "system systemprompt",
    "passage": "body context passage article story paragraph premise",
    "options": "options choices question.choices targetscores multiplechoicetargets answerchoices endings",
    "steps": "steps cot chainofthought chain rationale reasoning solution explanation reasoningcontent facts",
    "answer": "answer finalanswer finalans target lsolutions completion response output label answers result "
    "expectedanswer answerkey correct correctanswer answerindex answeridx groundtruth rewardmodel.groundtruth gold "
    "targets content",
    "messages": "messages conversations conversation",
}
NAMES = {role: names.split() for role, names in _NAMES.items()}
# One option in each column: `A`, `option_b`, `choice1`, `opc`.
OPTION_COLUMNS = re.compile(r"([a-j])|(?:option|choice|answer|op)([a-j])|(?:option|choice|ending)(\d)")
# A column of prose whose name holds one of these is the chain, if no usual name is there and it is the only one.
CHAIN_WORDS = re.compile("think|thought|reason|rationale|solution|trajectory|trace")
MATH_COLUMNS = {"problem", "level", "type", "solution"}
PROSE_WORDS = 4
FIELD = re.compile(r"\{\{|\}\}|\{([^{}]+)\}")


@lru_cache(maxsize=4096)
def plain(name: object) -> str:
    """A column's name without case, spaces or punctuation."""
    return re.sub(r"[\W_]", "", str(name)).casefold()


@dataclass(frozen=True)
class Request:
    """What the user has said of the data. See `load_examples`."""

    columns: Mapping[str, str] = field(default_factory=dict)
    question_template: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        for role in self.columns.keys() - NAMES.keys():
            raise LatentCoTError(f"columns has the key {role!r}; it takes {', '.join(NAMES)}.{nearest(role, NAMES)}")
        if self.question_template is not None and not self.fields:
            raise LatentCoTError('question_template names no column. Write it as "{passage}\\n{question}".')

    @property
    def fields(self) -> list[str]:
        """The columns that the template names."""
        return [name for name in FIELD.findall(self.question_template or "") if name]

    @property
    def by_position(self) -> bool:
        """Whether columns are given by number, as for a file without a header."""
        names = [*filter(None, self.columns.values()), *(name for name in self.fields if name not in self.columns)]
        return bool(names) and all(re.fullmatch(r"\d+(,\d+)*", name) for name in names)

    def is_header(self, cells: Iterable[str]) -> bool:
        """Whether a table's row names a question and something beside it, or a conversation."""
        names = set(map(plain, cells)) - {""}
        given = [self.columns[role] for role in ("question", "messages") if self.columns.get(role)] + self.fields
        own = {plain(part) for name in given for part in (name, name.partition(".")[0])}
        if not names.isdisjoint(NAMES["messages"]) or (names <= own and any("." in name for name in given) and names):
            return True
        return (len(names) > 1 or "messages" in self.columns) and not names.isdisjoint(own or NAMES["question"])


def _key(value: Any, name: str) -> str | None:
    """The key of a mapping, or the place in a list, that `name` means."""
    if isinstance(value, list):
        return name if re.fullmatch(r"-?\d+", name) else None
    if not isinstance(value, Mapping) or name in value:
        return name if isinstance(value, Mapping) else None
    keys = [key for key in value if plain(key) == plain(name)]
    if len(keys) > 1:
        raise LatentCoTError(f"the columns {' and '.join(map(repr, keys))} have one name. Remove one.")
    return keys[0] if keys else None


def find_column(records: Sequence[Any], name: str) -> Column | None:
    """The keys that a name or a dotted path means, in the first of the records that has it."""
    for record in records:
        if "." in name and name in record:
            return (name,)
        column: Column = ()
        for part in name.split("."):
            inner = value_at(record, column)
            if (key := _key(parsed(inner) if isinstance(inner, str) else inner, part)) is None:
                break
            column += (key,)
        else:
            return column
    return None


@dataclass
class Layout:
    """The columns of each role. `solution` stands for `answer` where a worked solution holds its own.

    MATH and GSM8K-Aug's lines are read `as_published`, so that scores stay comparable: the answer is the last box
    alone, and no step is taken out.
    """

    roles: dict[str, list[Column]]
    template: str | None = None
    fields: dict[str, Column] = field(default_factory=dict)
    as_published: bool = False

    @property
    def used(self) -> list[Column]:
        return [*(column for columns in self.roles.values() for column in columns), *self.fields.values()]

    def values(self, record: Any, role: str) -> list[Any]:
        """One value for each of the role's columns."""
        return [value_at(record, column) for column in self.roles.get(role, ())]


def _given(records: Sequence[Any], name: str) -> Column:
    if (column := find_column(records, name)) is None:
        names = list(map(str, records[0]))
        raise LatentCoTError(f"there is no column {name!r}; {_have(records)}.{nearest(name, names)}")
    return column


def _have(records: Sequence[Any]) -> str:
    return f"the columns are {', '.join(map(repr, list(records[0])[:20]))}"


def _option_columns(keys: list[str]) -> list[Column]:
    found = {match[match.lastindex or 0]: key for key in keys if (match := OPTION_COLUMNS.fullmatch(plain(key)))}
    labels = "".join(sorted(found))
    in_order = len(labels) > 1 and any(
        series.startswith(labels) for series in ("abcdefghij", "0123456789", "123456789")
    )
    return [(found[label],) for label in labels] if in_order else []


def _is_text(value: Any) -> bool:
    return isinstance(value, str) or (isinstance(value, list) and all(isinstance(part, str) for part in value))


def find_layout(records: Sequence[Any], request: Request) -> Layout:
    """For records with the same keys: the user's columns, then the usual names. An empty column is the last choice."""
    columns, names = request.columns, [name for name in request.fields if name not in request.columns]
    roles = {
        role: [_given(records, part) for part in (name.split(",") if role == "options" else [name]) if part]
        for role, name in columns.items()
    }
    fields = {name: _given(records, name) for name in names if name not in NAMES or find_column(records, name)}
    present = set(map(plain, records[0]))
    layout = Layout(roles, request.question_template, fields, isinstance(records[0], Line) or present >= MATH_COLUMNS)

    def values(column: Column) -> list[Any]:
        return [value for record in records if not is_empty(value := value_at(record, column))]

    def usual(role: str) -> list[Column]:
        found = (find_column(records, name) for name in NAMES[role] if name.partition(".")[0] in present)
        free = [column for column in found if column and (column not in layout.used or role == "options")]
        # What a user has given as the question is all of it.
        free = [column for column in free if role not in ("system", "passage") or all(map(_is_text, values(column)))]
        return sorted(free, key=lambda column: not values(column))[:1]

    own_question = "question" in columns or layout.template
    for role in NAMES:
        if role not in roles and not (role in ("system", "passage") and own_question and role not in names):
            roles[role] = usual(role)
    keys = [key for key in records[0] if (key,) not in layout.used]
    if not own_question and roles["question"] and plain(roles["question"][0][0]) == "instruction":
        roles["question"] += [(key,) for key in keys if plain(key) == "input"]
    if "options" not in columns and not roles["options"]:
        roles["options"] = _option_columns(keys)
    if "steps" not in columns and not any(
        word_count(str(value)) for column in roles["steps"] for value in values(column)
    ):
        traces: list[Column] = [
            (key,) for key in keys if CHAIN_WORDS.search(plain(key)) and all(map(_is_text, values((key,))))
        ]
        traces = [trace for trace in traces if any(word_count(str(value)) >= PROSE_WORDS for value in values(trace))]
        if len(traces) == 1 and not (roles["steps"] and roles["answer"]):
            # A `solution` without a word in it is the answer.
            roles["answer"], roles["steps"] = roles["answer"] or roles["steps"], traces
    asks = roles["question"] or fields
    if roles["messages"] and ("messages" in columns or not (asks and roles["answer"]) and not own_question):
        roles["question"] = []
        roles["steps"] = roles["steps"] if "steps" in columns else []
        conversations = values(roles["messages"][0])
        replies = all(
            is_conversation(turns) and len(turns) > 1 + ("system" in turns[0].values()) for turns in conversations
        )
        roles["answer"] = roles["answer"] if "answer" in columns or not replies else []
    else:
        roles["messages"] = []
        if not roles["answer"] and not _scores(layout, records[0]):
            roles["solution"] = roles.pop("steps")
        for role in ["question"] * (not asks) + ["answer"] * (not roles["answer"] and roles.get("solution") == []):
            raise LatentCoTError(f"there is no {role} column; {_have(records)}. Name it with --columns {role}=NAME.")
    if _scores(layout, records[0]) and "answer" not in columns:
        roles["answer"] = []
    layout.roles = {role: found for role, found in roles.items() if found}
    for name in [name for name in request.fields if name not in fields and name not in layout.roles]:
        _given(records, name)
    return layout


def _scores(layout: Layout, record: Any) -> bool:
    """Whether the options carry their own scores, which say what the answer is."""
    options = next(iter(layout.values(record, "options")), None)
    scores = [score for score in options.values() if score is not None] if isinstance(options, Mapping) else []
    return len(scores) > 1 and all(not isinstance(score, str | list | dict) and score in (0, 1) for score in scores)
