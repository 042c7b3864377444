"""What the latents hold, and whether they matter."""

from .collapse import collapse_statistics
from .inspection import inspect_model
from .interventions import intervene
from .prototypes import prototype_internals
from .readouts import read_out, recovered_share
from .report import write_report

__all__ = [
    "collapse_statistics",
    "inspect_model",
    "intervene",
    "prototype_internals",
    "read_out",
    "recovered_share",
    "write_report",
]
