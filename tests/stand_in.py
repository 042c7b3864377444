"""Devices that are not there. Their tensors live on the CPU, but mixing them fails as it does on CUDA.

A stand-in is `cpu:1` or `cpu:2`. A tensor is on one if its storage is marked, so views and `.data` follow. Every call
that Python makes of torch is checked. What autograd does inside a backward pass is not.
"""

import traceback
from collections import Counter

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

HOST = torch.device("cpu")
FIRST, SECOND = torch.device("cpu", 1), torch.device("cpu", 2)
# The host waits for the device to return these.
READS = {
    "item",
    "tolist",
    "nonzero",
    "equal",
    "allclose",
    "unique",
    "masked_select",
    "__bool__",
    "__int__",
    "__float__",
}
# These may be given tensors of several devices.
UNCHECKED = {"copy_", "__set__", "_has_compatible_shallow_copy_type", "_parse_to", "backward", "grad", "expand_as"}


def device_of(tensor):
    if not torch._C._has_storage(tensor):
        return HOST
    return getattr(tensor.untyped_storage(), "stand_in", HOST)


def _mark(values, device):
    for value in tree_leaves(values):
        if isinstance(value, Tensor) and device != HOST:
            value.untyped_storage().stand_in = device
    return values


def _requested(device):
    """The stand-in or the host that a `device` argument names, or `None`."""
    device = None if device is None else torch.device(device)
    return None if device is None or device.type != "cpu" else device if device.index else HOST


class StandInDevices(TorchFunctionMode):
    """`reads` counts the reads back to the host, by the line of the library that asks for them."""

    def __init__(self):
        super().__init__()
        self.reads = Counter()

    def _count_read(self):
        frames = [frame for frame in traceback.extract_stack(limit=12) if "/latent_cot/" in frame.filename]
        if frames:
            self.reads[f"{frames[-1].filename.rpartition('/latent_cot/')[2]}:{frames[-1].name}"] += 1

    def _get(self, function, tensor):
        name = function.__self__.__name__
        value = function(tensor)
        device = device_of(tensor)
        if device != HOST and name in ("device", "is_cpu"):
            return device if name == "device" else False
        return _mark(value, device) if name == "grad" else value

    def _move(self, name, tensor, args, kwargs):
        kwargs = dict(kwargs)
        copy = kwargs.pop("copy", False)
        if args and isinstance(args[0], Tensor):
            target, dtype = (args[0].device if args[0].is_meta else device_of(args[0])), args[0].dtype
        elif name == "cpu":
            target, dtype = HOST, None
        else:
            given = {key: value for key, value in kwargs.items() if value is not None}
            target, dtype, _, _ = torch._C._nn._parse_to(*args, **given)
        source = device_of(tensor)
        if target is not None and target.type == "meta":
            return tensor.to(target, dtype)
        target = _requested(target) or source
        if target == HOST != source:
            self._count_read()
        layout = kwargs.get("memory_format", torch.preserve_format)
        return _mark(tensor.to(dtype=dtype, copy=copy or target != source, memory_format=layout), target)

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        name = getattr(function, "__name__", "")
        if name == "__get__":
            return self._get(function, args[0])
        if name in ("to", "cpu", "type_as") and not args[0].is_meta:
            return self._move(name, args[0], args[1:], kwargs)
        if name in UNCHECKED:
            return function(*args, **kwargs)

        tensors = [value for value in tree_leaves((args, kwargs)) if isinstance(value, Tensor)]
        # A number on the host goes with any device, and so does an index on the host.
        is_indexing = name in ("__getitem__", "__setitem__")
        free = tree_leaves(args[1]) if is_indexing else []
        devices = {
            device_of(tensor)
            for tensor in tensors
            if device_of(tensor) != HOST or (tensor.ndim and not any(tensor is index for index in free))
        }
        target = _requested(kwargs.get("device"))
        if len(devices) > 1 and not name.startswith("new_"):
            raise RuntimeError(f"Expected all tensors to be on the same device in {name}, but found {devices}.")
        source = device_of(tensors[0]) if name.startswith("new_") else next(iter(devices), HOST)
        if source != HOST:
            if name in ("numpy", "__array__"):
                raise TypeError(f"Can't convert a tensor on {source} to numpy.")
            if name in READS or any(isinstance(index, Tensor) and index.dtype == torch.bool for index in free):
                self._count_read()
        if target is None:
            return _mark(function(*args, **kwargs), source)
        result = function(*args, **kwargs | {"device": HOST})
        is_alias = any(result is tensor for tensor in tensors)
        return _mark(result.clone() if is_alias and target != source else result, target)
