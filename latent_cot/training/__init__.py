"""The trainer that every method builds on."""

from .config import POSITIVE, LatentCoTTrainingConfig, setting
from .module import Batch, Outputs, TrainingModule
from .trainer import Counts, LatentCoTTrainer, token_mean

__all__ = [
    "POSITIVE",
    "Batch",
    "Counts",
    "LatentCoTTrainer",
    "LatentCoTTrainingConfig",
    "Outputs",
    "TrainingModule",
    "setting",
    "token_mean",
]
