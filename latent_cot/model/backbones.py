"""Which causal LMs can be wrapped, judged by what they do and never by their names."""

from typing import Any

import torch
from torch import nn
from transformers import (
    MODEL_FOR_CAUSAL_LM_MAPPING,
    AutoConfig,
    AutoModelForCausalLM,
    AutoModelForImageTextToText,
    PreTrainedConfig,
    PreTrainedModel,
)
from transformers.activations import NewGELUActivation

from ..errors import LatentCoTError
from ..portable.modeling_latent_cot import HUB_OPTIONS
from .weights import isolated_init

# Settings that change attention scores or logits in ways that the training engine does not repeat.
UNSUPPORTED_SETTINGS = ("attn_logit_softcapping", "final_logit_softcapping", "alibi", "add_cross_attention")
LOGIT_MULTIPLIERS = ("logit_scale", "logits_scaling", "lm_head_multiplier")
ORDINARY_LAYERS = {"full_attention", "sliding_attention"}


def unsupported(name: str, reason: str) -> LatentCoTError:
    """The error for a backbone that cannot be used."""
    return LatentCoTError(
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
    others = set(getattr(config, "layer_types", None) or ()) - ORDINARY_LAYERS
    if others:
        raise unsupported(config.model_type, f"it has {', '.join(sorted(others))} layers")


def text_config_of(config: PreTrainedConfig) -> PreTrainedConfig:
    """The checked config of a model, or of the text model inside a multimodal one."""
    text = config if config.is_encoder_decoder else config.get_text_config()
    check_config(text)
    if type(text).__module__.startswith("transformers_modules"):
        raise unsupported(text.model_type, "its code is not part of transformers, so no export of it would load")
    if type(text) not in MODEL_FOR_CAUSAL_LM_MAPPING:
        raise unsupported(config.model_type, f"transformers has no causal LM for {text.model_type} alone")
    return text


def load_config(source: str, **options: Any) -> PreTrainedConfig:
    """The config that `from_pretrained(source, **options)` would read."""
    names = (*HUB_OPTIONS, "gguf_file", "trust_remote_code")
    return AutoConfig.from_pretrained(source, **{name: options[name] for name in names if name in options})


def load_causal_lm(source: str, **options: Any) -> PreTrainedModel:
    """`from_pretrained`, by the auto class that knows the checkpoint."""
    config = load_config(source, **options)
    loader = AutoModelForCausalLM if type(config) in MODEL_FOR_CAUSAL_LM_MAPPING else AutoModelForImageTextToText
    model, info = loader.from_pretrained(source, output_loading_info=True, **options)
    text = text_model_of(model)
    used = {id(parameter) for parameter in text.parameters()}
    random = [name for name, value in model.named_parameters() if id(value) in used and name in info["missing_keys"]]
    if random:
        raise LatentCoTError(f"{source} lacks {random[0]} ({len(random)} tensors in all). Give a whole causal LM.")
    return model


def text_model_of(model: PreTrainedModel) -> PreTrainedModel:
    """A multimodal model's decoder and head, as a causal LM that shares their weights. Any other model as it is."""
    if not isinstance(model, PreTrainedModel) or model.config.get_text_config() is model.config:
        return model
    config = text_config_of(model.config)
    decoder = model.get_decoder()
    head = model.get_output_embeddings()
    config.tie_word_embeddings = head is not None and head.weight is decoder.get_input_embeddings().weight
    with isolated_init(), torch.device("meta"):
        text = AutoModelForCausalLM.from_config(config, attn_implementation=config._attn_implementation)
    if head is None or type(text.base_model) is not type(decoder):
        raise unsupported(type(model).__name__, "its text model cannot be taken out of it")
    setattr(text, text.base_model_prefix, decoder)
    text.set_output_embeddings(head)
    return text.train(model.training)


def check_backbone(backbone: PreTrainedModel) -> None:
    """Refuse a backbone that is more than a decoder with pluggable attention and a linear head."""
    name = type(backbone).__name__
    if not isinstance(backbone, PreTrainedModel):
        raise unsupported(name, "it is not a transformers model")
    text_config_of(backbone.config)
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
