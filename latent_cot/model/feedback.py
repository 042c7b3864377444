"""How the state at one position becomes the input at the next.

Each module maps states (batch, D) to input embeddings (batch, D). It is handed the backbone on each call rather than
holding it, so that the backbone's weights are stored once.
"""

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel

from .configuration_latent_cot import LatentCoTConfig


class Projector(nn.Module):
    """Linear, GELU, Linear, LayerNorm: the latent projector of PMPS, CODI and SIM-CoT."""

    def __init__(self, config: LatentCoTConfig) -> None:
        super().__init__()
        inner = config.projector_hidden_size or config.hidden_size
        self.up = nn.Linear(config.hidden_size, inner)
        self.down = nn.Linear(inner, config.hidden_size)
        self.norm = nn.LayerNorm(config.hidden_size)

    def forward(self, state: Tensor, backbone: PreTrainedModel) -> Tensor:
        inner = nn.functional.gelu(self.up(state.to(self.up.weight.dtype)))
        return self.norm(self.down(inner)).to(state.dtype)


class Identity(nn.Module):
    """The state itself, as in Coconut."""

    def __init__(self, config: LatentCoTConfig) -> None:
        super().__init__()

    def forward(self, state: Tensor, backbone: PreTrainedModel) -> Tensor:
        return state


FEEDBACK = {"projector": Projector, "identity": Identity}


def build_feedback(config: LatentCoTConfig) -> nn.Module:
    """The module that `config.feedback` names."""
    if config.feedback not in FEEDBACK:
        raise ValueError(f"Unknown feedback {config.feedback!r}. Choose from {', '.join(FEEDBACK)}.")
    return FEEDBACK[config.feedback](config)
