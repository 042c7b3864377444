"""Tensors in, tensors out. Nothing here holds a parameter or waits for the device."""

from .cross_entropy import linear_cross_entropy
from .distillation import distillation_loss
from .prototype import cosine_loss, matching_scores, prototype_loss, psa_alpha
from .readout import readout_loss
from .sinkhorn_knopp import sinkhorn

__all__ = [
    "cosine_loss",
    "distillation_loss",
    "linear_cross_entropy",
    "matching_scores",
    "prototype_loss",
    "psa_alpha",
    "readout_loss",
    "sinkhorn",
]
