"""The endpoint's routes, and the shapes of its replies."""

import asyncio
import json
import threading
import time
import uuid
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import product

from fastapi import FastAPI, Request
from fastapi.responses import JSONResponse, Response, StreamingResponse
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from torch import Tensor

from ...files import JSONObject
from .completing import Completer
from .guard import RequestGuard
from .protocol import ChatRequest, CompletionRequest, GenerationRequest, RequestError, parse_request


class Reply:
    """The reply to one request: `n` choices for each of its prompts."""

    def __init__(self, request: GenerationRequest, prompts: list[Tensor], model_name: str) -> None:
        self.request = request
        self.prompts = prompts
        self.is_chat = isinstance(request, ChatRequest)
        self.completion_tokens = 0
        self.header = {
            "id": f"{'chatcmpl' if self.is_chat else 'cmpl'}-{uuid.uuid4().hex}",
            "created": int(time.time()),
            "model": model_name,
        }

    def body(self, choices: list[JSONObject], with_usage: bool = False) -> JSONObject:
        """The whole reply, or one event of its stream."""
        chat_kind = "chat.completion.chunk" if self.request.stream else "chat.completion"
        body: JSONObject = self.header | {"object": chat_kind if self.is_chat else "text_completion"}
        body["choices"] = choices
        if with_usage:
            prompt_tokens = sum(prompt.shape[1] for prompt in self.prompts)
            body["usage"] = {
                "prompt_tokens": prompt_tokens,
                "completion_tokens": self.completion_tokens,
                "total_tokens": prompt_tokens + self.completion_tokens,
            }
        return body

    def choice(self, index: int, text: str, finish_reason: str | None = None, is_first: bool = True) -> JSONObject:
        """One choice, or a piece of one."""
        choice: JSONObject = {"index": index, "logprobs": None, "finish_reason": finish_reason}
        if not self.is_chat:
            return choice | {"text": text}
        message = {"role": "assistant", "content": text} if is_first else {"content": text}
        return choice | {"delta" if self.request.stream else "message": message}


class Endpoint:
    """Answers requests in the order in which they come, on one thread, so that the routes stay free."""

    def __init__(self, completer: Completer, model_name: str, default_seed: int | None) -> None:
        self.completer = completer
        self.model_name = model_name
        self.default_seed = default_seed
        self.worker = ThreadPoolExecutor(1)
        self.card = {"id": model_name, "object": "model", "created": int(time.time()), "owned_by": "latent-cot"}

    def check_model(self, name: str | None) -> None:
        """Refuse another model's name."""
        # `transformers serve` added the revision to a name, and its clients may send that.
        if name is not None and name.removesuffix("@main") != self.model_name:
            message = f"The model {name!r} is not served here. This server has {self.model_name!r}."
            raise RequestError(message, "model", 404, "model_not_found")

    async def _pieces(self, reply: Reply) -> AsyncIterator[tuple[int, str, str | None]]:
        """Each choice's index with the pieces of its text, and last with its finish reason."""
        request = reply.request
        loop = asyncio.get_running_loop()
        seed = self.default_seed if request.seed is None else request.seed
        abandoned = threading.Event()
        texts: asyncio.Queue[str | None] = asyncio.Queue()

        def on_text(text: str) -> None:
            loop.call_soon_threadsafe(texts.put_nowait, text)

        try:
            for index, (prompt, sample) in enumerate(product(reply.prompts, range(request.n))):
                own_seed = None if seed is None else seed + sample
                complete = partial(self.completer.complete, prompt, request, own_seed, on_text, abandoned.is_set)
                job = loop.run_in_executor(self.worker, complete)
                job.add_done_callback(lambda _: texts.put_nowait(None))
                text = await texts.get()
                while text is not None:
                    yield index, text, None
                    text = await texts.get()
                completion = await job
                reply.completion_tokens += len(completion.tokens)
                yield index, "", completion.finish_reason
        finally:
            abandoned.set()

    async def _events(self, reply: Reply) -> AsyncIterator[str]:
        begun = set()
        async for index, text, finish_reason in self._pieces(reply):
            choice = reply.choice(index, text, finish_reason, is_first=index not in begun)
            begun.add(index)
            yield f"data: {json.dumps(reply.body([choice]))}\n\n"
        if reply.request.stream_options.include_usage:
            yield f"data: {json.dumps(reply.body([], with_usage=True))}\n\n"
        yield "data: [DONE]\n\n"

    async def answer(self, http_request: Request, kind: type[GenerationRequest]) -> Response:
        """Check a request, and reply to it whole or as a stream."""
        request = parse_request(await http_request.json(), kind)
        self.check_model(request.model)
        reply = Reply(request, await run_in_threadpool(self.completer.prompts, request), self.model_name)
        if request.stream:
            return StreamingResponse(self._events(reply), media_type="text/event-stream")
        choices = []
        whole_text = ""
        async for index, text, finish_reason in self._pieces(reply):
            whole_text += text
            if finish_reason is not None:
                choices.append(reply.choice(index, whole_text, finish_reason))
                whole_text = ""
                if await http_request.is_disconnected():
                    break
        return JSONResponse(reply.body(choices, with_usage=True))


def build_app(endpoint: Endpoint) -> FastAPI:
    """The application that uvicorn runs."""
    app = FastAPI(openapi_url=None)
    app.add_middleware(RequestGuard)

    @app.exception_handler(RequestError)
    async def refuse(request: Request, error: RequestError) -> Response:
        return JSONResponse(error.body, error.status)

    @app.exception_handler(HTTPException)
    async def refuse_route(request: Request, error: HTTPException) -> Response:
        message = f"{request.method} {request.url.path} is not served. Use /v1/completions or /v1/chat/completions."
        return JSONResponse(RequestError(message).body, error.status_code)

    @app.get("/health")
    async def health() -> Response:
        return JSONResponse({"status": "ok"})

    @app.get("/v1/models")
    async def list_models() -> Response:
        return JSONResponse({"object": "list", "data": [endpoint.card]})

    @app.get("/v1/models/{name:path}")
    async def describe_model(name: str) -> Response:
        endpoint.check_model(name)
        return JSONResponse(endpoint.card)

    @app.post("/v1/completions")
    async def complete(request: Request) -> Response:
        return await endpoint.answer(request, CompletionRequest)

    @app.post("/v1/chat/completions")
    async def chat(request: Request) -> Response:
        return await endpoint.answer(request, ChatRequest)

    return app
