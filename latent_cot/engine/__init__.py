"""Runs a stock backbone over packed tokens.

The *trunk* is one row that holds a sequence for each example, end to end, with no padding. The *branch* continues
each example from the end of its question, a step at a time, and ends in a packed *tail*. Both read the same question
keys and values, so a question is computed once.
"""

from .branch import Branch
from .compiling import CompiledStep
from .layout import Fork, Packing, Targets, fork, pack, padded_ranges, targets
from .passes import TokenLoss, run_trunk
from .preparing import prepare_backbone

__all__ = [
    "Branch",
    "CompiledStep",
    "Fork",
    "Packing",
    "Targets",
    "TokenLoss",
    "fork",
    "pack",
    "padded_ranges",
    "prepare_backbone",
    "run_trunk",
    "targets",
]
