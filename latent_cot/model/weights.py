"""Reads whole, merged weights out of a model that is being trained, and leaves that model as it was."""

from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn


def gathered(parameters: Iterable[Tensor], modify: bool = False) -> AbstractContextManager[Any]:
    """Make parameters that ZeRO-3 has partitioned whole, to read or to `modify`. Every rank must enter."""
    partitioned = [parameter for parameter in parameters if hasattr(parameter, "ds_id")]
    if not partitioned:
        return nullcontext()
    # transformers demands every import outside a `try` from whoever loads an export.
    try:
        import deepspeed
    except ImportError as error:
        raise ImportError("These weights are partitioned by DeepSpeed. Install it to read them.") from error
    return deepspeed.zero.GatheredParameters(partitioned, modifier_rank=0 if modify else None)


def is_adapter_layer(module: nn.Module) -> bool:
    """Whether this is one of peft's wrappers. Exports cannot import peft to ask it."""
    return hasattr(module, "get_base_layer") and hasattr(module, "merge")


def _merged(layer: Any) -> dict[str, Tensor]:
    """Merge into copies: peft's `unmerge` subtracts, which does not give the frozen weights back bit for bit."""
    parameters = dict(layer.get_base_layer().named_parameters())
    originals = {name: parameter.data for name, parameter in parameters.items()}
    try:
        for parameter in parameters.values():
            parameter.data = parameter.data.clone()
        layer.merge()
        merged = {name: parameter.data.to("cpu", copy=True) for name, parameter in parameters.items()}
        layer.unmerge()
    finally:
        for name, parameter in parameters.items():
            parameter.data = originals[name]
    return merged


@torch.no_grad()
def merged_state_dict(model: nn.Module, keep: bool = True) -> dict[str, Tensor]:
    """The state dict that `model` would have without adapters and without partitioning, on the CPU.

    Tied weights stay one tensor. Under ZeRO-3 every rank calls this, and those that do not save pass `keep=False`.
    """
    stored = set(model.state_dict())
    copies: dict[int, Tensor] = {}
    state: dict[str, Tensor] = {}

    def visit(module: nn.Module, prefix: str) -> None:
        if is_adapter_layer(module):
            with gathered(module.parameters()):
                if keep:
                    state.update({prefix + name: tensor for name, tensor in _merged(module).items()})
            return
        tensors = [*module.named_parameters(recurse=False), *module.named_buffers(recurse=False)]
        with gathered(module.parameters(recurse=False)):
            for name, tensor in tensors:
                if keep and prefix + name in stored:
                    if id(tensor) not in copies:
                        copies[id(tensor)] = tensor.data.to("cpu", copy=hasattr(tensor, "ds_id"))
                    state[prefix + name] = copies[id(tensor)]
        for name, child in module.named_children():
            visit(child, f"{prefix}{name}.")

    visit(model, "")
    return state
