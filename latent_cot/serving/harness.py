"""The model `latent_cot` of lm-evaluation-harness. Importing this registers it."""

from os.path import commonprefix
from typing import Any

from lm_eval.api.registry import register_model
from lm_eval.models.huggingface import HFLM
from tqdm import tqdm

from ..errors import LatentCoTError
from ..model import LatentCoTForCausalLM
from ..model.generation_config import config_for_tools
from ..model.scoring import answer_log_probs
from ..portable.prompts import plain_ids
from ..storage.model_loading import export_config

# What a method writes between its forced prefix and the answer itself.
LEAD_INS = {"coconut": "### ", "colar": "Answer:", "latent_sft": "\\boxed{"}


@register_model("latent_cot")
class LatentCoTLM(HFLM):
    """`HFLM`, with its arguments, for a model that answers and scores after its latents."""

    def __init__(self, pretrained: Any, device: str | None = None, **kwargs: Any) -> None:
        if isinstance(pretrained, str):
            export_config(pretrained, **{name: kwargs[name] for name in ("revision", "subfolder") if name in kwargs})
        elif not isinstance(pretrained, LatentCoTForCausalLM):
            raise LatentCoTError("pretrained must name an export, or be a model from latent_cot.load_model().")
        elif tokenizer := pretrained.tokenizer or pretrained.stored_tokenizer:
            kwargs.setdefault("tokenizer", tokenizer)
        if str(kwargs.get("batch_size", "")).startswith("auto"):
            raise LatentCoTError("batch_size=auto measures a pass without latents. Give a number.")
        # The library's own code runs, whatever code came with the export.
        # The harness asks for CUDA by default, and takes the CPU when that is `cuda:0` and there is none.
        super().__init__(pretrained, device=device or "cuda:0", **kwargs | {"trust_remote_code": False})

    @property
    def max_length(self) -> int:
        """The harness would cut a long question short. The model refuses it instead, unless `max_length` is given."""
        return self._max_length or 2**31

    def _model_generate(self, *args: Any, **kwargs: Any) -> Any:
        stored, self.model.generation_config = (
            self.model.generation_config,
            config_for_tools(self.model.generation_config),
        )
        try:
            return super()._model_generate(*args, **kwargs)
        finally:
            self.model.generation_config = stored

    def _answer(self, continuation: str) -> tuple[list[int], int]:
        """A choice's tokens as the model writes an answer, and how many of them only lead up to it."""
        forced, lead = self.model.config.answer_prefix_ids or [], LEAD_INS.get(self.model.config.method, " ")
        prefix, text = self.tokenizer.decode(forced, clean_up_tokenization_spaces=False), lead + continuation.lstrip()
        ids, bare = (plain_ids(self.tokenizer, prefix + part) for part in (text, lead.rstrip()))
        if ids[: len(forced)] != forced:
            ids, bare = (forced + plain_ids(self.tokenizer, part) for part in (text, lead.rstrip()))
        return ids, max(len(commonprefix([ids, bare])), len(forced))

    def loglikelihood(self, requests: list[Any], disable_tqdm: bool = False) -> list[tuple[float, bool]]:
        """Each continuation's log-probability as the answer to its context, and whether it is the greedy answer."""
        if self.model.config.method == "cot_sft":
            raise LatentCoTError("A cot_sft model writes a chain before it answers. Use a generate_until task.")
        results: list[tuple[float, bool]] = []
        for start in tqdm(range(0, len(requests), self.batch_size), "Scoring after latents", disable=disable_tqdm):
            pairs = [request.args for request in requests[start : start + self.batch_size]]
            ids, mask = self.tok_batch_encode([context.rstrip() for context, _ in pairs])
            answers = [self._answer(continuation) for _, continuation in pairs]
            scores = answer_log_probs(self.model, ids, mask, [tokens for tokens, _ in answers])
            for pair, (_, skipped), (log_probs, greedy) in zip(pairs, answers, scores, strict=True):
                results.append((float(log_probs[skipped:].sum()), bool(greedy[skipped:].all())))
                self.cache_hook.add_partial("loglikelihood", pair, results[-1])
        return results

    def loglikelihood_rolling(self, *args: Any, **kwargs: Any) -> Any:
        raise LatentCoTError("Perplexity has no question for latents to follow. Use --model hf for this task.")
