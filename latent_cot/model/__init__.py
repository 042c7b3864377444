"""The model as the library builds, adapts and saves it. Importing this registers it with the auto classes."""

from transformers import AutoConfig, AutoModel, AutoModelForCausalLM

from ..portable import LatentCoTConfig
from .modeling import LatentCoTForCausalLM

AutoConfig.register(LatentCoTConfig.model_type, LatentCoTConfig)
AutoModel.register(LatentCoTConfig, LatentCoTForCausalLM)
AutoModelForCausalLM.register(LatentCoTConfig, LatentCoTForCausalLM)

__all__ = ["LatentCoTConfig", "LatentCoTForCausalLM"]
