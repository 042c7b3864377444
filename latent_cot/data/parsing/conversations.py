"""The turns of a conversation, in the shapes that chat data sets have."""

import json
from collections.abc import Mapping
from typing import NamedTuple

from ...errors import LatentCoTError
from .values import Record, Value, as_text

USER = ("user", "human")
ASSISTANT = ("assistant", "gpt", "model", "bot")
SYSTEM = ("system", "developer")
# Where a turn, or a part of one, may keep its text.
TEXT_KEYS = ("content", "value", "text", "parts")
THOUGHT_KEYS = ("reasoning_content", "thinking", "reasoning")
TEXT_TYPES = ("text", "input_text", "output_text")
CALL_KEYS = ("tool_calls", "function_call")
CALL_TYPES = ("tool_call", "tool_use", "tool_result", "tool_response", "function_call")


class AssistantReply(NamedTuple):
    """The last turn's text, and what came between the question and it: calls of tools, and their results."""

    text: str
    work: list[str]


def speaker_of(turn: Record) -> str:
    """A turn's role, in small letters."""
    return str(turn.get("role", turn.get("from"))).lower()


def _content(holder: Record) -> Value:
    return next((holder[key] for key in TEXT_KEYS if holder.get(key) is not None), None)


def _as_step(value: Value) -> str:
    return value.strip() if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=float)


def read_turn(turn: Record) -> AssistantReply:
    """What a turn says, with any reasoning before it in `<think>` tags, and the calls that it makes."""
    content = _content(turn)
    thoughts = [turn.get(key) for key in THOUGHT_KEYS]
    calls = [_as_step(turn[key]) for key in CALL_KEYS if turn.get(key)]
    if isinstance(content, list):
        texts = []
        for entry in content:
            part = entry if isinstance(entry, Mapping) else {"text": entry}
            kind = str(part.get("type") or "text")
            text = part.get(kind) or _content(part)
            if kind in THOUGHT_KEYS and isinstance(text, list):
                # Mistral's thought has parts of its own.
                text = read_turn({"content": text}).text
            if kind in CALL_TYPES:
                calls.append(_as_step(text or part))
            elif kind not in (*TEXT_TYPES, *THOUGHT_KEYS):
                raise LatentCoTError(f"a turn holds a part of the type {kind}, and only text is read. Remove the row.")
            elif text is None or isinstance(text, list | Mapping):
                keys = ", ".join(part)
                raise LatentCoTError(f"a turn holds a part with the keys {keys}, and no text. Put that under `text`.")
            elif kind in THOUGHT_KEYS:
                thoughts.append(text)
            else:
                texts.append(str(text))
        content = "".join(texts)
    thought = "\n".join(dict.fromkeys(as_text(each, "reasoning") for each in thoughts if each))
    return AssistantReply((f"<think>{thought}</think>" if thought else "") + as_text(content, "message"), calls)


def _check_turns(messages: list[Record]) -> None:
    if not all(isinstance(turn, Mapping) for turn in messages):
        raise LatentCoTError("its messages are not a list of {role, content} turns.")


def read_question(messages: list[Record]) -> str:
    """The user's one turn, after any system turns."""
    _check_turns(messages)
    speakers = list(map(speaker_of, messages))
    count = sum(speaker in USER for speaker in speakers)
    if count != 1:
        raise LatentCoTError(f"it has {count} user turns. Give each row one question and one reply.")
    question = next(place for place, speaker in enumerate(speakers) if speaker in USER)
    strangers = [speaker for speaker in speakers[:question] if speaker not in SYSTEM]
    if strangers:
        raise LatentCoTError(
            f"a turn of {strangers[0]!r} comes before its question. Make it a system turn, or remove it."
        )
    turns = [turn for turn in messages if speaker_of(turn) in SYSTEM] + [messages[question]]
    return "\n\n".join(filter(None, (read_turn(turn).text for turn in turns)))


def read_reply(messages: list[Record]) -> AssistantReply:
    """All that is not the user's or the system's. The assistant may speak twice only around a tool."""
    _check_turns(messages)
    turns = [turn for turn in messages if speaker_of(turn) not in (*USER, *SYSTEM)]
    said = list(map(read_turn, turns))
    count = sum(speaker_of(turn) in ASSISTANT for turn in turns)
    uses_tools = count < len(turns) or any(turn.work for turn in said)
    if count == 0 or (count > 1 and not uses_tools):
        raise LatentCoTError(f"it has {count} assistant turns. Give each row one question and one reply.")
    if speaker_of(turns[-1]) not in ASSISTANT or (said[-1].work and not said[-1].text):
        raise LatentCoTError("it ends with a tool's call or result, and so has no answer. Remove the row.")
    work = [step for turn in said[:-1] for step in (turn.text, *turn.work) if step]
    return AssistantReply(said[-1].text, work + said[-1].work)


def is_unweighted(messages: list[Record]) -> bool:
    """Whether the last turn says that it is not to be trained on."""
    return isinstance(messages[-1], Mapping) and any(messages[-1].get(key) == 0 for key in ("weight", "loss_weight"))
