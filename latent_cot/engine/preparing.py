"""Puts a backbone on the engine, or refuses it."""

import copy

import torch
from torch import Tensor
from transformers import AutoModelForCausalLM, PreTrainedModel

from ..model.backbones import unsupported
from ..model.weights import aside, is_partitioned
from ..portable.context import private_view
from .attention import IMPLEMENTATION
from .layout import pack
from .passes import run_trunk


@torch.no_grad()
def _check_packing(backbone: PreTrainedModel) -> None:
    """A sequence must give the same logits second in a packed row as alone in the backbone's own forward pass."""
    # Some backbones warn when they see their pad token.
    device, ids = (
        backbone.device,
        [token for token in range(5) if token != getattr(backbone.config, "pad_token_id", None)],
    )
    trunk = pack([ids[::-1] + ids[:1], ids])
    trunk.update({key: value.to(device) for key, value in trunk.items() if isinstance(value, Tensor)})  # type: ignore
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
    config.update(
        {name: 64 for name, size in vars(config).items() if "intermediate_size" in name and type(size) is int}
    )
    config.update({"vocab_size": 16, "pad_token_id": None, "num_hidden_layers": min(config.num_hidden_layers, 2)})
    if kinds := getattr(config, "layer_types", None):
        config.layer_types = [kinds[0], next((kind for kind in kinds if kind != kinds[0]), kinds[0])][: len(kinds)]
    vars(config).pop("quantization_config", None)
    return AutoModelForCausalLM.from_config(config, dtype=torch.float32)


def prepare_backbone(backbone: PreTrainedModel) -> None:
    """Route the backbone's attention through the engine, and check that this changes nothing."""
    backbone.set_attn_implementation(IMPLEMENTATION)
    with aside():
        # Weights that are only shapes, or that ZeRO-3 has partitioned, cannot run.
        runs = backbone.device.type != "meta" and not is_partitioned(backbone)
        _check_packing(private_view(backbone if runs else _miniature(backbone)))
