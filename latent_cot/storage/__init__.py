"""What is stored: a run's folder, its checkpoints and its export. Nothing here knows a trainer."""

from ..folders.run_folder import Run
from ..model.exporting import export
from .checkpoint import Checkpoint
from .model_loading import load_model

__all__ = ["Checkpoint", "Run", "export", "load_model"]
