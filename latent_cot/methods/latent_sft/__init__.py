"""Latent-SFT: an encoder turns chains into mixtures of token embeddings, and the model learns to predict those."""

from .config import LatentSFTConfig
from .trainer import LatentSFTTrainer

__all__ = ["LatentSFTConfig", "LatentSFTTrainer"]
