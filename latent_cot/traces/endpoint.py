"""A teacher behind an OpenAI-compatible endpoint. OpenAI's client does the retrying."""

import asyncio
import os
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple
from urllib.parse import urlsplit

import openai

from ..data.parsing.conversations import THOUGHT_KEYS, read_turn
from ..errors import LatentCoTError, first_line
from ..files import JSONObject
from .replies import Ending, Reply, Request, Sampling

KEY_VARIABLE = "OPENAI_API_KEY"
# No other request would fare better after one of these.
CURES = {
    401: f"Set {KEY_VARIABLE} to a valid key.",
    402: "Add credit to the account.",
    403: f"Check that the key in {KEY_VARIABLE} may use this model.",
    404: "Check --model, and that --base_url ends as the server's documentation says, usually in /v1.",
}
ENDINGS: dict[str, Ending] = {"stop": "stop", "length": "length"}
CONNECT_SECONDS = 10


class Patience(NamedTuple):
    """How hard an endpoint is pressed."""

    concurrency: int
    tries: int
    timeout: float  # seconds, for one reply


def read_completion(completion: JSONObject) -> Reply:
    """The reply in a chat completion. Vendors put the reasoning in a field of its own, or in the content."""
    choice = completion["choices"][0]
    message = choice["message"]
    parts = {key: message.get(key) for key in THOUGHT_KEYS}
    written = read_turn(parts | {"content": message.get("content") or ""}).text
    tokens = (completion.get("usage") or {}).get("total_tokens")
    ending = ENDINGS.get(choice.get("finish_reason"), "other")
    return Reply.from_text(written, ending, tokens if isinstance(tokens, int) else None)


class EndpointTeacher:
    """A [`Teacher`] that posts to `{base_url}/chat/completions`, with the key in `$OPENAI_API_KEY` if there is one."""

    def __init__(self, base_url: str, model: str, sampling: Sampling, patience: Patience) -> None:
        address = urlsplit(base_url)
        if address.scheme not in ("http", "https") or not address.hostname:
            raise LatentCoTError("base_url must be a whole address, such as http://127.0.0.1:8000/v1.")
        self.base_url = base_url.rstrip("/").removesuffix("/chat/completions")
        self.model = model
        self.sampling = sampling
        self.patience = patience
        self._key = os.environ.get(KEY_VARIABLE, "").strip()
        if not (self._key.isascii() and self._key.isprintable()):
            raise LatentCoTError(f"{KEY_VARIABLE} holds a character that no key has. Set it again.")

    def _without_key(self, message: str) -> str:
        """A server may quote the key in its error, and errors are stored."""
        return message.replace(self._key, "***") if self._key else message

    async def _ask(self, client: openai.AsyncOpenAI, question: str) -> Reply:
        try:
            response = await client.chat.completions.with_raw_response.create(
                model=self.model,
                messages=[{"role": "user", "content": self.sampling.message(question)}],
                temperature=self.sampling.temperature,
                top_p=self.sampling.top_p,
                max_tokens=self.sampling.max_new_tokens,
            )
        except openai.APIError as error:
            message = self._without_key(first_line(error))[:500]
            if isinstance(error, openai.APIStatusError) and error.status_code in CURES:
                raise LatentCoTError(f"The endpoint refused ({message}). {CURES[error.status_code]}") from None
            return Reply("error", text=message)
        try:
            return read_completion(response.http_response.json())
        except (ValueError, LookupError, TypeError, AttributeError):
            return Reply("error", text=f"This is no chat completion: {self._without_key(response.text)[:200]}")

    async def _sample(self, requests: Iterator[Request], deliver: Callable[[Request, Reply], None]) -> None:
        async def work() -> None:
            for request in requests:
                deliver(request, await self._ask(client, request.question))

        async with openai.AsyncOpenAI(
            base_url=self.base_url,
            # The client insists on a key, which a local server ignores.
            api_key=self._key or "none",
            max_retries=self.patience.tries - 1,
            timeout=openai.Timeout(self.patience.timeout, connect=CONNECT_SECONDS),
        ) as client:
            try:
                async with asyncio.TaskGroup() as workers:
                    for _ in range(self.patience.concurrency):
                        workers.create_task(work())
            except ExceptionGroup as errors:
                raise errors.exceptions[0] from None

    def sample(self, requests: Sequence[Request], deliver: Callable[[Request, Reply], None]) -> None:
        """See [`Teacher.sample`]."""
        asyncio.run(self._sample(iter(requests), deliver))
