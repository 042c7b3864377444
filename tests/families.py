"""Small random models of many families, each with the settings that set its published checkpoints apart."""

import copy
from dataclasses import fields

import torch
from transformers import AutoConfig, AutoModelForCausalLM, AutoModelForImageTextToText, PreTrainedConfig
from transformers.models.auto.configuration_auto import CONFIG_MAPPING_NAMES

from tests.helpers import make_tokenizer

WINDOWS = {"layer_types": ["sliding_attention", "full_attention"] * 2}
# So low that a tiny model's logits feel it.
CAPPED = WINDOWS | {"final_logit_softcapping": 1.5}
MULTIPLIED = {"embedding_multiplier": 6.0, "logits_scaling": 4.0, "residual_multiplier": 0.5}
PACKED = {
    **dict.fromkeys(["gpt2", "gpt_neox", "opt", "llama", "mistral", "mixtral", "ministral3", "mistral3"], {}),
    **dict.fromkeys(["qwen2", "qwen3", "qwen3_moe", "qwen3_vl", "gemma", "gemma3", "gpt_oss", "cohere2"], {}),
    **dict.fromkeys(["olmo2", "olmo3", "smollm3", "phi", "phi3", "glm4", "glm4_moe", "exaone4", "gemma4"], {}),
    "gemma2": CAPPED | {"attn_logit_softcapping": 0.7},
    "gemma3_text": WINDOWS,
    "gemma3n_text": CAPPED,
    "gemma4_text": CAPPED | {"global_head_dim": 16},
    "gemma4_unified_text": CAPPED | {"global_head_dim": 16, "num_kv_shared_layers": 0},
    "granite": MULTIPLIED,
    "deepseek_v3": {"num_key_value_heads": 4},
    "llama4_text": {"floor_scale": 9},
}
PLAIN = {
    **dict.fromkeys(["qwen3_5", "qwen3_5_text", "qwen3_5_moe_text", "qwen3_next", "qwen4_text", "lfm3"], {}),
    **dict.fromkeys(["nemotron_h", "olmo_hybrid", "bloom", "falcon"], {}),
    "granitemoehybrid": MULTIPLIED | {"layer_types": ["linear_attention", "full_attention"] * 2},
    "lfm2": {"full_attn_idxs": [1, 3]},
    "falcon_h1": {"embedding_multiplier": 3.0, "lm_head_multiplier": 0.25},
    "mamba2": {"num_heads": 8},
}
SETTINGS = PACKED | PLAIN
PAD = 0  # the id by which the tests' tokenizer pads


def is_installed(family):
    return family in CONFIG_MAPPING_NAMES


def _sizes(scale):
    """By the names that any family may use. At a `scale` of 1, the width is 32."""
    return {
        **dict.fromkeys(["hidden_size", "out_hidden_size"], 32 * scale),
        **dict.fromkeys(["ffn_dim", "mamba_d_ssm"], 64 * scale),
        **dict.fromkeys(["vocab_size", "vocab_size_per_layer_input"], 320),
        **dict.fromkeys(["num_hidden_layers", "num_attention_heads", "num_heads", "linear_num_value_heads"], 4),
        **dict.fromkeys(["num_key_value_heads", "linear_num_key_heads", "indexer_n_heads", "num_kv_shared_layers"], 2),
        **dict.fromkeys(["head_dim", "linear_key_head_dim", "linear_value_head_dim", "indexer_head_dim"], 8 * scale),
        **dict.fromkeys(["qk_nope_head_dim", "v_head_dim", "mamba_head_dim", "query_pre_attn_scalar"], 8 * scale),
        **dict.fromkeys(["state_size", "ssm_state_size", "mamba_d_state", "mamba_n_heads", "mamba_num_heads"], 8),
        **dict.fromkeys(["hidden_size_per_layer_input", "hc_lowrank"], 8),
        **dict.fromkeys(["kv_lora_rank", "q_lora_rank", "chunk_size", "mamba_chunk_size"], 16),
        **dict.fromkeys(["num_experts", "num_local_experts", "n_routed_experts"], 4),
        **dict.fromkeys(["qk_rope_head_dim", "laurel_rank", "mm_tokens_per_image"], 4),
        **dict.fromkeys(["n_group", "n_groups", "topk_group", "first_k_dense_replace", "depth"], 1),
        **dict.fromkeys(["sliding_window", "attention_chunk_size"], 7),
        **dict.fromkeys(["initializer_range", "init_std"], 0.1),
        "num_experts_per_tok": 2,
    }


def small_config(family, scale=1, **overrides):
    default = AutoConfig.for_model(family)
    values = {item.name: vars(default).get(item.name) for item in fields(default)}
    settings = {name: size for name, size in _sizes(scale).items() if name in values or name in default.attribute_map}
    for name, value in values.items():
        if isinstance(value, PreTrainedConfig) and value.model_type:
            settings[name] = small_config(value.model_type, scale)
        elif "intermediate_size" in name:
            settings[name] = 96 * scale
        elif "drop" in name and isinstance(value, float):
            settings[name] = 0.0
        elif name.endswith(("_token_id", "_token_index")):
            settings[name] = PAD if name.startswith(("pad", "bos", "eos")) else 319
    return AutoConfig.for_model(family, **settings | SETTINGS.get(family, {}) | overrides)


def build(config):
    """With eager attention. Vectors of weights are perturbed, because ones and zeros hide faults."""
    is_text = config.get_text_config() is config
    torch.manual_seed(0)
    loader = AutoModelForCausalLM if is_text else AutoModelForImageTextToText
    model = loader.from_config(copy.deepcopy(config), attn_implementation="eager")
    for weight in model.parameters():
        if weight.ndim == 1:
            weight.data += 0.1 * torch.randn_like(weight)
    return model.eval()


def save(folder, family, **overrides):
    """A checkpoint as it would be published, with a tokenizer."""
    build(small_config(family, **overrides)).save_pretrained(folder)
    make_tokenizer().save_pretrained(folder)
    return str(folder)
