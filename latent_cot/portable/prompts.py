"""From whatever a caller has tokenised to the prompt that the model was trained on."""

import copy
import re
import warnings
from os.path import commonprefix
from typing import Any

from .configuration_latent_cot import LatentCoTConfig

SLOT = "{question}"
DATE = r"\d{1,2} [A-Z][a-z]+ \d{4}|[A-Z][a-z]+ \d{1,2}, \d{4}|\d{4}-\d\d-\d\d"


def plain_ids(tokenizer: Any, text: str, special: bool = False) -> list[int]:
    """The tokens of a text. Calling the tokenizer itself would reset the padding of another thread's call."""
    backend = tokenizer.backend_tokenizer
    if backend.truncation:
        (backend := copy.deepcopy(backend)).no_truncation()
    encoded = backend.encode(text, add_special_tokens=special)
    return [token for token, real in zip(encoded.ids, encoded.attention_mask, strict=True) if real]


def added_ids(tokenizer: Any) -> tuple[list[int], list[int]]:
    """What the tokenizer puts before any text, and after it."""
    bare, marked = plain_ids(tokenizer, "a"), plain_ids(tokenizer, "a", special=True)
    start = marked.index(bare[0]) if bare else 0
    return marked[:start], marked[start + len(bare) :]


def chat_text(tokenizer: Any, *turns: str, prompted: bool = True) -> str:
    """The chat template around turns of the user and the assistant."""
    chat = [{"role": ("user", "assistant")[number % 2], "content": text} for number, text in enumerate(turns)]
    return tokenizer.apply_chat_template(chat, tokenize=False, add_generation_prompt=prompted)


def unpadded(row: list[int], pad: int | None, tokenizer: Any) -> list[int]:
    """A row without the padding at its ends. Inside, the same token may close a chat turn."""
    real = [place for place, token in enumerate(row) if token != pad] or [0, -1]
    leading, trailing = ([], []) if tokenizer is None else added_ids(tokenizer)
    return row[max(real[0] - leading.count(pad), 0) : real[-1] + 1 + trailing.count(pad)]  # type: ignore[arg-type]


def _pattern(text: str) -> str:
    """Matches a text with any date in it, and with the spaces that decoding may add or lose."""
    parts = (r"\s*".join(map(re.escape, "".join(part.split()))) for part in re.split(DATE, text))
    return r"\s*" + rf"\s*(?:{DATE})\s*".join(parts)


class Prompter:
    """Applies a model's prompt settings. Without a tokenizer, it can only put ids around ids."""

    def __init__(self, config: LatentCoTConfig, tokenizer: Any) -> None:
        self.config, self.tokenizer = config, tokenizer
        if tokenizer is None and (config.format_version > 1 or config.collapse_spaces):
            raise ValueError("This model's prompt needs its tokenizer. Save that beside it, or set model.tokenizer.")
        self.chats = bool(getattr(tokenizer, "chat_template", None))
        self.closing = tokenizer.decode(added_ids(tokenizer)[1]) if self.chats else ""
        self.frames = [chat_text(tokenizer, SLOT, prompted=flag) for flag in (True, False)] if self.chats else []

    def from_text(self, question: str) -> list[int]:
        """The prompt for a bare question."""
        config, tokenizer = self.config, self.tokenizer
        question = question.replace("  ", " ") if config.collapse_spaces else question
        if config.prompt_text is None:
            return config.wrap_prompt(plain_ids(tokenizer, question, special=True))
        whole = plain_ids(tokenizer, config.prompt_text.replace(SLOT, question, 1), not config.use_chat_template)
        return whole + (config.opening_ids or [])

    def _inside(self, text: str, frame: str) -> str | None:
        before, slot, after = (
            frame.removeprefix(self.tokenizer.bos_token or "").removesuffix(self.closing).partition(SLOT)
        )
        framed = slot and (before + after).strip()
        match = re.fullmatch(rf"{_pattern(before)}(.*){_pattern(after)}\s*", text, re.DOTALL) if framed else None
        return match[1].strip() if match else None

    def _text(self, ids: list[int]) -> str:
        """The text, without what the tokenizer or an earlier call has put at its ends."""
        leading, trailing = added_ids(self.tokenizer)
        for ending in filter(None, [trailing, trailing, self.config.opening_ids]):
            ids = ids[: -len(ending)] if ids[-len(ending) :] == ending else ids
        while ids and ids[0] in [*leading, self.tokenizer.bos_token_id]:
            ids = ids[1:]
        return self.tokenizer.decode(ids, clean_up_tokenization_spaces=False)

    def _conversation(self, text: str) -> list[int] | None:
        """For a chat that has more than the question: its own turns, with the trained words in the last."""
        (alone, _, after), later = self.frames[0].partition(SLOT), chat_text(self.tokenizer, "a", "b", SLOT)
        header = commonprefix([alone[::-1], later.partition(SLOT)[0][::-1]])[::-1]
        header = header.rpartition(self.tokenizer.eos_token or "\0")[2]
        match = re.fullmatch(rf"(.*{_pattern(header)}\s*)(.*){_pattern(after)}\s*", text, re.DOTALL)
        if not match or not after.strip():
            return None
        warnings.warn("This chat has turns that the model was not trained with. They are kept as given.", stacklevel=2)
        template, bos = self.config.prompt_template, self.tokenizer.bos_token or ""
        turn = template.replace(SLOT, self._inside(match[2], template) or match[2].strip(), 1)
        whole = bos * alone.startswith(bos) + match[1] + turn + after
        return plain_ids(self.tokenizer, whole) + (self.config.opening_ids or [])

    def __call__(self, ids: list[int]) -> list[int]:
        """The prompt for a bare question, for `apply_chat_template`'s output, or for the prompt itself."""
        config, rewrites = self.config, self.config.prompt_text is not None or self.config.collapse_spaces
        if self.tokenizer is None or not (self.chats or rewrites):
            return config.wrap_prompt(ids)
        if config.prompt_prefix_ids and config.wrap_prompt(ids) == ids and not config.collapse_spaces:
            return ids
        text = self._text(ids)
        for frame in [*filter(None, [config.prompt_text]), *self.frames]:
            if question := self._inside(text, frame):
                return self.from_text(self._inside(question, config.prompt_template) or question)
        if self.chats and (conversation := self._conversation(text)):
            return conversation
        return self.from_text(text.strip()) if rewrites else config.wrap_prompt(ids)
