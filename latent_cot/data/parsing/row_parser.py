"""One record, in any of the usual shapes, as a question, a chain and an answer."""

import re
from collections.abc import Mapping
from contextlib import suppress
from string import ascii_uppercase as LETTERS
from typing import NamedTuple

from ...answer_markup import THINKING
from ...errors import LatentCoTError
from .answers import is_placeholder, read_answer
from .choices import AnsweredOptions, Options, possible_readings, read_options
from .columns import BAD, FIELD, Layout, ReadOptions, find_layout, normalise_name, verdict_words
from .conversations import is_unweighted, read_question, read_reply
from .diagnostics import Diagnostics
from .replies import Chain, Reply, read_chain, split_reply, to_steps
from .values import Record, Value, as_text, check_size, is_conversation, value_at

# SVAMP's and Alpaca's questions are one sentence after another.
SAME_LINE = ("body", "context")
# Where a row's reply may be, the likeliest first.
REPLY_ROLES = ("answer", "solution", "messages")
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
        return read_question(value)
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
                    answer = self._reply(record, layout, []).answer or ""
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

    def _reply(self, record: Record, layout: Layout, remarks: list[str]) -> Reply:
        """What was done to it on the way is added to `remarks`."""
        role = next(role for role in REPLY_ROLES if role in layout.roles)
        (stored,) = layout.values(record, role)
        if is_conversation([stored]):
            stored = [stored]
        work: list[str] = []
        if is_conversation(stored):
            text, work = read_reply(stored)
        elif role == "solution" and isinstance(stored, list):
            text = _text(stored, "step")
        else:
            text, remark = read_answer(stored, normalise_name(layout.roles[role][0][-1]))
            remarks += [remark] if remark else []
        chain, answer, boxes = split_reply(text)
        if answer is None and "solution" in layout.roles and len(text.split()) > 1:
            raise LatentCoTError(
                "there is no answer column, and no #### or \\boxed{} marks an answer. Add one of them, or name the "
                "column with --columns answer=NAME."
            )
        if answer is None and (not text or text.endswith("####") or THINKING.closing.search(text)):
            raise LatentCoTError("its answer is empty. Fill it in.")
        answer = boxes[-1] if boxes and layout.as_published else answer
        if work:
            remarks.append("tools")
            chain = work + to_steps(chain, answer, None)
        return Reply(chain, text if answer is None else answer, boxes)

    def _is_bad(self, record: Record, layout: Layout) -> bool:
        """Whether the record says that its reply is not one to learn."""
        if any(is_conversation(turns) and is_unweighted(turns) for turns in layout.values(record, "messages")):
            return self.request.columns.get("verdict") != ""
        if not any(word in BAD for value in layout.values(record, "verdict") for word in verdict_words(value)):
            return False
        # Beside the answer "no", a label of false only repeats it.
        answers = [str(answer).strip(". ").casefold() for answer in layout.values(record, "answer")]
        return normalise_name(layout.roles["verdict"][0][-1]) != "label" or not {"no", "false"} & set(answers)

    def _chain(self, value: Value, answer: str) -> Chain:
        if is_conversation(value):
            text, work = read_reply(value)
            if work:
                return work + to_steps(read_chain(text, answer), answer, None)
            value = text
        if isinstance(value, list):
            # Coconut's files write an empty chain as [""].
            steps = list(filter(None, (as_text(step, "step") for step in value)))
            if not any(THINKING.closing.search(step) for step in steps):
                return steps
            if len(steps) > 1:
                raise LatentCoTError("its chain is a list of whole replies. Choose one, as in --columns steps=NAME.0.")
        return read_chain(as_text(value, "chain"), answer)

    def _letter_of(self, answer: str, options: Options) -> str | None:
        ways = [*self.readings[:1], "label", "text"] if options.right is None else ["text", "label"]
        places = (options.place_of(answer, way) for way in ways)
        return next((LETTERS[place] for place in places if place is not None), None)

    def __call__(self, place: str, row: Value) -> Example | None:
        """Read one record, or count it as left out. Errors speak of "it", and the caller adds the place."""
        record = _as_mapping(row) if self.request.by_position else row
        if not isinstance(record, Mapping):
            raise LatentCoTError(f"it is a {type(record).__name__}, where a row with named columns is needed.")
        check_size(record)
        layout = self._layout(record)
        if self._is_bad(record, layout):
            self.diagnostics.count("bad reply", place)
            return None

        remarks: list[str] = []
        options = self._options(record, layout)
        marked = None
        if options and options.right is not None:
            marked = options.texts[options.right]
            remarks += ["alternatives"] if options.had_several_right else []
            # Where the options are only scored ways to say yes and no, or all are right, they need no letters.
            if set(map(str.casefold, options.texts)) <= YES_OR_NO or len(options.texts) == 1:
                options = None
        question = self._question(record, layout, options)

        if marked and "answer" not in layout.roles:
            reply = Reply("", marked)
        elif layout.roles.keys().isdisjoint(REPLY_ROLES):
            raise LatentCoTError("its options mark no answer. Name a column with --columns answer=NAME.")
        else:
            reply = self._reply(record, layout, remarks)
        answer = reply.answer or ""
        if len(reply.boxes) > 1:
            remarks.append("last box" if layout.as_published else "boxes")

        own_chains = [self._chain(value, answer) for value in layout.values(record, "steps")]
        chain = next(filter(None, own_chains), reply.chain)
        if is_placeholder(chain if isinstance(chain, str) else "\n".join(chain)):
            remarks.append("placeholder")
            chain = reply.chain if any(own_chains) else ""
        if options:
            letter = self._letter_of(answer, options)
            remarks += [] if letter else ["unmatched"]
            answer = letter or answer

        uses_options = options is not None or "answer" not in layout.roles
        self.diagnostics.observe(place, record, layout, question, chain, answer, uses_options)
        for remark in remarks:
            self.diagnostics.count(remark, place)
        return Example(question, chain, answer, layout.as_published)


def _as_mapping(record: Value) -> Value:
    """A row that is a list has positions for names."""
    return {str(place): value for place, value in enumerate(record)} if isinstance(record, list | tuple) else record
