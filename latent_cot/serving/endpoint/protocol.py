"""OpenAI's requests: which fields are honoured, which are harmless, and which are refused."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from ...files import JSONObject

# Fields that ask for what a latent model does not give, with the values by which they ask for nothing.
UNSUPPORTED: dict[str, tuple[bool | int | str | list | dict, ...]] = {
    "audio": (),
    "best_of": (1,),
    "function_call": ("none",),
    "functions": ([],),
    "modalities": (["text"],),
    "moderation": (),
    "prediction": (),
    "prompt_cache_options": (),
    "prompt_cache_retention": (),
    "reasoning_effort": (),
    "service_tier": ("auto", "default"),
    "store": (False,),
    "suffix": ("",),
    "tool_choice": ("none", "auto"),
    "tools": ([],),
    "verbosity": (),
    "web_search_options": (),
}
# These too, where transformers runs the model. vLLM gives log-probabilities, and refuses the others itself.
UNSUPPORTED_WITHOUT_VLLM: dict[str, tuple[bool | int | str | list | dict, ...]] = {
    "echo": (False,),
    "logprobs": (False,),
    "response_format": ({"type": "text"},),
    "top_logprobs": (0,),
}
# These only label a request, or concern the tools that it cannot have.
HARMLESS = ("metadata", "parallel_tool_calls", "prompt_cache_key", "safety_identifier", "user")


class RequestError(Exception):
    """A request that is refused. `param` names the field."""

    def __init__(self, message: str, param: str | None = None, status: int = 400, code: str | None = None) -> None:
        super().__init__(message)
        self.status = status
        self.body = {"error": {"message": message, "type": "invalid_request_error", "param": param, "code": code}}


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class StreamOptions(_Strict):
    """What a stream holds beside the text."""

    include_usage: bool = False
    include_obfuscation: Literal[False] = False


class TextPart(_Strict):
    """The only kind of part that a message may have."""

    type: Literal["text"]
    text: str


class Message(_Strict):
    """One turn of a chat."""

    role: Literal["system", "developer", "user", "assistant"]
    content: str | list[TextPart]

    def as_turn(self) -> dict[str, str]:
        """As a chat template takes it."""
        text = self.content if isinstance(self.content, str) else "\n".join(part.text for part in self.content)
        return {"role": "system" if self.role == "developer" else self.role, "content": text}


class GenerationRequest(_Strict):
    """The fields that both kinds of request have. Without a `temperature`, decoding is greedy."""

    model: str | None = None
    max_tokens: int | None = Field(None, ge=1)
    n: int = Field(1, ge=1, le=128)
    temperature: float = Field(0.0, ge=0, le=2)
    top_p: float = Field(1.0, ge=0, le=1)
    frequency_penalty: float = Field(0.0, ge=-2, le=2)
    presence_penalty: float = Field(0.0, ge=-2, le=2)
    logit_bias: dict[Annotated[str, Field(pattern=r"^[0-9]{1,9}$")], Annotated[float, Field(ge=-100, le=100)]] = {}
    seed: int | None = Field(None, ge=-(2**63), lt=2**63)
    stop: str | list[str] = []
    stream: bool = False
    stream_options: StreamOptions = StreamOptions()

    @property
    def stop_strings(self) -> list[str]:
        """An empty one stops nothing."""
        return list(filter(None, [self.stop] if isinstance(self.stop, str) else self.stop))


class CompletionRequest(GenerationRequest):
    """`POST /v1/completions`."""

    prompt: str | list[str] | list[int] | list[list[int]]


class ChatRequest(GenerationRequest):
    """`POST /v1/chat/completions`."""

    messages: list[Message] = Field(min_length=1)
    max_completion_tokens: int | None = Field(None, ge=1)


def refuse_unsupported(body: JSONObject, table: dict[str, tuple]) -> None:
    """Refuse a field of the table that asks for something."""
    for name, neutral_values in table.items():
        value = body.get(name)
        # By type too, because `logprobs=0` asks for something and equals `False`.
        if value is not None and not any(type(value) is type(each) and value == each for each in neutral_values):
            raise RequestError(f"{name} is not supported by a model that reasons in latents. Leave it out.", name)


def _without_nulls(fields: JSONObject) -> JSONObject:
    return {name: value for name, value in fields.items() if value is not None}


def parse_request(body: JSONObject, kind: type[GenerationRequest]) -> GenerationRequest:
    """Check a request's body. A null is as good as a field that is left out."""
    refuse_unsupported(body, UNSUPPORTED | UNSUPPORTED_WITHOUT_VLLM)
    settled = {*UNSUPPORTED, *UNSUPPORTED_WITHOUT_VLLM, *HARMLESS}
    fields = {name: value for name, value in _without_nulls(body).items() if name not in settled}
    if isinstance(fields.get("messages"), list):
        # Clients send an earlier reply back with all its empty fields.
        fields["messages"] = [
            {name: value for name, value in turn.items() if value not in (None, [])} if isinstance(turn, dict) else turn
            for turn in fields["messages"]
        ]
    try:
        return kind.model_validate(fields)
    except ValidationError as error:
        # Of a union's complaints, the one that got furthest says most.
        fault = max(error.errors(), key=lambda each: len(each["loc"]))
        place = ".".join(str(part) for part in fault["loc"] if "[" not in str(part) and part != "str")
        problem = (
            "is not supported. Leave it out" if fault["type"] == "extra_forbidden" else f"is invalid: {fault['msg']}"
        )
        raise RequestError(f"{place} {problem}.", str(fault["loc"][0])) from None
