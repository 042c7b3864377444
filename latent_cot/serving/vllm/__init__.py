"""The vLLM plugin. A prompt ends in placeholders for the markers and the latents, and the model fills them in.

`hooks.py` holds all that relies on vLLM's private parts.
"""


def register() -> None:
    """The `vllm.general_plugins` entry point. It runs in each process of every vLLM, so it only tells vLLM names."""
    from vllm import ModelRegistry

    from ...model import LatentCoTForCausalLM
    from .settings import register_settings

    ModelRegistry.register_model(LatentCoTForCausalLM.__name__, f"{__name__}.model:LatentCoTModel")
    register_settings(LatentCoTForCausalLM.__name__)
