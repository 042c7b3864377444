"""What travels with an exported model. These files import only torch, transformers and each other."""

from transformers import AutoConfig, AutoModel, AutoModelForCausalLM

from .configuration_latent_cot import LatentCoTConfig
from .modeling_latent_cot import LatentCoTForCausalLM

AutoConfig.register(LatentCoTConfig.model_type, LatentCoTConfig)
AutoModel.register(LatentCoTConfig, LatentCoTForCausalLM)
AutoModelForCausalLM.register(LatentCoTConfig, LatentCoTForCausalLM)

# With an auto class set, `save_pretrained` copies these files beside the weights.
LatentCoTConfig.register_for_auto_class()
LatentCoTForCausalLM.register_for_auto_class("AutoModelForCausalLM")

__all__ = ["LatentCoTConfig", "LatentCoTForCausalLM"]
