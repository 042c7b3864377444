"""The passes that a method is built from. Their number never depends on the data, so ranks stay in step."""

import copy
from dataclasses import replace

import torch
from torch import Tensor, nn
from transformers import AutoModelForCausalLM, PreTrainedModel

from ..losses import linear_cross_entropy
from ..model.backbones import unsupported
from ..model.weights import aside, is_partitioned
from ..portable.context import private_view
from .attention import IMPLEMENTATION, Plan
from .layout import Fork, Packing, pack

# The last hidden state (T, D), after those of the embeddings and of each earlier layer if they were asked for.
States = list[Tensor]


def _run(backbone: PreTrainedModel, embeds: Tensor, positions: Tensor, plan: Plan, all_layers: bool) -> States:
    output = backbone.base_model(
        inputs_embeds=embeds[None],
        position_ids=positions[None],
        # A 4-D mask is passed through untouched, which keeps the backbone from building a (T, T) one.
        attention_mask=embeds.new_zeros(1, 1, 1, 1),
        use_cache=False,
        output_hidden_states=all_layers,
        latent_plan=plan,
    )
    return [state.squeeze(0) for state in (output.hidden_states if all_layers else [output.last_hidden_state])]


def run_trunk(backbone: PreTrainedModel, trunk: Packing, embeds: Tensor | None = None) -> Tensor:
    """The last hidden states (T, D) of packed sequences, from their ids or from `embeds` (T, D)."""
    if embeds is None:
        embeds = backbone.get_input_embeddings()(trunk["ids"])
    return _run(backbone, embeds, trunk["positions"], Plan(trunk=trunk), all_layers=False)[-1]


class Branch:
    """Runs the trunk, with a first branch step on the vector `first` (D,), and then continues the branch.

    Attributes:
        trunk_states: The trunk's states, each (T, D).
        state: (B, D) the last hidden state of the latest step.
    """

    def __init__(
        self, backbone: PreTrainedModel, trunk: Packing, fork: Fork, first: Tensor, all_layers: bool = False
    ) -> None:
        self.backbone, self.lengths, self.all_layers = backbone, fork["lengths"], all_layers
        self.plan = Plan(trunk=trunk, fork=fork)
        embeds = backbone.get_input_embeddings()(trunk["ids"])
        self.dtype, size = embeds.dtype, len(embeds)
        embeds = torch.cat([embeds, first.to(self.dtype).expand(len(self.lengths), -1)])
        states = _run(backbone, embeds, torch.cat([trunk["positions"], self.lengths]), self.plan, all_layers)
        self.trunk_states, self.state = [state[:size] for state in states], states[-1][size:]

    def step(self, embeds: Tensor) -> Tensor:
        """Feed one vector (B, D) to each example, and return the new `state`."""
        self.plan = replace(self.plan, trunk=None, step=self.plan.step + 1, hidden={})
        self.state = _run(self.backbone, embeds.to(self.dtype), self.lengths + self.plan.step, self.plan, False)[-1]
        return self.state

    def finish(self, tail: Packing, vectors: list[Tensor], kept_steps: Tensor | None = None) -> States:
        """Run the packed tail, and return its states.

        Args:
            tail: Made with `pack(..., tail=True)`.
            vectors: Each (B, D) or (D,). They stand in for the first tokens of every sequence.
            kept_steps: (B,) how many steps, the first included, each example keeps. By default, all.
        """
        plan = replace(self.plan, trunk=None, step=self.plan.step + 1, tail=tail, kept_steps=kept_steps, hidden={})
        embeds = self.backbone.get_input_embeddings()(tail["ids"])
        for offset, vector in enumerate(vectors):
            embeds = embeds.index_put((tail["starts"] + offset,), vector.to(self.dtype))
        first = self.lengths + (plan.step if kept_steps is None else kept_steps)
        positions = first[tail["gather"] // tail["shapes"][0][1]] + tail["positions"]
        return _run(self.backbone, embeds, positions, plan, self.all_layers)


class TokenLoss(nn.Module):
    """An LM head's cross-entropy. It shares the head's parameters, so ZeRO-3 gathers them once for all chunks."""

    def __init__(self, head: nn.Linear) -> None:
        super().__init__()
        self.weight, self.bias = head.weight, head.bias

    def forward(self, states: Tensor, labels: Tensor, shares: Tensor | None = None) -> Tensor:
        """Losses (M,) for states (M, D); see [`linear_cross_entropy`]."""
        return linear_cross_entropy(states, self.weight, self.bias, labels, shares)


@torch.no_grad()
def _check_packing(backbone: PreTrainedModel) -> None:
    """A sequence must give the same logits second in a packed row as alone in the backbone's own forward pass."""
    # Some backbones warn when they see their pad token.
    device, ids = (
        backbone.device,
        [token for token in range(5) if token != getattr(backbone.config, "pad_token_id", None)],
    )
    trunk = pack([ids[::-1] + ids[:1], ids])
    trunk.update({key: value.to(device) for key, value in trunk.items() if isinstance(value, Tensor)})  # type: ignore
    alone = trunk["ids"][None, -len(ids) :]
    expected = backbone(input_ids=alone, attention_mask=torch.ones_like(alone), use_cache=False).logits[0].float()
    try:
        packed = backbone.get_output_embeddings()(run_trunk(backbone, trunk))[-len(ids) :].float()
    except (AttributeError, RuntimeError, TypeError) as error:
        raise unsupported(type(backbone).__name__, f"it cannot run packed sequences ({error})") from error
    tolerance = max(16 * torch.finfo(backbone.dtype).eps, 1e-2)
    if (packed - expected).norm() > tolerance * expected.norm():
        raise unsupported(type(backbone).__name__, "its packed sequences differ from its own forward pass")


def _miniature(backbone: PreTrainedModel) -> PreTrainedModel:
    """A random model of the same class, with two layers, a small vocabulary and narrow MLPs."""
    config = copy.deepcopy(backbone.config)
    config.update(
        {name: 64 for name, size in vars(config).items() if "intermediate_size" in name and type(size) is int}
    )
    config.update({"vocab_size": 16, "pad_token_id": None, "num_hidden_layers": min(config.num_hidden_layers, 2)})
    if kinds := getattr(config, "layer_types", None):
        config.layer_types = [kinds[0], next((kind for kind in kinds if kind != kinds[0]), kinds[0])][: len(kinds)]
    vars(config).pop("quantization_config", None)
    return AutoModelForCausalLM.from_config(config, dtype=torch.float32)


def prepare_backbone(backbone: PreTrainedModel) -> None:
    """Route the backbone's attention through the engine, and check that this changes nothing."""
    backbone.set_attn_implementation(IMPLEMENTATION)
    with aside():
        # Weights that are only shapes, or that ZeRO-3 has partitioned, cannot run.
        runs = backbone.device.type != "meta" and not is_partitioned(backbone)
        _check_packing(private_view(backbone if runs else _miniature(backbone)))
