"""From whatever a caller has tokenised to the prompt that the model was trained on.

`generate` gets only ids. They may be a bare question, a chat in the tokenizer's template, or the prompt itself.
"""

import ast
import re
import warnings
from functools import cached_property
from os.path import commonprefix

from transformers import PreTrainedTokenizerBase

from .configuration_latent_cot import LatentCoTConfig
from .prompts import ANSWER, DATE, QUESTION, PromptFormat, added_ids, encode_text

# A template that expects text prints a message's list of parts as Python does.
PRINTED_PARTS = re.compile(r"\[\{'(?:type|text)': .*?\}\]", re.DOTALL)
# What a thinking model's template puts after the assistant's header, to turn its thinking on or off.
EMPTY_THOUGHT = re.compile(r"\s*(?:<think>\s*(?:</think>\s*)?)?")


def strip_padding(row: list[int], pad: int | None, tokenizer: PreTrainedTokenizerBase | None) -> list[int]:
    """A row without the padding at its ends. Inside, the same token may close a chat turn."""
    real = [place for place, token in enumerate(row) if token != pad] or [0, -1]
    start = real[0]
    end = real[-1] + 1
    if tokenizer is not None and pad is not None:
        leading, trailing = added_ids(tokenizer)
        start = max(start - leading.count(pad), 0)
        end += trailing.count(pad)
    return row[start:end]


def _pattern(text: str) -> str:
    """Matches a text with any date in it, and with the spaces that decoding may add or lose."""
    parts = (r"\s*".join(map(re.escape, "".join(part.split()))) for part in re.split(DATE, text))
    return r"\s*" + rf"\s*(?:{DATE})\s*".join(parts)


def _text_of_parts(printed: re.Match[str]) -> str:
    try:
        parts = ast.literal_eval(printed[0])
        others = {part["type"] for part in parts} - {"text"}
        texts = [] if others else [str(part["text"]) for part in parts]
    except (ValueError, SyntaxError, TypeError, KeyError):
        return printed[0]
    if others:
        raise ValueError(f"A message has a part of the type {min(map(str, others))}, and this model reads only text.")
    return "\n".join(texts)


class ChatTemplate:
    """The words with which a tokenizer's chat template frames its turns."""

    def __init__(self, tokenizer: PreTrainedTokenizerBase) -> None:
        self.tokenizer = tokenizer
        self.frame = self._render(QUESTION)
        self.frame_without_reply = self._render(QUESTION, asks_for_reply=False)
        self.opening, _, self.closing = self.frame.partition(QUESTION)

    def _render(self, *turns: str, asks_for_reply: bool = True) -> str:
        chat = [{"role": ("user", "assistant")[number % 2], "content": text} for number, text in enumerate(turns)]
        return self.tokenizer.apply_chat_template(chat, tokenize=False, add_generation_prompt=asks_for_reply)

    @cached_property
    def user_header(self) -> str:
        """What stands before the user's words in any turn."""
        later_opening = self._render("a", "b", QUESTION).partition(QUESTION)[0]
        shared_ending = commonprefix([self.opening[::-1], later_opening[::-1]])[::-1]
        return shared_ending.rpartition(self.tokenizer.eos_token or "\0")[2]

    @cached_property
    def reply_header(self) -> str:
        """What stands between the user's words and the assistant's, whether or not that has begun to write."""
        after_question = self._render(QUESTION, ANSWER, asks_for_reply=False).partition(QUESTION)[2]
        between, has_reply, _ = after_question.partition(ANSWER)
        return commonprefix([self.closing, between]).partition("<think>")[0] if has_reply else ""

    def find_reply_headers(self, text: str) -> list[re.Match[str]]:
        """Where the assistant's turns begin in a chat."""
        first_turn = re.search(_pattern(self.user_header), text)
        if first_turn is None or not self.reply_header.strip():
            return []
        return list(re.compile(_pattern(self.reply_header)).finditer(text, first_turn.end()))

    def ending_in_request(self, text: str) -> str:
        """The text, which if it is a chat must not end in words of the assistant."""
        replies = self.find_reply_headers(text)
        if not replies:
            return text
        last_reply = text[replies[-1].end() :]
        if EMPTY_THOUGHT.fullmatch(last_reply):
            return text[: replies[-1].start()] + self.closing if last_reply.strip() else text
        user_speaks_again = self.user_header.strip() and re.search(_pattern(self.user_header), last_reply)
        if user_speaks_again or re.fullmatch(rf".*{_pattern(self.closing)}\s*", text, re.DOTALL):
            return text
        raise ValueError(
            "This chat ends in a reply of the assistant, which cannot be continued: the model thinks straight after "
            "the user's turn, and then writes its whole answer. End the chat with the user's turn."
        )


