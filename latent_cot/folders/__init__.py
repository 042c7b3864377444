"""Which files in a folder are ours, and how they are replaced. Nothing here knows what a model is."""

from .run_folder import Run

__all__ = ["Run"]
