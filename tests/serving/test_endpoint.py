"""Each field of OpenAI's requests and replies, through the real client, on a model that knows its answers."""

import typing

import pytest
import torch
from openai import APIStatusError, BadRequestError, NotFoundError
from openai.types import Completion, completion_create_params
from openai.types.chat import ChatCompletion, ChatCompletionChunk
from openai.types.chat import completion_create_params as chat_create_params

from latent_cot import load_model
from latent_cot.serving.endpoint import protocol
from tests.serving.exports import serving

pytestmark = pytest.mark.xdist_group("endpoint")
QUESTION = "What is 4+4+9?"
ANSWER = "The answer is: 17"
CHAT = [{"role": "user", "content": QUESTION}]


class Endpoint:
    def __init__(self, client, folder):
        self.client = client
        self.name = str(folder)
        self.model = load_model(folder)

    def complete(self, prompt=QUESTION, **fields):
        return self.client.completions.create(model=self.name, prompt=prompt, **fields)

    def chat(self, messages=CHAT, **fields):
        return self.client.chat.completions.create(model=self.name, messages=messages, **fields)

    def text(self, **fields):
        return self.complete(**fields).choices[0].text

    def count(self, text):
        return len(self.model.tokenizer.encode(text))


@pytest.fixture(scope="module")
def endpoint(trained):
    with serving(trained, "--engine", "transformers") as (client, _):
        yield Endpoint(client, trained)


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [(completion_create_params, protocol.CompletionRequest), (chat_create_params, protocol.ChatRequest)],
)
def test_every_field_of_the_client_is_honoured_harmless_or_refused(theirs, ours):
    known = {*ours.model_fields, *protocol.HARMLESS, *protocol.UNSUPPORTED, *protocol.UNSUPPORTED_WITHOUT_VLLM}
    assert set(typing.get_type_hints(theirs.CompletionCreateParamsStreaming)) <= known


def test_a_reply_fits_the_clients_schema_and_counts_truly(endpoint):
    completion = Completion.model_validate(endpoint.complete().to_dict())
    chat = ChatCompletion.model_validate(endpoint.chat().to_dict())
    assert completion.choices[0].text == chat.choices[0].message.content == ANSWER
    for reply in (completion, chat):
        assert reply.model == endpoint.name and reply.choices[0].finish_reason == "stop"
        assert reply.usage.prompt_tokens == endpoint.count(QUESTION)
        assert reply.usage.completion_tokens == endpoint.count(ANSWER) + 1
    assert [model.id for model in endpoint.client.models.list()] == [endpoint.name]


def test_a_stream_ends_with_its_reason_and_on_request_with_its_usage(endpoint):
    stream = endpoint.chat(stream=True, stream_options={"include_usage": True})
    *pieces, last = (ChatCompletionChunk.model_validate(chunk.to_dict()) for chunk in stream)
    assert "".join(piece.choices[0].delta.content for piece in pieces) == ANSWER
    assert [piece.choices[0].finish_reason for piece in pieces] == [None] * (len(pieces) - 1) + ["stop"]
    assert last.choices == [] and last.usage == endpoint.chat().usage


def test_the_length_is_kept_and_reported(endpoint):
    whole = endpoint.count(ANSWER) + 1
    for length, reason in [(1, "length"), (whole - 1, "length"), (whole, "stop")]:
        for reply in (endpoint.complete(max_tokens=length), endpoint.chat(max_completion_tokens=length)):
            assert (reply.usage.completion_tokens, reply.choices[0].finish_reason) == (length, reason)


@pytest.mark.parametrize(
    ("stop", "wanted"),
    [("7", "The answer is: 1"), (["7", "r is"], "The answe"), ([": 1x"], ANSWER), ("7!", ANSWER), ([], ANSWER)],
)
def test_a_reply_ends_before_its_first_stop_string_whole_or_streamed(endpoint, stop, wanted):
    assert endpoint.text(stop=stop) == wanted
    assert "".join(piece.choices[0].text for piece in endpoint.complete(stop=stop, stream=True)) == wanted


