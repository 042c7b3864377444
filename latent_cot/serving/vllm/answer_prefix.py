"""Forces the answer's prefix. In the prompt it would save some steps, and be missing from the reply."""

from collections.abc import Callable

import torch
from torch import Tensor
from vllm import SamplingParams
from vllm.config import VllmConfig
from vllm.v1.sample.logits_processor import AdapterLogitsProcessor

from .requests import wants_latents


class AnswerPrefix(AdapterLogitsProcessor):
    """As in `generate_latent`, the prefix leaves room for one token of the model's own."""

    def __init__(self, vllm_config: VllmConfig, device: torch.device, is_pin_memory: bool) -> None:
        super().__init__(vllm_config, device, is_pin_memory)
        self.prefix = vllm_config.model_config.hf_config.answer_prefix_ids or []

    def is_argmax_invariant(self) -> bool:
        """Greedy decoding needs this processor too."""
        return False

    def new_req_logits_processor(self, params: SamplingParams) -> Callable[[list[int], Tensor], Tensor] | None:
        """What changes one request's logits, given the tokens that it has written."""
        forced = self.prefix[: params.max_tokens - 1]

        def force(written: list[int], logits: Tensor) -> Tensor:
            if len(written) < len(forced):
                logits.fill_(-torch.inf)[forced[len(written)]] = 0
            return logits

        return force if forced and wants_latents(params) else None
