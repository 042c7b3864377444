"""Puts a backbone on the packed engine if it is right there, and otherwise on the plain one."""

from contextlib import AbstractContextManager
from typing import NamedTuple

import torch
from accelerate.utils import send_to_device
from torch import Tensor
from transformers import PreTrainedModel

from ..errors import LatentCoTError, first_line
from ..model.measuring import measure_traits
from ..model.probing import FAMILY_ERRORS, Subject, changed, subjects
from .attention import IMPLEMENTATION, is_packed
from .inputs import token_inputs
from .layer_settings import LAYER_TYPES
from .layout import fork, pack
from .passes import run_trunk, start_branch

ENGINES = ("auto", "packed", "plain")
# The share of a state's gradient that may reach another example: none, but for rounding.
LEAK_TOLERANCE = 1e-6


class EngineChoice(NamedTuple):
    """The engine that a backbone has been put on."""

    name: str
    reason: str

    def __str__(self) -> str:
        return f"Engine: {self.name}, because {self.reason}."


def _attending_by(backbone: PreTrainedModel, implementation: str) -> AbstractContextManager[None]:
    return changed(backbone.config, _attn_implementation=implementation)


@torch.no_grad()
def _probe_states(subject: Subject, implementation: str) -> Tensor:
    """The states of a trunk, a branch and a tail of two examples."""
    backbone = subject.backbone
    trunk = pack([subject.tokens(9), subject.tokens(7, first=2)])
    tail = pack([subject.tokens(2, first=4), subject.tokens(3, first=5)], tail=True)
    trunk, forked, tail = send_to_device((trunk, fork(trunk, [3, 6]), tail), backbone.device)
    vectors = backbone.get_input_embeddings()(trunk["ids"][:4]).unflatten(0, (2, 2))
    with _attending_by(backbone, implementation):
        branch = start_branch(backbone, trunk, forked, vectors[0])
        states = [branch.trunk_states[-1], branch.state, branch.step(vectors[1])]
        return torch.cat([*states, branch.finish(tail, [])[-1]])


def _leaks(subject: Subject) -> bool:
    """Whether a packed sequence depends on the one before it. A gradient shows that in any precision."""
    backbone = subject.backbone
    trunk = send_to_device(pack([subject.tokens(3), subject.tokens(3, first=2)]), backbone.device)
    with torch.enable_grad(), _attending_by(backbone, IMPLEMENTATION):
        inputs = token_inputs(backbone, trunk["ids"])
        embeds = inputs.embeds.detach().requires_grad_()
        states = run_trunk(backbone, trunk, inputs._replace(embeds=embeds))[3:].float()
        # A plain sum is all but constant after a norm.
        weights = torch.linspace(-1, 1, states.shape[1], device=states.device)
        (gradient,) = torch.autograd.grad((states * weights).sum(), embeds)
    return bool(gradient[:3].float().norm() > LEAK_TOLERANCE * gradient[3:].float().norm())


def _obstacle_to_packing(backbone: PreTrainedModel) -> str | None:
    """Why the packed engine would be wrong for this backbone, or `None` if it is right."""
    others = set(getattr(backbone.config, "layer_types", None) or ()) - LAYER_TYPES
    if others:
        return f"it has {' and '.join(sorted(others))} layers"
    if not backbone.is_backend_compatible():
        return "its attention does not go through transformers' AttentionInterface"
    with subjects(backbone) as checked:
        for subject in checked:
            expected = _probe_states(subject, "eager")
            try:
                if not subject.agree(_probe_states(subject, IMPLEMENTATION), expected):
                    return "its packed sequences differ from its own forward pass"
                if _leaks(subject):
                    return "its layers would carry something from one packed example to the next"
            except FAMILY_ERRORS as error:
                return f"it cannot run packed sequences ({first_line(error)})"
    return None


def _use_stock_attention(backbone: PreTrainedModel) -> None:
    if is_packed(backbone):
        backbone.set_attn_implementation(backbone.get_correct_attn_implementation(None))


def prepare_backbone(backbone: PreTrainedModel, engine: str = "auto") -> EngineChoice:
    """Choose the engine on which `run_trunk` and `start_branch` will run this backbone.

    Args:
        backbone: A causal LM.
        engine: `"packed"` raises an error where `"auto"` would fall back to `"plain"`.
    """
    name = type(backbone).__name__
    # Again, because the backbone or transformers may have changed since it was wrapped.
    measure_traits(backbone)
    if engine == "plain":
        _use_stock_attention(backbone)
        return EngineChoice("plain", "it was asked for")
    obstacle = _obstacle_to_packing(backbone)
    if obstacle is None:
        backbone.set_attn_implementation(IMPLEMENTATION)
        return EngineChoice("packed", f"{name} gives its own results in packed sequences")
    if engine == "packed":
        raise LatentCoTError(f'The packed engine cannot run {name}: {obstacle}. Set engine to "auto" or "plain".')
    _use_stock_attention(backbone)
    return EngineChoice("plain", f"{name} cannot be packed: {obstacle}")
