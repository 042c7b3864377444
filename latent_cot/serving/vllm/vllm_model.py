"""An export as a vLLM model: vLLM's own backbone, with markers and latents put in place of their placeholders."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn
from transformers.models.auto.modeling_auto import MODEL_FOR_CAUSAL_LM_MAPPING_NAMES
from vllm.config import VllmConfig
from vllm.forward_context import get_forward_context
from vllm.model_executor.layers.attention import Attention
from vllm.model_executor.models.utils import AutoWeightsLoader, init_vllm_registered_model, maybe_prefix
from vllm.sequence import IntermediateTensors

from ...errors import LatentCoTError
from ...portable.feedback import build_feedback
from .requests import BOT, EOT, LATENT, PLACEHOLDERS


class PaddedAttention(nn.Module):
    """Attention whose heads are too narrow for the backend. Zeros at their ends change no product."""

    def __init__(self, narrow: Attention, size: int, engine: VllmConfig) -> None:
        super().__init__()
        self.own = narrow.head_size
        self.size = size
        del engine.compilation_config.static_forward_context[narrow.layer_name]
        shape = (narrow.num_heads, size, narrow.impl.scale, narrow.num_kv_heads)
        self.wide = Attention(*shape, cache_config=engine.cache_config, prefix=narrow.layer_name)

    def forward(self, *inputs: Tensor) -> Tensor:
        padded = (nn.functional.pad(part.unflatten(-1, (-1, self.own)), (0, self.size - self.own)) for part in inputs)
        return (
            self.wide(*(part.flatten(-2) for part in padded))
            .unflatten(-1, (-1, self.size))[..., : self.own]
            .flatten(-2)
        )


def pad_narrow_heads(backbone: nn.Module, engine: VllmConfig) -> None:
    """Widen each attention layer to the next head size that its backend has."""
    for name, layer in list(backbone.named_modules()):
        sizes = layer.attn_backend.get_supported_head_sizes() if isinstance(layer, Attention) else []
        if sizes and layer.head_size not in sizes and layer.head_size < max(sizes):
            size = min(size for size in sizes if size > layer.head_size)
            backbone.set_submodule(name, PaddedAttention(layer, size, engine))


class LatentCoTModel(nn.Module):
    """Keeps the last state of each chunk in a row of `states`, that of the chunk's last cache block.

    The scheduler starts a chunk at every latent, whose input therefore comes from the block of the position before.
    No request needs a name here, and a preempted one computes its states again as it computes its keys.
    """

    def __init__(self, *, vllm_config: VllmConfig, prefix: str = "") -> None:
        super().__init__()
        self.config = vllm_config.model_config.hf_config
        self.cache_config = vllm_config.cache_config
        text = self.config.text_config
        self.backbone = init_vllm_registered_model(
            vllm_config,
            prefix=maybe_prefix(prefix, "backbone"),
            hf_config=text,
            architectures=[MODEL_FOR_CAUSAL_LM_MAPPING_NAMES[text.model_type]],
        )
        pad_narrow_heads(self.backbone, vllm_config)
        self.projector = build_feedback(self.config)
        if vllm_config.model_config.dtype == torch.float16:
            # As transformers does.
            self.projector.float()
        self.markers = nn.Embedding(2, text.hidden_size) if self.config.use_markers else None
        self.vocab_size = text.vocab_size
        self.states = torch.empty(0)

    def embed_input_ids(self, input_ids: Tensor) -> Tensor:
        """(T, D) for ids (T,). A latent's row is not yet its own."""
        embeds = self.backbone.embed_input_ids(input_ids.clamp(max=self.vocab_size - 1))
        for which in (BOT, EOT) if self.markers is not None else ():
            embeds = torch.where((input_ids == self.vocab_size + which)[:, None], self.markers.weight[which], embeds)  # type: ignore[union-attr]
        return embeds

    def forward(
        self,
        input_ids: Tensor,
        positions: Tensor,
        intermediate_tensors: IntermediateTensors | None = None,
        **kwargs: Any,
    ) -> Tensor:
        """The last hidden states (T, D) of the chunks of several requests, laid end to end."""
        embeds = self.embed_input_ids(input_ids)
        metadata = get_forward_context().attn_metadata
        if not metadata:
            # vLLM is measuring memory.
            return self.backbone(None, positions, intermediate_tensors, embeds)
        layout = next(iter(metadata.values()))
        if not hasattr(layout, "block_table"):
            raise LatentCoTError("Latents need an attention backend with a block table, such as FLASH_ATTN.")
        if len(self.states) != self.cache_config.num_gpu_blocks:
            self.states = embeds.new_zeros(self.cache_config.num_gpu_blocks, embeds.shape[1])
        # The first and the last position of each chunk.
        first = layout.query_start_loc[:-1].long()
        last = layout.query_start_loc[1:].long() - 1

        def blocks(places: Tensor) -> Tensor:
            return layout.block_table.gather(1, places.clamp(min=0)[:, None] // self.cache_config.block_size)[:, 0]

        thinking = input_ids[first] == self.vocab_size + LATENT
        before = self.states[blocks(positions[first] - 1)[thinking]]
        embeds[first[thinking]] = self.projector(before, self.backbone)
        states = self.backbone(None, positions, intermediate_tensors, embeds)
        self.states[blocks(positions[last])] = states[last]
        return states

    def compute_logits(self, hidden_states: Tensor) -> Tensor:
        """(M, vocabulary + 3). A placeholder is never written."""
        return nn.functional.pad(self.backbone.compute_logits(hidden_states), (0, PLACEHOLDERS), value=-torch.inf)

    def load_weights(self, weights: Iterable[tuple[str, Tensor]]) -> set[str]:
        """An export's tensors have the names of this module's own."""
        return AutoWeightsLoader(self).load_weights(weights)
