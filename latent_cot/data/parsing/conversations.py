"""The turns of a conversation, in the shapes that chat data sets have."""

from collections.abc import Mapping

from ...errors import LatentCoTError
from .values import Record, as_text

USER = ("user", "human")
ASSISTANT = ("assistant", "gpt", "model", "bot")
SYSTEM = ("system", "developer")
THOUGHT_KEYS = ("reasoning_content", "thinking", "reasoning")
TEXT_TYPES = ("text", "input_text", "output_text")


def _text_of(turn: Record) -> str:
    """What a turn says, with any reasoning before it in `<think>` tags."""
    content = turn.get("content", turn.get("value"))
    thoughts = [turn.get(key) for key in THOUGHT_KEYS]
    if isinstance(content, list):
        texts = []
        for entry in content:
            part = entry if isinstance(entry, Mapping) else {"text": entry}
            kind = str(part.get("type") or "text")
            if kind in THOUGHT_KEYS:
                thoughts.append(part.get(kind) or part.get("text"))
            elif kind in TEXT_TYPES:
                texts.append(str(part.get("text") or ""))
            else:
                raise LatentCoTError(f"a turn holds a part of the type {kind}, and only text is read. Remove the row.")
        content = "".join(texts)
    thought = next(filter(None, thoughts), None)
    return (f"<think>{thought!s}</think>" if thought else "") + as_text(content, "message")


def turns_of(messages: list[Record], speakers: tuple[str, ...]) -> list[str]:
    """What one side says, by any of its names."""
    if not all(isinstance(turn, Mapping) for turn in messages):
        raise LatentCoTError("its messages are not a list of {role, content} turns.")
    return [_text_of(turn) for turn in messages if str(turn.get("role", turn.get("from"))).lower() in speakers]


def only_turn_of(messages: list[Record], speakers: tuple[str, ...]) -> str:
    """What one side says, which must speak once."""
    texts = turns_of(messages, speakers)
    if len(texts) != 1:
        raise LatentCoTError(f"it has {len(texts)} {speakers[0]} turns. Give each row one question and one reply.")
    return texts[0]
