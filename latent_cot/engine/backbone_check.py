"""Puts a backbone on the engine, or refuses it."""

import copy

import torch
from accelerate.utils import send_to_device
from transformers import AutoModelForCausalLM, PreTrainedModel

from ..model.backbones import unsupported
from ..model.weights import is_partitioned, isolated_init
from ..portable.views import eval_view
from .attention import IMPLEMENTATION
from .layout import pack
from .passes import run_trunk


@torch.no_grad()
def _check_packing(backbone: PreTrainedModel) -> None:
    """A sequence must give the same logits second in a packed row as alone in the backbone's own forward pass."""
    # Some backbones warn when they see their pad token.
    ids = [token for token in range(5) if token != getattr(backbone.config, "pad_token_id", None)]
    trunk = send_to_device(pack([ids[::-1] + ids[:1], ids]), backbone.device)
    alone = trunk["ids"][None, -len(ids) :]
    expected = backbone(input_ids=alone, attention_mask=torch.ones_like(alone), use_cache=False).logits[0].float()
    try:
        packed = backbone.get_output_embeddings()(run_trunk(backbone, trunk))[-len(ids) :].float()
    except (AttributeError, RuntimeError, TypeError) as error:
        raise unsupported(type(backbone).__name__, f"it cannot run packed sequences ({error})") from error
    tolerance = max(16 * torch.finfo(backbone.dtype).eps, 1e-2)
    if (packed - expected).norm() > tolerance * expected.norm():
        raise unsupported(type(backbone).__name__, "its packed sequences differ from its own forward pass")


def _miniature(backbone: PreTrainedModel) -> PreTrainedModel:
    """A random model of the same class, with two layers, a small vocabulary and narrow MLPs."""
    config = copy.deepcopy(backbone.config)
    mlp_sizes = [name for name, size in vars(config).items() if "intermediate_size" in name and type(size) is int]
    config.update(dict.fromkeys(mlp_sizes, 64))
    config.update({"vocab_size": 16, "pad_token_id": None, "num_hidden_layers": min(config.num_hidden_layers, 2)})
    layer_types = getattr(config, "layer_types", None)
    if layer_types:
        first = layer_types[0]
        second = next((kind for kind in layer_types if kind != first), first)
        config.layer_types = [first, second][: len(layer_types)]
    vars(config).pop("quantization_config", None)
    return AutoModelForCausalLM.from_config(config, dtype=torch.float32)


def prepare_backbone(backbone: PreTrainedModel) -> None:
    """Route the backbone's attention through the engine, and check that this changes nothing."""
    backbone.set_attn_implementation(IMPLEMENTATION)
    with isolated_init():
        # Weights that are only shapes, or that ZeRO-3 has partitioned, cannot run.
        can_run = backbone.device.type != "meta" and not is_partitioned(backbone)
        _check_packing(eval_view(backbone if can_run else _miniature(backbone)))
