"""One record, in any of the usual shapes, as a question, a chain and an answer."""

import re
from collections.abc import Mapping
from contextlib import suppress
from string import ascii_uppercase as LETTERS
from typing import Any, NamedTuple

from ..errors import LatentCoTError
from ..marks import THINKING
from .choices import Options, possible_readings, read_options
from .columns import FIELD, Layout, Request, find_layout, plain
from .notes import Notes
from .replies import Chain, Reply, read_chain, split_reply
from .values import as_text, check_size, is_conversation, value_at

USER, ASSISTANT, SYSTEM = ("user", "human"), ("assistant", "gpt", "model", "bot"), ("system", "developer")
THOUGHT_KEYS = ("reasoning_content", "thinking", "reasoning")
# SVAMP's and Alpaca's questions are one sentence after another.
SAME_LINE = ("body", "context")
YES_OR_NO = {"yes", "no", "true", "false"}


class Example(NamedTuple):
    """A record's content. A chain that is still one string has not been split into steps."""

    question: str
    chain: Chain
    answer: str
    as_published: bool


def _said(turn: Mapping[str, Any]) -> str:
    content, thoughts = turn.get("content", turn.get("value")), [turn.get(key) for key in THOUGHT_KEYS]
    if isinstance(content, list):
        parts = [part if isinstance(part, Mapping) else {"text": part} for part in content]
        for kind in {part.get("type") or "text" for part in parts} - {
            "text",
            "input_text",
            "output_text",
            *THOUGHT_KEYS,
        }:
            raise LatentCoTError(f"a turn holds a part of the type {kind}, and only text is read. Remove the row.")
        thoughts += [part.get(part["type"]) or part.get("text") for part in parts if part.get("type") in THOUGHT_KEYS]
        content = "".join(part.get("text") or "" for part in parts if part.get("type") not in THOUGHT_KEYS)
    thought = next(filter(None, thoughts), None)
    return (f"<think>{thought}</think>" if thought else "") + as_text(content, "message")


def _turns(messages: Any, roles: tuple[str, ...]) -> list[str]:
    if not isinstance(messages, list) or not all(isinstance(turn, Mapping) for turn in messages):
        raise LatentCoTError("its messages are not a list of {role, content} turns.")
    return [_said(turn) for turn in messages if str(turn.get("role", turn.get("from"))).lower() in roles]


def _turn(messages: Any, roles: tuple[str, ...]) -> str:
    if len(texts := _turns(messages, roles)) != 1:
        raise LatentCoTError(f"it has {len(texts)} {roles[0]} turns. Give each row one question and one reply.")
    return texts[0]


def _text(value: Any, role: str) -> str:
    """Of a conversation, the question. Of a list, its lines."""
    if is_conversation(value):
        return "\n\n".join(filter(None, [*_turns(value, SYSTEM), _turn(value, USER)]))
    if isinstance(value, list) and role != "question":
        return "\n".join(filter(None, (as_text(part, role) for part in value)))
    return as_text(value, role)


