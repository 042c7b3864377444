"""Reads whole values out of a model that may be partitioned or quantised, and leaves that model as it was."""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from transformers.integrations import deepspeed as integration
from transformers.pytorch_utils import Conv1D


def is_partitioned(module: nn.Module) -> bool:
    """Whether ZeRO-3 has spread the module's weights over the ranks."""
    return any(hasattr(parameter, "ds_id") for parameter in module.parameters())


def has_master(tensor: Tensor) -> bool:
    """Whether DeepSpeed trains a float32 copy of this tensor."""
    return tensor.requires_grad and (hasattr(tensor, "_z3_optimizer") or hasattr(tensor, "_hp_mapping"))


def gathered(parameters: Iterable[Tensor], modify: bool = False) -> AbstractContextManager[Any]:
    """Make parameters that ZeRO-3 has partitioned whole, to read or to `modify`. Every rank must enter."""
    partitioned = [parameter for parameter in parameters if hasattr(parameter, "ds_id")]
    if not partitioned:
        return nullcontext()
    import deepspeed

    return deepspeed.zero.GatheredParameters(partitioned, modifier_rank=0 if modify else None)


@contextmanager
def aside() -> Iterator[None]:
    """Inside, models are built whole by this rank alone, and draw nothing from the run's random numbers."""
    # transformers has no public way to suspend ZeRO-3.
    reference, integration._hf_deepspeed_config_weak_ref = integration._hf_deepspeed_config_weak_ref, None
    try:
        with torch.random.fork_rng(devices=[]):
            yield
    finally:
        integration._hf_deepspeed_config_weak_ref = reference


def is_quantised(module: nn.Module) -> bool:
    """Whether this is one of bitsandbytes' linear layers."""
    return isinstance(module, nn.Linear) and type(module).__module__.startswith("bitsandbytes")


def was_conv1d(layer: nn.Module) -> bool:
    """Whether a quantised layer stands for one of GPT-2's, whose weights are transposed."""
    return getattr(layer, "source_cls", None) is Conv1D


def dequantised(layer: Any) -> Tensor:
    """The weight (out, in) with which a quantised layer computes."""
    from peft.utils.integrations import dequantize_bnb_weight

    return dequantize_bnb_weight(layer.weight, getattr(layer, "state", None))


def stored_tensors(module: nn.Module) -> dict[str, Tensor]:
    """The parameters, and the buffers that are saved with them."""
    saved = set(module.state_dict())
    return dict(module.named_parameters()) | {name: value for name, value in module.named_buffers() if name in saved}


def _owner(module: nn.Module, name: str) -> tuple[Any, Tensor, bool]:
    path, _, leaf = name.rpartition(".")
    owner = module.get_submodule(path)
    return owner, getattr(owner, leaf), leaf == "weight" and is_quantised(owner)


def shape_of(module: nn.Module, name: str) -> tuple[int, ...]:
    """The shape of what `read` gives."""
    owner, tensor, quantised = _owner(module, name)
    if quantised:
        return (owner.out_features, owner.in_features)[:: -1 if was_conv1d(owner) else 1]
    return tuple(getattr(tensor, "ds_shape", tensor.shape))


@torch.no_grad()
def read(module: nn.Module, name: str, masters: bool = False) -> Tensor:
    """A tensor's whole, plain value, which may share memory with it. Under ZeRO-3 every rank calls this.

    With `masters`, which needs every rank under any ZeRO stage, it is the float32 copy that DeepSpeed trains.
    """
    owner, tensor, quantised = _owner(module, name)
    if quantised:
        return dequantised(owner).T.contiguous() if was_conv1d(owner) else dequantised(owner)
    if masters and has_master(tensor):
        from deepspeed.utils import safe_get_full_fp32_param

        return safe_get_full_fp32_param(tensor)
    with gathered([tensor]):
        return tensor.data.clone() if hasattr(tensor, "ds_id") else tensor.data


def collect(module: nn.Module, names: Iterable[str], keep: bool = True, masters: bool = False) -> dict[str, Tensor]:
    """CPU copies of what `read` gives. Ranks that take part, but do not save, pass `keep=False`."""
    values = ((name, read(module, name, masters)) for name in names)
    return {name: value.to("cpu", copy=True, memory_format=torch.contiguous_format) for name, value in values if keep}
