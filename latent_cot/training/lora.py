"""Puts peft's adapters into a backbone, in place."""

import copy

from peft import PeftConfig, inject_adapter_in_model
from torch import nn
from transformers import PreTrainedModel
from transformers.pytorch_utils import Conv1D

from ..errors import LatentCoTError
from ..model.weights import is_adapter_layer


def has_adapters(model: nn.Module) -> bool:
    """Whether peft has been at this model."""
    return any(map(is_adapter_layer, model.modules()))


def add_adapters(backbone: PreTrainedModel, peft_config: PeftConfig) -> None:
    """Freeze the backbone and adapt it. Without `target_modules`, every attention and MLP projection is adapted."""
    if has_adapters(backbone):
        raise LatentCoTError("This model already has adapters. Leave peft_config out to go on training them.")
    if peft_config.is_prompt_learning:
        raise LatentCoTError("Prompt learning cannot be merged into an export. Use a LoraConfig.")
    for name in ("modules_to_save", "trainable_token_indices", "target_parameters"):
        if getattr(peft_config, name, None):
            raise LatentCoTError(
                f"peft_config.{name} is not supported. The projector and the markers always train; to train more of "
                "the backbone, leave peft_config out."
            )
    peft_config = copy.deepcopy(peft_config)
    peft_config.target_modules = peft_config.target_modules or "all-linear"
    if hasattr(peft_config, "fan_in_fan_out"):
        peft_config.fan_in_fan_out = any(isinstance(module, Conv1D) for module in backbone.modules())
    inject_adapter_in_model(peft_config, backbone)
    if is_adapter_layer(backbone.get_input_embeddings()) or is_adapter_layer(backbone.get_output_embeddings()):
        raise LatentCoTError("Adapters on the embeddings or the LM head are not supported. Change target_modules.")
