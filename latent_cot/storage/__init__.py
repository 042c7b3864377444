"""What is stored: a run's folder, its checkpoints and its export. Nothing here knows a trainer."""

from .checkpoint import Checkpoint
from .export import export
from .model_loading import load_model
from .run import Run

__all__ = ["Checkpoint", "Run", "export", "load_model"]
