"""CoLaR's reinforcement stage: a supervised model thinks several times about a question, and learns from the best."""

from .grpo_config import CoLaRGRPOConfig
from .grpo_trainer import CoLaRGRPOTrainer

__all__ = ["CoLaRGRPOConfig", "CoLaRGRPOTrainer"]