class Reader:
    """Reads the records of one data set. `sample` is its first ones, by which columns and choices are judged."""

    def __init__(self, request: Request, sample: list[Any], choice_answers: str | None, notes: Notes) -> None:
        self.request, self.notes, self.layouts = request, notes, dict[tuple[str, ...], Layout]()
        self.sample = [record for record in map(_as_mapping, sample) if isinstance(record, Mapping)]
        self.readings = [choice_answers] if choice_answers else possible_readings(self._sampled_choices())
        notes.readings = self.readings

    def _sampled_choices(self) -> list[tuple[Options, str, bool]]:
        found = []
        for record in self.sample:
            # An invalid row is reported in its turn.
            with suppress(LatentCoTError):
                layout = self._layout(record)
                if (options := self._options(record, layout)) and options.right is None:
                    stored = [*layout.values(record, "answer"), ""][0]
                    found.append((options, self._reply(record, layout).answer or "", not isinstance(stored, str)))
        return found

    def _layout(self, record: Mapping[str, Any]) -> Layout:
        if (keys := tuple(record)) not in self.layouts:
            alike = [other for other in self.sample if other.keys() == record.keys()]
            self.layouts[keys] = find_layout([record, *alike], self.request)
        return self.layouts[keys]

    def _options(self, record: Any, layout: Layout) -> Options | None:
        if "options" not in layout.roles:
            return None
        return read_options(layout.values(record, "options"), [column[-1] for column in layout.roles["options"]])

    def _filled_template(self, record: Any, layout: Layout, options: Options | None) -> str:
        def value(field: re.Match[str]) -> str:
            if not (name := field[1]):
                return field[0][0]
            column = layout.fields.get(name) or layout.roles[name][0]
            if options and (name == "options" or [column] == layout.roles["options"]):
                return options.written
            return _text(value_at(record, column), name)

        # A shell passes a backslash and an n.
        return FIELD.sub(value, re.sub(r"\\n(?![a-z]{2,}\b)", "\n", layout.template or "")).strip()

    def _question(self, record: Any, layout: Layout, options: Options | None) -> str:
        if layout.template:
            question = self._filled_template(record, layout, options)
        else:
            asked = layout.values(record, "question") or layout.values(record, "messages")
            if "messages" in layout.roles and not is_conversation(asked[0]):
                raise LatentCoTError("its messages are not a list of {role, content} turns.")
            question = " ".join(filter(None, (_text(part, "question") for part in asked)))
            for role in ("passage", "system"):
                for column in layout.roles.get(role, ()):
                    if (text := _text(value_at(record, column), role)) and not question.startswith(text):
                        gap = "\n\n" if role == "system" else " " if plain(column[-1]) in SAME_LINE else "\n"
                        question = f"{text}{gap}{question}".strip()
        if not question:
            raise LatentCoTError("its question is empty. Fill it in.")
        listed = options and all(
            re.search(rf"\b{letter}\W{{1,4}}{re.escape(text)}", question)
            for letter, text in zip(LETTERS, options.texts, strict=False)
        )
        return question if not options or listed or options.written in question else f"{question}\n{options.written}"

    def _reply(self, record: Any, layout: Layout) -> Reply:
        (reply,) = (
            layout.values(record, "answer") or layout.values(record, "solution") or layout.values(record, "messages")
        )
        if isinstance(reply, list) and len(reply) > 1 and not is_conversation(reply) and "solution" in layout.roles:
            reply = _text(reply, "step")
        text = _turn(reply, ASSISTANT) if is_conversation(reply) else as_text(reply, "answer")
        chain, answer, boxes = split_reply(text)
        if answer is None and "solution" in layout.roles and len(text.split()) > 1:
            raise LatentCoTError(
                "there is no answer column, and no #### or \\boxed{} marks an answer. Add one of them, or name the "
                "column with --columns answer=NAME."
            )
        if answer is None and (not text or text.endswith("####") or THINKING[1].search(text)):
            raise LatentCoTError("its answer is empty. Fill it in.")
        answer = boxes[-1] if boxes and layout.as_published else answer
        return Reply(chain, text if answer is None else answer, boxes)

    def _chain(self, value: Any, answer: str) -> Chain:
        if is_conversation(value):
            value = _turn(value, ASSISTANT)
        if isinstance(value, list):
            # Coconut's files write an empty chain as [""].
            steps = [text for step in value if (text := as_text(step, "step"))]
            if not any(THINKING[1].search(step) for step in steps):
                return steps
            if len(steps) > 1:
                raise LatentCoTError("its chain is a list of whole replies. Choose one, as in --columns steps=NAME.0.")
        return read_chain(as_text(value, "chain"), answer)

    def __call__(self, place: str, record: Any) -> Example:
        """Read one record. Errors speak of "it", and the caller adds the place."""
        if not isinstance(record := _as_mapping(record) if self.request.by_position else record, Mapping):
            raise LatentCoTError(f"it is a {type(record).__name__}, where a row with named columns is needed.")
        check_size(record)
        layout = self._layout(record)
        options = self._options(record, layout)
        marked = options.texts[options.right] if options and options.right is not None else None
        # Where the options are only scored ways to say yes and no, they need no letters.
        options = None if marked and options and set(map(str.casefold, options.texts)) <= YES_OR_NO else options
        question = self._question(record, layout, options)
        if marked and "answer" not in layout.roles:
            reply = Reply("", marked)
        elif layout.roles.keys().isdisjoint(["answer", "solution", "messages"]):
            raise LatentCoTError(
                "its options do not mark exactly one answer. Name a column with --columns answer=NAME."
            )
        else:
            reply = self._reply(record, layout)
        answer = stated = reply.answer or ""
        if options:
            ways = [*self.readings[:1], "label", "text"] if options.right is None else ["text", "label"]
            found = (options.place_of(answer, way) for way in ways)
            if (option := next((each for each in found if each is not None), None)) is None:
                self.notes.count("unmatched", place)
            answer = answer if option is None else LETTERS[option]
        given = [self._chain(value, stated) for value in layout.values(record, "steps")]
        chain = next(filter(None, given), reply.chain)
        self.notes.observe(
            place, record, layout, question, chain, answer, options is not None or "answer" not in layout.roles
        )
        if len(reply.boxes) > 1:
            self.notes.count("last box" if layout.as_published else "boxes", place)
        return Example(question, chain, answer, layout.as_published)


def _as_mapping(record: Any) -> Any:
    """A row that is a list has positions for names."""
    return {str(place): value for place, value in enumerate(record)} if isinstance(record, list | tuple) else record
