"""One record, in any of the usual shapes, as a question, a chain and an answer."""

import re
from collections.abc import Mapping
from contextlib import suppress
from string import ascii_uppercase as LETTERS
from typing import NamedTuple

from ...answer_markup import THINKING
from ...errors import LatentCoTError
from .choices import AnsweredOptions, Options, possible_readings, read_options
from .columns import FIELD, Layout, ReadOptions, find_layout, normalise_name
from .conversations import ASSISTANT, SYSTEM, USER, only_turn_of, turns_of
from .diagnostics import Diagnostics
from .replies import Chain, Reply, read_chain, split_reply
from .values import Record, Value, as_text, check_size, is_conversation, value_at

# SVAMP's and Alpaca's questions are one sentence after another.
SAME_LINE = ("body", "context")
YES_OR_NO = {"yes", "no", "true", "false"}


class Example(NamedTuple):
    """A record's content. A chain that is still one string has not been split into steps."""

    question: str
    chain: Chain
    answer: str
    as_published: bool


def _text(value: Value, role: str) -> str:
    """Of a conversation, the question. Of a list, its lines."""
    if is_conversation(value):
        return "\n\n".join(filter(None, [*turns_of(value, SYSTEM), only_turn_of(value, USER)]))
    if isinstance(value, list) and role != "question":
        return "\n".join(filter(None, (as_text(part, role) for part in value)))
    return as_text(value, role)


class RowParser:
    """Reads the records of one data set. `sample` is its first ones, by which columns and choices are judged."""

    def __init__(
        self, request: ReadOptions, sample: list[Value], choice_answers: str | None, diagnostics: Diagnostics
    ) -> None:
        self.request = request
        self.diagnostics = diagnostics
        self.layouts: dict[tuple[str, ...], Layout] = {}  # for each set of keys
        self.sample = [record for record in map(_as_mapping, sample) if isinstance(record, Mapping)]
        self.readings = [choice_answers] if choice_answers else possible_readings(self._sampled_choices())
        diagnostics.readings = self.readings

    def _sampled_choices(self) -> list[AnsweredOptions]:
        found = []
        for record in self.sample:
            # An invalid row is reported in its turn.
            with suppress(LatentCoTError):
                layout = self._layout(record)
                options = self._options(record, layout)
                if options and options.right is None:
                    stored = [*layout.values(record, "answer"), ""][0]
                    answer = self._reply(record, layout).answer or ""
                    found.append(AnsweredOptions(options, answer, stored_as_number=not isinstance(stored, str)))
        return found

    def _layout(self, record: Record) -> Layout:
        keys = tuple(record)
        if keys not in self.layouts:
            alike = [other for other in self.sample if other.keys() == record.keys()]
            self.layouts[keys] = find_layout([record, *alike], self.request)
        return self.layouts[keys]

    def _options(self, record: Record, layout: Layout) -> Options | None:
        if "options" not in layout.roles:
            return None
        return read_options(layout.values(record, "options"), [column[-1] for column in layout.roles["options"]])

    def _filled_template(self, record: Record, layout: Layout, options: Options | None) -> str:
        def value(field: re.Match[str]) -> str:
            name = field[1]
            if not name:
                return field[0][0]
            column = layout.fields.get(name) or layout.roles[name][0]
            if options and (name == "options" or [column] == layout.roles["options"]):
                return options.written
            return _text(value_at(record, column), name)

        # A shell passes a backslash and an n.
        return FIELD.sub(value, re.sub(r"\\n(?![a-z]{2,}\b)", "\n", layout.template or "")).strip()

    def _question(self, record: Record, layout: Layout, options: Options | None) -> str:
        if layout.template:
            question = self._filled_template(record, layout, options)
        else:
            asked = layout.values(record, "question") or layout.values(record, "messages")
            if "messages" in layout.roles and not is_conversation(asked[0]):
                raise LatentCoTError("its messages are not a list of {role, content} turns.")
            question = " ".join(filter(None, (_text(part, "question") for part in asked)))
            for role in ("passage", "system"):
                for column in layout.roles.get(role, ()):
                    text = _text(value_at(record, column), role)
                    if not question.startswith(text):
                        gap = "\n\n" if role == "system" else " " if normalise_name(column[-1]) in SAME_LINE else "\n"
                        question = f"{text}{gap}{question}".strip()
        if not question:
            raise LatentCoTError("its question is empty. Fill it in.")
        listed = options and all(
            re.search(rf"\b{letter}\W{{1,4}}{re.escape(text)}", question)
            for letter, text in zip(LETTERS, options.texts, strict=False)
        )
        return question if not options or listed or options.written in question else f"{question}\n{options.written}"

    def _reply(self, record: Record, layout: Layout) -> Reply:
        (reply,) = (
            layout.values(record, "answer") or layout.values(record, "solution") or layout.values(record, "messages")
        )
        if isinstance(reply, list) and len(reply) > 1 and not is_conversation(reply) and "solution" in layout.roles:
            reply = _text(reply, "step")
        text = only_turn_of(reply, ASSISTANT) if is_conversation(reply) else as_text(reply, "answer")
        chain, answer, boxes = split_reply(text)
        if answer is None and "solution" in layout.roles and len(text.split()) > 1:
            raise LatentCoTError(
                "there is no answer column, and no #### or \\boxed{} marks an answer. Add one of them, or name the "
                "column with --columns answer=NAME."
            )
        if answer is None and (not text or text.endswith("####") or THINKING.closing.search(text)):
            raise LatentCoTError("its answer is empty. Fill it in.")
        answer = boxes[-1] if boxes and layout.as_published else answer
        return Reply(chain, text if answer is None else answer, boxes)

    def _chain(self, value: Value, answer: str) -> Chain:
        if is_conversation(value):
            value = only_turn_of(value, ASSISTANT)
        if isinstance(value, list):
            # Coconut's files write an empty chain as [""].
            steps = list(filter(None, (as_text(step, "step") for step in value)))
            if not any(THINKING.closing.search(step) for step in steps):
                return steps
            if len(steps) > 1:
                raise LatentCoTError("its chain is a list of whole replies. Choose one, as in --columns steps=NAME.0.")
        return read_chain(as_text(value, "chain"), answer)

    def __call__(self, place: str, row: Value) -> Example:
        """Read one record. Errors speak of "it", and the caller adds the place."""
        record = _as_mapping(row) if self.request.by_position else row
        if not isinstance(record, Mapping):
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
            option = next((each for each in found if each is not None), None)
            if option is None:
                self.diagnostics.count("unmatched", place)
            else:
                answer = LETTERS[option]
        given = [self._chain(value, stated) for value in layout.values(record, "steps")]
        chain = next(filter(None, given), reply.chain)
        self.diagnostics.observe(
            place, record, layout, question, chain, answer, options is not None or "answer" not in layout.roles
        )
        if len(reply.boxes) > 1:
            self.diagnostics.count("last box" if layout.as_published else "boxes", place)
        return Example(question, chain, answer, layout.as_published)


def _as_mapping(record: Value) -> Value:
    """A row that is a list has positions for names."""
    return {str(place): value for place, value in enumerate(record)} if isinstance(record, list | tuple) else record