def test_a_temperature_samples_as_generate_latent_does_under_that_seed(endpoint):
    batch = endpoint.model.tokenizer(["What is this?"], return_tensors="pt")
    wanted = []
    for seed in range(5, 9):
        torch.manual_seed(seed)
        ids = endpoint.model.generate_latent(**batch, do_sample=True, temperature=2.0, top_k=0, max_new_tokens=10)
        wanted.append(endpoint.model.tokenizer.decode(ids[0], skip_special_tokens=True))
    reply = endpoint.complete("What is this?", temperature=2, seed=5, n=4, max_tokens=10)
    assert [choice.text for choice in reply.choices] == wanted and len(set(wanted)) > 1
    assert endpoint.text(temperature=2, top_p=0.01) == endpoint.text(temperature=0) == ANSWER


def test_biases_and_penalties_move_the_logits(endpoint):
    (x,) = endpoint.model.tokenizer.encode("x")
    (y,) = endpoint.model.tokenizer.encode("y")
    forced = endpoint.count("The answer is:")
    assert endpoint.text(logit_bias={str(x): 100}, max_tokens=forced + 3) == "The answer is:xxx"
    both = {"logit_bias": {str(x): 100, str(y): 100}, "max_tokens": forced + 20}
    assert abs(endpoint.text(frequency_penalty=2, **both).count("x") - 10) <= 2
    assert endpoint.text(frequency_penalty=-2, **both).count("x") in (0, 20)


def test_every_form_of_a_prompt_or_a_message_is_read(endpoint):
    other = "What is 1+2+3?"
    ids = [endpoint.model.tokenizer.encode(text) for text in (QUESTION, other)]
    for prompt in ([QUESTION, other], ids):
        choices = endpoint.complete(prompt, n=2).choices
        assert [(each.index, each.text[-2:]) for each in choices] == list(enumerate(["17", "17", " 6", " 6"]))
    assert endpoint.text(prompt=ids[0]) == ANSWER
    parts = [{"role": "user", "content": [{"type": "text", "text": QUESTION}]}]
    assert endpoint.chat(parts, user="me", tools=[], logprobs=False, stop=None).choices[0].message.content == ANSWER


@pytest.mark.parametrize(
    "fields",
    [
        {"echo": True},
        {"logprobs": 0},
        {"best_of": 2},
        {"suffix": "!"},
        {"top_k": 3},
        {"temperature": 3},
        {"max_tokens": 0},
        {"logit_bias": {"99999": 1}},
        {"prompt": ""},
        {"prompt": [10**6]},
        {"prompt": "1+" * 500},
        {"messages": [*CHAT, {"role": "assistant", "content": "The"}]},
        {"messages": [{"role": "user", "content": [{"type": "image_url", "image_url": {"url": "a.png"}}]}]},
        {"messages": CHAT, "response_format": {"type": "json_object"}},
        {"messages": CHAT, "tools": [{"type": "function", "function": {"name": "add"}}]},
    ],
    ids=lambda fields: list(fields)[-1],
)
def test_what_cannot_be_honoured_is_refused_by_name(endpoint, fields):
    with pytest.raises(BadRequestError) as refusal:
        (endpoint.chat if "messages" in fields else endpoint.complete)(extra_body=fields, stream=True)
    assert refusal.value.param == list(fields)[-1]


def test_another_model_another_route_and_an_oversized_request_are_refused(endpoint):
    with pytest.raises(NotFoundError, match="is not served here"):
        endpoint.client.completions.create(model="another", prompt=QUESTION)
    with pytest.raises(NotFoundError, match="/v1/embeddings is not served"):
        endpoint.client.embeddings.create(model=endpoint.name, input=QUESTION)
    with pytest.raises(APIStatusError, match="larger than 69,632 bytes") as refusal:
        endpoint.complete("word " * 600_000)
    assert refusal.value.status_code == 413 and endpoint.text() == ANSWER
