"""The passes that a method is built from. Their number never depends on the data, so ranks stay in step."""

from torch import Tensor, nn
from transformers import PreTrainedModel

from ..losses import linear_cross_entropy
from .attention import Memory, Places, Plan
from .layout import Packing

# The last hidden state (T, D), after those of the embeddings and of each earlier layer if they were asked for.
States = list[Tensor]


def run_pass(backbone: PreTrainedModel, embeds: Tensor, positions: Tensor, plan: Plan, all_layers: bool) -> States:
    """One call of the backbone's decoder, on packed inputs (T, D) at their `positions` (T,)."""
    output = backbone.base_model(
        inputs_embeds=embeds[None],
        position_ids=positions[None],
        # A 4-D mask is passed through untouched, which keeps the backbone from building a (T, T) one.
        attention_mask=embeds.new_zeros(1, 1, 1, 1),
        use_cache=False,
        output_hidden_states=all_layers,
        latent_plan=plan,
    )
    states = output.hidden_states if all_layers else [output.last_hidden_state]
    return [state.squeeze(0) for state in states]


def run_trunk(backbone: PreTrainedModel, trunk: Packing, embeds: Tensor | None = None) -> Tensor:
    """The last hidden states (T, D) of packed sequences, from their ids or from `embeds` (T, D)."""
    if embeds is None:
        embeds = backbone.get_input_embeddings()(trunk["ids"])
    return run_pass(backbone, embeds, trunk["positions"], Plan(trunk=trunk), all_layers=False)[-1]


def run_step(backbone: PreTrainedModel, embeds: Tensor, places: Places, memory: Memory) -> tuple[Tensor, Memory]:
    """A pass over the branch alone, from inputs (B · W, D). Returns their states, and the filled memory."""
    plan = Plan(places=places, earlier_memory=memory)
    states = run_pass(backbone, embeds, places.queries.flatten(), plan, all_layers=False)
    return states[-1], plan.memory


class TokenLoss(nn.Module):
    """An LM head's cross-entropy. It shares the head's parameters, so ZeRO-3 gathers them once for all chunks."""

    def __init__(self, head: nn.Linear) -> None:
        super().__init__()
        self.weight = head.weight
        self.bias = head.bias

    def forward(self, states: Tensor, labels: Tensor, shares: Tensor | None = None) -> Tensor:
        """Losses (M,) for states (M, D); see [`linear_cross_entropy`]."""
        return linear_cross_entropy(states, self.weight, self.bias, labels, shares)
