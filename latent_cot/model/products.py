"""Linear layers for a few rows on a CPU, where reading the weight is much of the work.

A BLAS may leave such a product to one thread. In a batched product, each thread reads its own parts of the weight.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

# A smaller weight stays in the cache, and a narrower part leaves the vector units idle.
SMALLEST_WEIGHT, NARROWEST_PART = 2**18, 32
# With more rows than these, the plain product is as quick.
ROWS_BY_OUTPUTS, ROWS_BY_INPUTS = 128, 4
Forward = Callable[[Tensor], Tensor]


def _parts(size: int, least: int) -> int | None:
    """A number of equal parts that is not far above `least`."""
    most = min(8 * least, size // NARROWEST_PART)
    return next((count for count in range(least, most + 1) if size % count == 0), None)


def _by_outputs(plain: Forward, weight: Tensor, bias: Tensor | None) -> Forward:
    """For a weight (out, in). Each part gives some of the outputs."""
    if (parts := _parts(len(weight), 4 * torch.get_num_threads())) is None:
        return plain
    size, blocks = weight.shape[1], weight.unflatten(0, (parts, -1)).mT
    offsets = weight.new_zeros(()) if bias is None else bias.view(parts, 1, -1)

    def forward(inputs: Tensor) -> Tensor:
        if not 0 < inputs.numel() <= ROWS_BY_OUTPUTS * size:
            return plain(inputs)
        outputs = torch.baddbmm(offsets, inputs.reshape(-1, size).expand(parts, -1, -1), blocks)
        return outputs.transpose(0, 1).reshape(*inputs.shape[:-1], -1)

    return forward


def _by_inputs(plain: Forward, weight: Tensor, bias: Tensor) -> Forward:
    """For a weight (in, out), which this reads in its own order. Each part sums over some of the inputs."""
    if (parts := _parts(len(weight), torch.get_num_threads())) is None:
        return plain
    size, blocks = len(weight), weight.unflatten(0, (parts, -1))

    def forward(inputs: Tensor) -> Tensor:
        if not 0 < inputs.numel() <= ROWS_BY_INPUTS * size:
            return plain(inputs)
        sums = torch.bmm(inputs.reshape(-1, parts, size // parts).transpose(0, 1), blocks)
        return sums.sum(dim=0).add_(bias).view(*inputs.shape[:-1], -1)

    return forward


def _threaded(layer: Any) -> Forward | None:
    """A quicker `forward` for a stock float32 layer on a CPU. One that has been replaced, as offloading does, stays."""
    if type(layer) not in (nn.Linear, Conv1D) or "forward" in vars(layer):
        return None
    weight = layer.weight
    if type(weight) is not nn.Parameter or not weight.is_cpu or weight.dtype != torch.float32:
        return None
    # Under ZeRO-3 a weight is whole only while its layer runs.
    if weight.numel() < SMALLEST_WEIGHT or hasattr(weight, "ds_id"):
        return None
    if type(layer) is nn.Linear:
        return _by_outputs(layer.forward, weight, layer.bias)
    return _by_inputs(_by_outputs(layer.forward, weight.T, layer.bias), weight, layer.bias)


def split_products(modules: Iterable[nn.Module]) -> None:
    """Make those modules of a `private_view` that gain by it split their products. Only the rounding differs."""
    if torch.get_num_threads() > 1 and not torch.is_autocast_enabled("cpu"):
        for layer in modules:
            if forward := _threaded(layer):
                vars(layer)["forward"] = forward
