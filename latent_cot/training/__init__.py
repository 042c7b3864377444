"""The trainer that every method builds on."""

from .batches import Batch, Counts, Loss, Outputs, Terms, token_mean
from .module import TrainingModule
from .trainer import LatentCoTTrainer
from .training_config import POSITIVE, LatentCoTTrainingConfig, setting

__all__ = [
    "POSITIVE",
    "Batch",
    "Counts",
    "LatentCoTTrainer",
    "LatentCoTTrainingConfig",
    "Loss",
    "Outputs",
    "Terms",
    "TrainingModule",
    "setting",
    "token_mean",
]
