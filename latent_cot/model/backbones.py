"""Which causal LMs can be wrapped, judged by what they do and never by their names."""

from torch import nn
from transformers import PreTrainedConfig, PreTrainedModel
from transformers.activations import NewGELUActivation

# Settings that change attention scores or logits in ways that the training engine does not repeat.
UNSUPPORTED_SETTINGS = ("attn_logit_softcapping", "final_logit_softcapping", "alibi", "add_cross_attention")
LOGIT_MULTIPLIERS = ("logit_scale", "logits_scaling", "lm_head_multiplier")
ORDINARY_LAYERS = {"full_attention", "sliding_attention"}


def unsupported(name: str, reason: str) -> ValueError:
    """The error for a backbone that cannot be used."""
    return ValueError(
        f"{name} is not supported as a backbone: {reason}. Use a causal LM with ordinary attention, such as GPT-2, "
        "Llama, Mistral or Qwen."
    )


def check_config(config: PreTrainedConfig) -> None:
    """Refuse what the configuration alone shows to be unsupported."""
    if config.is_encoder_decoder:
        raise unsupported(config.model_type, "it is not a decoder-only model")
    if not getattr(config, "num_attention_heads", None):
        raise unsupported(config.model_type, "it has no attention layers of its own")
    for name in UNSUPPORTED_SETTINGS:
        if getattr(config, name, None):
            raise unsupported(config.model_type, f"it sets {name}")
    for name in LOGIT_MULTIPLIERS:
        if getattr(config, name, None) not in (None, 1):
            raise unsupported(config.model_type, f"it sets {name}")
    if others := set(getattr(config, "layer_types", None) or ()) - ORDINARY_LAYERS:
        raise unsupported(config.model_type, f"it has {', '.join(sorted(others))} layers")


def check_backbone(backbone: PreTrainedModel) -> None:
    """Refuse a backbone that is more than a decoder with pluggable attention and a linear head."""
    name = type(backbone).__name__
    if not isinstance(backbone, PreTrainedModel):
        raise unsupported(name, "it is not a transformers model (merge any adapters first)")
    check_config(backbone.config)
    head = backbone.get_output_embeddings()
    if not isinstance(head, nn.Linear) or set(backbone.children()) != {backbone.base_model, head}:
        raise unsupported(name, "it is not a decoder followed by one linear LM head")
    if not backbone.is_backend_compatible():
        raise unsupported(name, "its attention does not go through transformers' AttentionInterface")
    if backbone.get_input_embeddings().embedding_dim != backbone.config.hidden_size:
        raise unsupported(name, "its embeddings and its hidden states differ in width")


def fuse_activations(backbone: nn.Module) -> None:
    """Replace the tanh GELU that is spelled out in eight operations by the same function in one kernel."""
    for module in list(backbone.modules()):
        for name, child in module.named_children():
            if isinstance(child, NewGELUActivation):
                setattr(module, name, nn.GELU(approximate="tanh"))
