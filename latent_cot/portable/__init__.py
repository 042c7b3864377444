"""The code that travels with every export: inference alone, in flat files that import only torch and transformers."""

from .configuration_latent_cot import LatentCoTConfig
from .modeling_latent_cot import LatentCoTForCausalLM as PortableModel

# With an auto class set, `save_pretrained` copies these files beside the weights.
LatentCoTConfig.register_for_auto_class()
PortableModel.register_for_auto_class("AutoModelForCausalLM")

__all__ = ["LatentCoTConfig", "PortableModel"]
