"""Puts peft's adapters into a backbone, in place."""

import copy
from dataclasses import replace

from peft import PeftConfig, inject_adapter_in_model
from torch import nn
from transformers import AutoModelForCausalLM, PreTrainedModel
from transformers.pytorch_utils import Conv1D

from ..errors import LatentCoTError
from ..model.weights import is_adapter_layer


def has_adapters(model: nn.Module) -> bool:
    """Whether peft has been at this model."""
    return any(map(is_adapter_layer, model.modules()))


def remove_adapters(model: nn.Module, merge: bool) -> None:
    """Leave a plain model whose weights all train, with or without what the adapters have learned."""
    for name, layer in [(name, module) for name, module in model.named_modules() if is_adapter_layer(module)]:
        if merge:
            layer.merge()
        model.set_submodule(name, layer.get_base_layer())
    for module in model.modules():
        vars(module).pop("peft_config", None)
    model.requires_grad_()


def plain_copy(backbone: PreTrainedModel) -> PreTrainedModel:
    """A trainable copy of a backbone as it was loaded, without its adapters."""
    if any(hasattr(parameter, "ds_id") for parameter in backbone.parameters()):
        # Weights that ZeRO-3 has partitioned cannot be copied, but they came from somewhere.
        return AutoModelForCausalLM.from_pretrained(backbone.name_or_path, dtype=backbone.dtype)
    twin = copy.deepcopy(backbone)
    remove_adapters(twin, merge=False)
    return twin


def add_adapters(backbone: PreTrainedModel, peft_config: PeftConfig, with_embeddings: bool = False) -> None:
    """Freeze the backbone and adapt it. Without `target_modules`, every attention and MLP projection is adapted.

    `with_embeddings` adapts the input embeddings too, which suits a backbone that has no LM head.
    """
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
    if with_embeddings:
        name = next(name for name, module in backbone.named_modules() if module is backbone.get_input_embeddings())
        # Under the same name, so that both sets are active together.
        del backbone.peft_config
        trained = [parameter for parameter in backbone.parameters() if parameter.requires_grad]
        inject_adapter_in_model(replace(peft_config, target_modules=[name], fan_in_fan_out=False), backbone)
        for parameter in trained:
            parameter.requires_grad_()
    elif is_adapter_layer(backbone.get_input_embeddings()) or is_adapter_layer(backbone.get_output_embeddings()):
        raise LatentCoTError("Adapters on the embeddings or the LM head are not supported. Change target_modules.")
