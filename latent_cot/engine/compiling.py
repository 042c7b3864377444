"""The latent step as one graph, whose shapes are the same in every step and every batch."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel

from .attention import Memory, Places
from .passes import run_step


@contextmanager
def _without_checkpointing(backbone: nn.Module) -> Iterator[None]:
    """A checkpointed layer could not hand its keys out of the graph, and a step has few activations to spare."""
    layers: list[Any] = [module for module in backbone.modules() if vars(module).get("gradient_checkpointing")]
    try:
        for layer in layers:
            layer.gradient_checkpointing = False
        yield
    finally:
        for layer in layers:
            layer.gradient_checkpointing = True


class CompiledStep:
    """`run_step` under `torch.compile(**options)`. Every batch gets slots for the `longest_question`."""

    def __init__(self, longest_question: int, **options: Any) -> None:
        options["dynamic"] = False
        self.longest_question, self.run = longest_question, torch.compile(run_step, **options)

    def __call__(self, backbone: PreTrainedModel, embeds: Tensor, places: Any, memory: Memory) -> tuple[Tensor, Memory]:
        slots = torch.arange(places.slots.start, places.slots.stop, device=embeds.device)
        # DDP would cut the graph to send gradients early, but none is whole before the trunk's backward pass.
        with _without_checkpointing(backbone), torch._dynamo.config.patch(optimize_ddp=False):
            return self.run(backbone, embeds, Places(places.queries, places.keys, slots), memory)
