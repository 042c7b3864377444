"""The model `latent_cot` of lm-evaluation-harness. Importing this registers it."""

from typing import Any, NoReturn

from lm_eval.api.instance import Instance
from lm_eval.api.registry import register_model
from lm_eval.models.huggingface import HFLM
from torch import Tensor
from tqdm import tqdm

from ..errors import LatentCoTError
from ..model import LatentCoTForCausalLM
from ..model.generation_config import config_for_tools
from ..model.scoring import answer_log_probs
from ..portable.prompts import PromptFormat
from ..storage.model_loading import export_config


@register_model("latent_cot")
class LatentCoTLM(HFLM):
    """`HFLM`, with its arguments, for a model that answers and scores after its latents."""

    def __init__(self, pretrained: str | LatentCoTForCausalLM, device: str | None = None, **kwargs: Any) -> None:
        if isinstance(pretrained, str):
            export_config(pretrained, **{name: kwargs[name] for name in ("revision", "subfolder") if name in kwargs})
        elif not isinstance(pretrained, LatentCoTForCausalLM):
            raise LatentCoTError("pretrained must name an export, or be a model from latent_cot.load_model().")
        else:
            kwargs.setdefault("tokenizer", pretrained.tokenizer or pretrained.stored_tokenizer)
        if str(kwargs.get("batch_size", "")).startswith("auto"):
            raise LatentCoTError("batch_size=auto measures a pass without latents. Give a number.")
        # The library's own code runs, whatever code came with the export.
        # The harness asks for CUDA by default, and takes the CPU when that is `cuda:0` and there is none.
        super().__init__(pretrained, device=device or "cuda:0", **kwargs | {"trust_remote_code": False})

    @property
    def max_length(self) -> int:
        """The harness would cut a long question short. The model refuses it instead, unless `max_length` is given."""
        return self._max_length or 2**31

    def _model_generate(self, *args: Any, **kwargs: Any) -> Tensor:
        stored = self.model.generation_config
        self.model.generation_config = config_for_tools(stored)
        try:
            return super()._model_generate(*args, **kwargs)
        finally:
            self.model.generation_config = stored

    def tok_batch_encode(self, strings: list[str], *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        """An empty context asks what the model says unprompted. As in the harness, it is then one special token."""
        unprompted = self.tokenizer.decode([self.prefix_token_id])
        return super().tok_batch_encode([text if text.strip() else unprompted for text in strings], *args, **kwargs)

    def loglikelihood(self, requests: list[Instance], disable_tqdm: bool = False) -> list[tuple[float, bool]]:
        """Each continuation's log-probability as the answer to its context, and whether it is the greedy answer."""
        if self.model.config.writes_chain:
            raise LatentCoTError("This model writes a chain before it answers. Use a generate_until task.")
        prompt = PromptFormat.from_config(self.model.config)
        results: list[tuple[float, bool]] = []
        for start in tqdm(range(0, len(requests), self.batch_size), "Scoring after latents", disable=disable_tqdm):
            pairs = [request.args for request in requests[start : start + self.batch_size]]
            ids, mask = self.tok_batch_encode([context.rstrip() for context, _ in pairs])
            answers = [prompt.begin_answer(self.tokenizer, continuation.lstrip()) for _, continuation in pairs]
            scores = answer_log_probs(self.model, ids, mask, [tokens for tokens, _ in answers])
            for pair, (_, lead_in), (log_probs, is_greedy) in zip(pairs, answers, scores, strict=True):
                results.append((float(log_probs[lead_in:].sum()), bool(is_greedy[lead_in:].all())))
                self.cache_hook.add_partial("loglikelihood", pair, results[-1])
        return results

    def loglikelihood_rolling(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Refused."""
        raise LatentCoTError("Perplexity has no question for latents to follow. Use --model hf for this task.")
