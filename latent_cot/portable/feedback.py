"""How the state at one position becomes the input at the next.

Each module maps states (batch, D) to input embeddings (batch, D). Only `Mixture` needs the backbone. It is handed it on
each call rather than holding it, so that the backbone's weights are stored once.
"""

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel

from .backbone import token_logits
from .configuration_latent_cot import LatentCoTConfig


class Projector(nn.Module):
    """Linear, GELU, Linear, LayerNorm: the latent projector of PMPS, CODI and SIM-CoT."""

    def __init__(self, config: LatentCoTConfig) -> None:
        super().__init__()
        inner = config.projector_hidden_size or config.hidden_size
        self.up = nn.Linear(config.hidden_size, inner)
        self.down = nn.Linear(inner, config.hidden_size)
        self.norm = nn.LayerNorm(config.hidden_size)

    def forward(self, state: Tensor, backbone: PreTrainedModel | None = None) -> Tensor:
        inner = nn.functional.gelu(self.up(state.to(self.up.weight.dtype)))
        return self.norm(self.down(inner)).to(state.dtype)


class Identity(nn.Module):
    """The state itself, as in Coconut."""

    def __init__(self, config: LatentCoTConfig) -> None:
        super().__init__()

    def forward(self, state: Tensor, backbone: PreTrainedModel | None = None) -> Tensor:
        return state


class GaussianHead(nn.Module):
    """CoLaR's distribution over the next embedding, in units of `config.embedding_scale`."""

    def __init__(self, config: LatentCoTConfig) -> None:
        super().__init__()
        self.config = config
        width = config.hidden_size
        inner = config.projector_hidden_size or width
        self.body = nn.Sequential(nn.Linear(width, inner), nn.GELU(), nn.Linear(inner, inner), nn.LayerNorm(inner))
        self.mean = nn.Linear(inner, width)
        self.log_std = nn.Linear(inner, width)

    def distribution(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """μ and log σ, each shaped like `state`."""
        inner = self.body(state.to(self.mean.weight.dtype))
        return self.mean(inner), self.log_std(inner)

    def forward(self, state: Tensor, backbone: PreTrainedModel | None = None) -> Tensor:
        latent, log_std = self.distribution(state)
        temperature = self.config.latent_temperature
        if temperature:
            latent = latent + temperature * log_std.exp() * torch.randn_like(latent)
        return (self.config.embedding_scale * latent).to(state.dtype)


def mix_embeddings(backbone: PreTrainedModel, ids: Tensor, shares: Tensor) -> Tensor:
    """The weighted sums (M, D) of the input embeddings of tokens (M, K)."""
    embeddings = backbone.get_input_embeddings()(ids)
    return (embeddings * shares[..., None].to(embeddings.device)).sum(dim=-2).to(embeddings.dtype)


class Mixture(nn.Module):
    """Latent-SFT's mixture of the likeliest next tokens' embeddings."""

    def __init__(self, config: LatentCoTConfig) -> None:
        super().__init__()
        self.config = config

    def forward(self, state: Tensor, backbone: PreTrainedModel) -> Tensor:
        logits, ids = token_logits(backbone, state).topk(self.config.mixture_top_k)
        return mix_embeddings(backbone, ids, logits.float().softmax(dim=-1))


# The model itself adds the placeholder to a residual latent.
FEEDBACK = {
    "projector": Projector,
    "identity": Identity,
    "gaussian": GaussianHead,
    "mixture": Mixture,
    "residual": Identity,
}


def build_feedback(config: LatentCoTConfig) -> nn.Module:
    """The module that `config.feedback` names."""
    if config.feedback not in FEEDBACK:
        raise ValueError(f"Unknown feedback {config.feedback!r}. Choose from {', '.join(FEEDBACK)}.")
    return FEEDBACK[config.feedback](config)
