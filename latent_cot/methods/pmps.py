"""Prototype-Mediated Process Supervision: CODI, with the latents and the chain aligned through shared prototypes."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ..errors import LatentCoTError
from ..losses import cosine_loss, prototype_loss, psa_alpha
from ..model import LatentCoTForCausalLM
from ..training import POSITIVE, Counts, Loss, Outputs, TrainingModule, setting
from .codi import CODIBatch, CODIConfig, CODIModule, CODITrainer, Reasoning


@dataclass
class PMPSConfig(CODIConfig):
    """The settings of [`PMPSTrainer`]. The defaults are the paper's for GPT-2 and Qwen2.5."""

    prototype_weight: float = setting(0.5, "λ_proto, the weight of the prototype loss.", 0)
    alpha_max: float = setting(2.0, "The strength of the positional prior at the first step.", 0)
    num_prototypes: int | None = setting(None, "K. By default, four for each latent.", 2)
    prototype_dim: int = setting(128, "d, the width of the prototype space.", 1)
    head_hidden_size: int = setting(512, "The inner width of the projection head.", 1)
    temperature: float = setting(0.1, "τ, for the predictions.", POSITIVE)
    matching_temperature: float = setting(0.3, "τ_m, for the matching.", POSITIVE)
    sinkhorn_epsilon: float = setting(0.05, "ε, Sinkhorn's regularisation.", POSITIVE)
    sinkhorn_iterations: int = setting(3, "Sinkhorn's number of rounds.", 1)
    use_c2l: bool = setting(True, "Ablation: false removes L_c2l.")
    use_l2c: bool = setting(True, "Ablation: false removes L_l2c.")
    use_psa: bool = setting(True, "Ablation: false keeps the positional prior at 0.")
    use_prototypes: bool = setting(True, "Ablation: false matches projected states directly, by cosine.")

    fixed_on_resume = (
        *CODIConfig.fixed_on_resume,
        "num_prototypes",
        "prototype_dim",
        "head_hidden_size",
        "use_prototypes",
    )


class Float32BatchNorm(nn.BatchNorm1d):
    """Computes in the precision of its statistics, which stay float32 where DeepSpeed casts the weights."""

    def forward(self, inputs: Tensor) -> Tensor:
        mean, variance, count = self.buffers()
        # Fewer than two rows have no statistics of their own, and use the running ones.
        learns = self.training and len(inputs) > 1
        count += learns
        weight = self.weight.to(mean.dtype)
        bias = self.bias.to(mean.dtype)
        return F.batch_norm(inputs.to(mean.dtype), mean, variance, weight, bias, learns).to(inputs.dtype)


class PrototypeHead(nn.Module):
    """The projection head g and the prototypes: states (M, D) to scores (M, K).

    Without prototypes it returns the projected unit vectors (M, d).
    """

    def __init__(self, width: int, hidden_size: int, prototype_dim: int, num_prototypes: int | None) -> None:
        super().__init__()
        self.up = nn.Linear(width, hidden_size)
        self.norm = Float32BatchNorm(hidden_size)
        self.down = nn.Linear(hidden_size, prototype_dim)
        self.prototypes = None
        if num_prototypes is not None:
            self.prototypes = nn.Parameter(F.normalize(torch.randn(num_prototypes, prototype_dim), dim=-1))

    def forward(self, states: Tensor) -> Tensor:
        hidden = self.up(states.to(self.up.weight.dtype))
        projected = self.down(self.norm(hidden).relu())
        with torch.autocast(states.device.type, enabled=False):
            projected = F.normalize(projected.to(torch.promote_types(projected.dtype, torch.float32)), dim=-1)
            if self.prototypes is None:
                return projected
            return projected @ F.normalize(self.prototypes.to(projected.dtype), dim=-1).T


class PMPSModule(CODIModule):
    """Adds the scores of both views: `latent_scores` (B, N, K) and `cot_scores` (B, C, K)."""

    def run_heads(self, batch: CODIBatch, reasoning: Reasoning) -> Outputs:
        head = self.heads["prototype"]
        mask = batch["chain_mask"]
        chain = reasoning.trunk[batch["chain_index"]]
        latent_scores = head(reasoning.latents.flatten(0, 1)).unflatten(0, reasoning.latents.shape[:2])
        # With no chain at all, an unused row keeps this rank's calls and gradients in step with the others'.
        scores = head(chain if len(chain) else reasoning.trunk[:1])[: len(chain)]
        cot_scores = scores.new_zeros(mask.numel(), scores.shape[1]).index_copy(0, batch["chain_slots"], scores)
        return {"latent_scores": latent_scores, "cot_scores": cot_scores.unflatten(0, mask.shape)}


def prototype_usage(scores: Tensor) -> Tensor:
    """The perplexity of the nearest prototype of (..., K) scores, over K: 1 when all are used alike."""
    nearest = scores.argmax(dim=-1).flatten()
    shares = (nearest[:, None] == torch.arange(scores.shape[-1], device=scores.device)).float().mean(dim=0)
    return torch.special.entr(shares).sum().exp() / len(shares)


class PMPSTrainer(CODITrainer):
    """Trains with `L = CE_student + CE_teacher + λ_d·L_dist + λ_proto·(L_c2l + L_l2c)/2`.

    See [`LatentCoTTrainer`] for the arguments.
    """

    method = "pmps"
    config_class = PMPSConfig

    def build_module(self, model: LatentCoTForCausalLM) -> TrainingModule:
        args = self.args
        count = model.config.num_latents
        if count < 1 or not (args.use_c2l or args.use_l2c):
            raise LatentCoTError("PMPS needs num_latents of 1 or more, and use_c2l or use_l2c. Otherwise, use codi.")
        prototypes = (args.num_prototypes or 4 * count) if args.use_prototypes else None
        head = PrototypeHead(model.config.hidden_size, args.head_hidden_size, args.prototype_dim, prototypes)
        return PMPSModule(model, prototype=head)

    def compute_loss(
        self, model: nn.Module, inputs: CODIBatch, return_outputs: bool = False, num_items_in_batch: Counts = None
    ) -> Loss:
        """The loss of one micro-batch, as the class describes it."""
        args = self.args
        outputs = model(inputs)
        loss, terms = self.self_distillation(outputs, num_items_in_batch)

        alpha = psa_alpha(self.state.global_step, self.state.max_steps, args.alpha_max) if args.use_psa else 0.0
        views = outputs["latent_scores"], outputs["cot_scores"], inputs["chain_mask"], alpha
        if args.use_prototypes:
            c2l, l2c = prototype_loss(
                *views,
                temperature=args.temperature,
                matching_temperature=args.matching_temperature,
                epsilon=args.sinkhorn_epsilon,
                iterations=args.sinkhorn_iterations,
            )
            terms["prototype_usage"] = prototype_usage(outputs["latent_scores"])
        else:
            c2l, l2c = cosine_loss(*views, matching_temperature=args.matching_temperature)

        loss = loss + args.prototype_weight * (args.use_c2l * c2l + args.use_l2c * l2c) / 2
        return self.report(loss, terms | {"c2l": c2l, "l2c": l2c, "alpha": alpha}, outputs, return_outputs)
