"""What a teacher is asked, and what it says."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

from ..answer_markup import THINKING, split_thought
from ..errors import LatentCoTError

# "stop": the model ended its reply. "length": it was cut off. "other": the server ended it, as a filter does.
# "error": there is no reply.
Ending = Literal["stop", "length", "other", "error"]


@dataclass(frozen=True)
class Sampling:
    """How a teacher is asked. The defaults are those with which open-r1 sampled its traces."""

    instruction: str = "Think step by step, and give the final answer in \\boxed{}."
    temperature: float = 0.6
    top_p: float = 0.95
    max_new_tokens: int = 16_384

    def __post_init__(self) -> None:
        if not 0 <= self.temperature < math.inf:
            raise LatentCoTError(f"temperature must be 0 or more, not {self.temperature}.")
        if not 0 < self.top_p <= 1:
            raise LatentCoTError(f"top_p must be above 0 and at most 1, not {self.top_p}.")
        if self.max_new_tokens < 1:
            raise LatentCoTError(f"max_new_tokens must be 1 or more, not {self.max_new_tokens}.")

    def message(self, question: str) -> str:
        """The user's turn."""
        return f"{question}\n\n{self.instruction}" if self.instruction else question


@dataclass
class Reply:
    """One sample.

    Args:
        thought: What the model has thought before its reply, if it tells the two apart.
        text: The reply, which alone is graded. After an error, the message.
        tokens: The length of the prompt and all that follows it, where that is known.
    """

    ending: Ending
    thought: str | None = None
    text: str = ""
    tokens: int | None = None

    @classmethod
    def from_text(cls, written: str, ending: Ending, tokens: int | None) -> "Reply":
        """Split all that a model has written. A thought that is never closed leaves no reply."""
        thought, text = split_thought(written)
        if thought is None and THINKING.opening.match(text.lstrip()):
            return cls(ending, THINKING.opening.sub("", text).strip(), "", tokens)
        return cls(ending, thought, text.strip(), tokens)


class Request(NamedTuple):
    """One of the samples of a question."""

    question: str
    number: int


class Teacher(Protocol):
    """A model that answers questions."""

    def sample(self, requests: Sequence[Request], deliver: Callable[[Request, Reply], None]) -> None:
        """Hand each reply over as soon as it is there, in any order."""
