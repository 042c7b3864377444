"""CoLaR's reinforcement stage: a supervised model thinks several times about a question, and learns from the best."""

from .config import CoLaRGRPOConfig
from .trainer import CoLaRGRPOTrainer

__all__ = ["CoLaRGRPOConfig", "CoLaRGRPOTrainer"]
