"""One file for each method: its config, its training-only heads and its trainer."""

from ..training import LatentCoTTrainer
from .codi import CODIConfig, CODITrainer
from .pmps import PMPSConfig, PMPSTrainer

METHODS: dict[str, type[LatentCoTTrainer]] = {
    "pmps": PMPSTrainer,
    "codi": CODITrainer,
}

__all__ = ["METHODS", "CODIConfig", "CODITrainer", "PMPSConfig", "PMPSTrainer"]
