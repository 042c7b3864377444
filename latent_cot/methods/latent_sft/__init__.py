"""Latent-SFT: an encoder turns chains into mixtures of token embeddings, and the model learns to predict those."""

from .shared_settings import LatentSFTConfig
from .stage2 import LatentSFTTrainer

__all__ = ["LatentSFTConfig", "LatentSFTTrainer"]
