"""Turns a request into prompts, and a prompt into text, a piece at a time."""

import threading
from collections import Counter
from collections.abc import Callable
from typing import Any

import torch
from jinja2 import TemplateError
from torch import Tensor
from transformers import LogitsProcessor, LogitsProcessorList, PreTrainedTokenizerBase, StoppingCriteria
from transformers.generation import BaseStreamer

from ...files import JSONObject
from ...model import LatentCoTForCausalLM
from ...portable.position_limit import check_room
from ...portable.prompts import encode_text
from .protocol import ChatRequest, CompletionRequest, GenerationRequest, RequestError

# Below this, dividing by the temperature could overflow, and sampling is greedy anyway.
LOWEST_TEMPERATURE = 1e-5


class Completion(BaseStreamer):
    """One choice of a reply. It gets tokens, and passes on the text that no stop string can take back any more."""

    def __init__(
        self, tokenizer: PreTrainedTokenizerBase, eos_ids: list[int], stops: list[str], on_text: Callable[[str], None]
    ) -> None:
        self.tokenizer = tokenizer
        self.eos_ids = eos_ids
        self.stops = stops
        self.on_text = on_text
        self.has_seen_prompt = False
        self.tokens: list[int] = []
        self.text = ""  # what has been passed on
        self.has_stopped = False

    @property
    def finish_reason(self) -> str:
        """`length`, unless an EOS or a stop string has ended it."""
        return "stop" if self.has_stopped else "length"

    def _held_back(self, text: str) -> int:
        """How many of the last characters may yet become a stop string, or are half of a character."""
        whole = text.rstrip("\ufffd")
        begun = [
            size
            for stop in self.stops
            for size in range(1, min(len(stop), len(whole) + 1))
            if whole.endswith(stop[:size])
        ]
        return len(text) - len(whole) + max(begun, default=0)

    def _pass_on(self, is_last: bool) -> None:
        text = self.tokenizer.decode(self.tokens, skip_special_tokens=True, clean_up_tokenization_spaces=False)
        stops_at = [text.index(stop) for stop in self.stops if stop in text]
        if stops_at:
            self.has_stopped = True
            text = text[: min(stops_at)]
        elif not is_last:
            text = text[: len(text) - self._held_back(text)]
        if len(text) > len(self.text):
            self.on_text(text[len(self.text) :])
            self.text = text

    def put(self, value: Tensor) -> None:
        """The first call brings the prompt, and each later one a token."""
        if self.has_seen_prompt and not self.has_stopped:
            self.tokens.append(int(value))
            self.has_stopped = self.tokens[-1] in self.eos_ids
            self._pass_on(is_last=self.has_stopped)
        self.has_seen_prompt = True

    def end(self) -> None:
        """Pass on what was held back."""
        self._pass_on(is_last=True)


class _StopWhen(StoppingCriteria):
    def __init__(self, condition: Callable[[], bool]) -> None:
        self.condition = condition

    def __call__(self, input_ids: Tensor, scores: Tensor, **kwargs: Any) -> Tensor:
        return torch.full((len(input_ids),), self.condition(), device=input_ids.device)


class _Penalties(LogitsProcessor):
    """OpenAI's biases and penalties. Unlike transformers' own, the penalties are added, and count only the reply."""

    def __init__(self, request: GenerationRequest, completion: Completion) -> None:
        self.request = request
        self.completion = completion

    def __call__(self, input_ids: Tensor, scores: Tensor) -> Tensor:
        request = self.request
        changes = {int(token): bias for token, bias in request.logit_bias.items()}
        for token, count in Counter(self.completion.tokens).items():
            changes[token] = changes.get(token, 0.0) - count * request.frequency_penalty - request.presence_penalty
        tokens = torch.tensor(list(changes), dtype=torch.long, device=scores.device)
        return scores.index_add(1, tokens, scores.new_tensor([list(changes.values())]))