class PromptReader:
    """Called with any of those ids, it returns the prompt. Without a tokenizer, it can only put ids around ids."""

    def __init__(self, config: LatentCoTConfig, tokenizer: PreTrainedTokenizerBase | None) -> None:
        if tokenizer is None and (config.format_version > 1 or config.collapse_spaces):
            raise ValueError("This model's prompt needs its tokenizer. Save that beside it, or set model.tokenizer.")
        self.config = config
        self.format = PromptFormat.from_config(config)
        self.tokenizer: PreTrainedTokenizerBase = tokenizer
        self.chat = ChatTemplate(tokenizer) if getattr(tokenizer, "chat_template", None) else None

    def _encode(self, question: str) -> list[int]:
        if self.config.collapse_spaces:
            question = question.replace("  ", " ")
        return self.format.encode(self.tokenizer, [question])[0]

    def _decode(self, ids: list[int]) -> str:
        """The text, without what the tokenizer or an earlier call has put at its ends."""
        leading, trailing = added_ids(self.tokenizer)
        for ending in (trailing, trailing, self.format.opening_ids):
            if ending and ids[-len(ending) :] == ending:
                ids = ids[: -len(ending)]
        while ids and ids[0] in [*leading, self.tokenizer.bos_token_id]:
            ids = ids[1:]
        return self.tokenizer.decode(ids, clean_up_tokenization_spaces=False)

    def _inside(self, text: str, frame: str) -> str | None:
        """What stands in the place of `{question}`, if the text fits the frame and the frame has words of its own."""
        frame = frame.removeprefix(self.tokenizer.bos_token or "")
        frame = frame.removesuffix(self.tokenizer.decode(added_ids(self.tokenizer).trailing))
        before, has_place, after = frame.partition(QUESTION)
        if not has_place or not (before + after).strip():
            return None
        match = re.fullmatch(rf"{_pattern(before)}(.*){_pattern(after)}\s*", text, re.DOTALL)
        return match[1].strip() if match else None

    def _only_question(self, text: str) -> str | None:
        """The question, if the text is the prompt, or a chat with nothing else in it."""
        frames = [self.format.prompt_text or self.format.prompt_template]
        if self.chat is not None:
            if len(self.chat.find_reply_headers(text)) > 1:
                return None
            frames += [self.chat.frame, self.chat.frame_without_reply]
        for frame in frames:
            question = self._inside(text, frame)
            if question == "":
                raise ValueError("The prompt holds no question. Give a message's content as text, not as a list.")
            if question is not None:
                return self._inside(question, self.format.prompt_template) or question
        return None

    def _conversation(self, text: str, chat: ChatTemplate) -> list[int] | None:
        """For a chat that has more than the question: its own turns, with the trained words in the last."""
        match = re.fullmatch(rf"(.*{_pattern(chat.user_header)}\s*)(.*){_pattern(chat.closing)}\s*", text, re.DOTALL)
        if not match or not chat.closing.strip():
            return None
        warnings.warn("This chat has turns that the model was not trained with. They are kept as given.", stacklevel=2)
        template = self.format.prompt_template
        last_turn = template.replace(QUESTION, self._inside(match[2], template) or match[2].strip(), 1)
        bos = self.tokenizer.bos_token or ""
        whole = (bos if chat.opening.startswith(bos) else "") + match[1] + last_turn + chat.closing
        return encode_text(self.tokenizer, whole) + self.format.opening_ids

    def __call__(self, ids: list[int]) -> list[int]:
        needs_text = self.format.prompt_text is not None or self.config.collapse_spaces
        if self.tokenizer is None or not (self.chat or needs_text):
            return self.format.wrap(ids)

        text = given = self._decode(ids)
        if self.chat is not None and self.chat.find_reply_headers(text):
            text = PRINTED_PARTS.sub(_text_of_parts, self.chat.ending_in_request(text))
        question = self._only_question(text)
        needs_change = text != given or (self.config.collapse_spaces and "  " in text)
        if self.format.prompt_prefix_ids and self.format.is_prompt(ids) and not needs_change:
            return ids
        if question is not None:
            return self._encode(question)
        conversation = None if self.chat is None else self._conversation(text, self.chat)
        if conversation is not None:
            return conversation
        return self._encode(text.strip()) if needs_text and text.strip() else self.format.wrap(ids)
