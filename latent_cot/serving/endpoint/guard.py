"""Refuses a request before any server has spent time on it. Both engines put this in front of themselves."""

import json
import os

from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from ..launching import MAX_BYTES_VARIABLE
from .protocol import UNSUPPORTED, RequestError, refuse_unsupported

# So much of an oversized body is read and dropped, since a client that is still sending would not see the refusal.
DRAINED_BYTES = 2**26


class RequestGuard:
    """ASGI middleware: refuses a body that is too large, and the fields that vLLM would ignore without a word."""

    def __init__(self, app: ASGIApp) -> None:
        self.app = app
        self.max_bytes = int(os.environ[MAX_BYTES_VARIABLE])

    async def _read_body(self, receive: Receive) -> bytes:
        parts = []
        size = 0
        has_more = True
        while has_more and size <= max(self.max_bytes, DRAINED_BYTES):
            message = await receive()
            has_more = message.get("more_body", False)
            size += len(message.get("body", b""))
            if size <= self.max_bytes:
                parts.append(message.get("body", b""))
        if size > self.max_bytes:
            raise RequestError(
                f"The request is larger than {self.max_bytes:,} bytes. Shorten the prompt, or serve with a larger "
                "--max_request_bytes.",
                status=413,
            )
        return b"".join(parts)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" or scope["method"] != "POST":
            return await self.app(scope, receive, send)
        try:
            body = await self._read_body(receive)
            if scope["path"].endswith("/completions"):
                refuse_unsupported(_parse_object(body), UNSUPPORTED)
        except RequestError as error:
            return await JSONResponse(error.body, error.status)(scope, receive, send)

        unread: list[Message] = [{"type": "http.request", "body": body, "more_body": False}]

        async def replay() -> Message:
            return unread.pop() if unread else await receive()

        await self.app(scope, replay, send)


def _parse_object(body: bytes) -> dict:
    try:
        parsed = json.loads(body)
        # Half of a surrogate pair is valid JSON, and no text.
        json.dumps(parsed, ensure_ascii=False).encode()
    except (ValueError, RecursionError):
        parsed = None
    if not isinstance(parsed, dict):
        raise RequestError("The request's body must be a JSON object of valid text.")
    return parsed