class Completer:
    """A model that writes one completion at a time. `prompts` may be called meanwhile, from any thread."""

    def __init__(self, model: LatentCoTForCausalLM, template_options: JSONObject) -> None:
        self.model = model
        self.tokenizer: PreTrainedTokenizerBase = model.tokenizer
        self.template_options = template_options
        self.vocab_size = model.get_input_embeddings().num_embeddings
        eos = model.generation_config.eos_token_id
        self.eos_ids = eos if isinstance(eos, list) else [eos]
        self._lock = threading.Lock()

    def _chat_ids(self, request: ChatRequest) -> list[int]:
        turns = [message.as_turn() for message in request.messages]
        if turns[-1]["role"] != "user":
            raise ValueError("The last message must be the user's. A begun reply cannot be continued after latents.")
        if not (self.tokenizer.chat_template or "chat_template" in self.template_options):
            return encode_text(self.tokenizer, "\n\n".join(turn["content"] for turn in turns), special=True)
        options = {"tokenize": False, "add_generation_prompt": True} | self.template_options
        return encode_text(self.tokenizer, self.tokenizer.apply_chat_template(turns, **options))

    def _completion_ids(self, request: CompletionRequest) -> list[list[int]]:
        prompt = request.prompt
        is_single = isinstance(prompt, str) or not prompt or isinstance(prompt[0], int)
        questions: list = [prompt] if is_single else list(prompt)
        if not all(question.strip() if isinstance(question, str) else question for question in questions):
            raise ValueError("A prompt is empty.")
        return [
            encode_text(self.tokenizer, each, special=True) if isinstance(each, str) else each for each in questions
        ]

    def _prompt(self, ids: list[int]) -> Tensor:
        if not all(0 <= token < self.vocab_size for token in ids):
            raise ValueError(f"Token ids must be between 0 and {self.vocab_size - 1}.")
        question = torch.tensor([ids], dtype=torch.long)
        prompt = self.model.build_prompts(question, torch.ones_like(question))["input_ids"]
        check_room(self.model.config, prompt.shape[1], self.model.config.num_latents)
        return prompt

    def prompts(self, request: GenerationRequest) -> list[Tensor]:
        """The request's whole prompts, each (1, length). Whatever can be refused is refused here."""
        if any(int(token) >= self.vocab_size for token in request.logit_bias):
            raise RequestError(f"logit_bias takes token ids below {self.vocab_size}.", "logit_bias")
        try:
            if isinstance(request, ChatRequest):
                return [self._prompt(self._chat_ids(request))]
            assert isinstance(request, CompletionRequest)
            return [self._prompt(ids) for ids in self._completion_ids(request)]
        except (ValueError, TemplateError) as error:
            raise RequestError(str(error), "messages" if isinstance(request, ChatRequest) else "prompt") from error

    def complete(
        self,
        prompt: Tensor,
        request: GenerationRequest,
        seed: int | None,
        on_text: Callable[[str], None],
        is_abandoned: Callable[[], bool],
    ) -> Completion:
        """Write one completion. `on_text` gets each piece, and `is_abandoned` ends it early."""
        completion = Completion(self.tokenizer, self.eos_ids, request.stop_strings, on_text)
        options: JSONObject = {"max_new_tokens": getattr(request, "max_completion_tokens", None) or request.max_tokens}
        if request.temperature >= LOWEST_TEMPERATURE:
            options |= {"do_sample": True, "temperature": request.temperature, "top_p": request.top_p, "top_k": 0}
        with self._lock:
            if seed is None:
                torch.seed()
            else:
                torch.manual_seed(seed)
            self.model.generate_latent(
                prompt,
                torch.ones_like(prompt),
                streamer=completion,
                logits_processor=LogitsProcessorList([_Penalties(request, completion)]),
                stopping_criteria=[_StopWhen(lambda: completion.has_stopped or is_abandoned())],
                **options,
            )
        return completion
