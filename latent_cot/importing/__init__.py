"""Checkpoints of the released CODI, SIM-CoT, Coconut and LOTUS code, as latent-cot models."""

from .converting import import_checkpoint

__all__ = ["import_checkpoint"]
